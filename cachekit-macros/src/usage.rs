//! What an attribute says of itself: to the compiler, to the other readers, and to
//! `cachekit::testing::check_keys`.

use proc_macro2::{TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::{Expr, Lit, LitStr, Result};

use crate::function::{Capture, Function};
use crate::lints;
use crate::omitted::Omitted;
use crate::options::{self, Options};
use crate::template::Template;
use crate::tokens::{flatten, is_punct};
use crate::types::{arguments, type_name, unwrapped};

#[derive(Clone, Copy)]
pub(crate) enum Role {
    Reads,
    ReadsMany,
    Puts,
    Evicts,
}

/// Statements. Call it before the body is replaced.
pub(crate) fn note(role: Role, options: &Options, function: &Function) -> Result<TokenStream> {
    let is_in_process = options.flag("local")?.or(options.flag("request")?).is_some();
    let (name, value) = match role {
        Role::Reads | Role::ReadsMany => {
            let value = unwrapped(&function.output);
            let value = if matches!(role, Role::Reads) {
                Some(value)
            } else {
                arguments(value).get(1).copied()
            };
            let name = if is_in_process { quote!(ReadsInProcess) } else { quote!(Reads) };
            let is_parameter = |token: &TokenTree| {
                function.item.sig.generics.type_params().any(|it| it.ident == token.to_string())
            };
            let value = value.filter(|value| !flatten(value).iter().any(is_parameter));
            (name, value.and_then(|value| type_name(unwrapped(value))))
        }
        Role::Puts if type_name(unwrapped(&function.output)).as_deref() != Some("()") => {
            (quote!(Puts), None)
        }
        Role::Puts | Role::Evicts => (quote!(Evicts), None),
    };
    let service = match options.value("cache")?.map(options::text) {
        None => quote!(Global),
        Some(Some(name)) => quote!(Named(#name)),
        Some(None) => quote!(Computed),
    };
    let version = match options.value("version")? {
        None => Some(0),
        Some(Expr::Lit(syn::ExprLit { lit: Lit::Int(number), .. })) => {
            number.base10_parse::<u32>().ok()
        }
        Some(_) => None,
    };

    let [keys, tags, mut dependencies, prefixes, patterns] =
        ["key", "tags", "depends_on", "prefix", "pattern"].map(|option| templates(options, option));
    find_names(function.body(&options.private(), Capture::Move), &mut dependencies);
    let (private, version, value) = (options.private(), optional(version), optional(value));
    let (mut lints, mut probes, mut introduction) =
        (lints::find(role, options, function)?, None, None);
    if matches!(role, Role::Reads | Role::ReadsMany) {
        let omitted = Omitted::of(options, function)?;
        lints.extend(omitted.lints());
        probes = Some(omitted.probes(&private));
        introduction = introduce(options, function, is_in_process)?;
    }
    let warnings = cfg!(feature = "lints").then(|| quote!(#(#lints)* #probes));
    let slips = lints.iter().map(|lint| &lint.message);
    Ok(quote! {
        #warnings
        #introduction
        #private::note_usage! {
            #name, #service, keys: &[#(#keys),*], tags: &[#(#tags),*], dependencies: &[#(#dependencies),*],
            prefixes: &[#(#prefixes),*], patterns: &[#(#patterns),*], version: #version, value: #value,
            slips: &[#(#slips),*]
        }
    })
}

/// A statement that looks for a reader of the same keys under another service's name.
fn introduce(
    options: &Options,
    function: &Function,
    is_in_process: bool,
) -> Result<Option<TokenStream>> {
    let private = options.private();
    let template = options.value("key")?.and_then(Template::in_expression);
    let (Some(template), None) = (template, options.flag("as_written")?) else { return Ok(None) };
    let service = match options.value("cache")?.map(options::text) {
        None => quote!(#private::None),
        Some(Some(name)) => quote!(#private::Some(#name)),
        Some(None) => return Ok(None),
    };
    let outline = template.written.outline("{}");
    let placement = if is_in_process { quote!(Local) } else { quote!(Service) };
    let placement = quote!(#private::Placement::#placement);
    let name = format!("::{}", function.item.sig.ident);
    Ok(Some(quote!({
        static READER: #private::Reader =
            #private::Reader::new(::core::concat!(::core::module_path!(), #name), #outline, #service, #placement);
        READER.look_for_rivals();
    })))
}

fn optional(value: Option<impl ToTokens>) -> TokenStream {
    value.map_or_else(
        || quote!(::core::option::Option::None),
        |value| quote!(::core::option::Option::Some(#value)),
    )
}

fn templates(options: &Options, option: &str) -> Vec<String> {
    let settings = options.settings.iter().filter(|setting| setting.name == option);
    let values = settings.flat_map(|setting| setting.values().unwrap_or_default());
    values.filter_map(|value| options::text(&value).map(LitStr::value)).collect()
}

/// Adds the text in each `key!(..)` and `depends_on(..)`.
fn find_names(tokens: TokenStream, found: &mut Vec<String>) {
    let tokens = Vec::from_iter(tokens);
    for (at, token) in tokens.iter().enumerate() {
        let TokenTree::Group(group) = token else { continue };
        let is_named = |back, name| matches!(at.checked_sub(back).map(|at| &tokens[at]), Some(TokenTree::Ident(it)) if it == name);
        if is_named(1, "depends_on") || (is_named(2, "key") && is_punct(tokens.get(at - 1), '!')) {
            let texts = flatten(group)
                .into_iter()
                .filter_map(|token| syn::parse2::<LitStr>(token.into()).ok());
            found.extend(texts.map(|text| text.value()));
        } else {
            find_names(group.stream(), found);
        }
    }
}
