//! The options that `Options` has no method for: those that are closures over the user's types, and
//! `max_entries`, whose room goes by the template.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote};
use syn::spanned::Spanned;
use syn::{Error, Expr, Lit, Result, ReturnType, Type, UnOp, parse_quote};

use crate::arguments::{Argument, bare};
use crate::duration;
use crate::function::Function;
use crate::options::{self, Options};
use crate::template::Template;
use crate::tokens::{self, local, locals, relocate};

pub(crate) fn check(options: &Options, function: &Function) -> Result<()> {
    if let Some(on_remove) =
        options.get("on_remove").filter(|_| !matches!(options.flag("local"), Ok(Some(_))))
    {
        return Err(on_remove.error(match options.get("request") {
            Some(_) => "`on_remove` is for `local` entries; write that in place of `request`",
            None => {
                "a store does not tell when an entry leaves it; add `local`, or remove `on_remove`"
            }
        }));
    }
    let outliving = ["max_entries", "error_ttl"].iter().find_map(|name| options.get(name));
    if let Some(outliving) = outliving.filter(|_| matches!(options.flag("request"), Ok(Some(_)))) {
        return Err(outliving.error(format!(
            "`{}` is for all requests together; remove it or `request`",
            outliving.name
        )));
    }
    for (name, example) in [
        ("reload_if", "|cached| cached.is_revoked"),
        ("weight", "|value| value.len()"),
        ("on_remove", "|value| async { .. }"),
    ] {
        if let Some(value) = options.value(name)?.filter(|value| is_no_closure(value, function)) {
            let message = format!("`{name}` takes a closure, as in `{name} = {example}`");
            return Err(Error::new_spanned(value, message));
        }
    }
    for name in ["weight", "on_remove"] {
        options.value(name)?.map_or(Ok(()), |closure| refuse_borrowing(name, closure, function))?;
    }
    options.value("max_entries")?.map_or(Ok(()), check_max_entries)
}

fn is_no_closure(value: &Expr, function: &Function) -> bool {
    let is_flag = |argument: &Argument| argument.ty.to_token_stream().to_string() == "bool";
    let mut flags =
        function.arguments.list.iter().filter(|it| is_flag(it)).filter_map(Argument::name);
    match value {
        Expr::Path(path) => flags.any(|flag| path.path.is_ident(&flag.ident)),
        other => matches!(other, Expr::Lit(_) | Expr::Binary(_)),
    }
}

/// The cache keeps these closures. The compiler would say only that a borrow escapes.
fn refuse_borrowing(option: &str, value: &Expr, function: &Function) -> Result<()> {
    let Expr::Closure(closure) = value else { return Ok(()) };
    let is_borrowed = |ty: &Type| matches!(bare(ty), Type::Reference(it) if it.lifetime.as_ref().is_none_or(|it| it.ident != "static"));
    let arguments = function.arguments.list.iter().filter(|argument| is_borrowed(&argument.ty));
    let borrowed = Vec::from_iter(arguments.filter_map(Argument::name).map(|name| &name.ident));
    let own = tokens::variables(&closure.inputs);
    let is_captured =
        |name: &Ident| (name == "self" || borrowed.contains(&name)) && !own.contains(name);
    match tokens::variables(&closure.body).into_iter().find(is_captured) {
        None => Ok(()),
        Some(name) => Err(Error::new(
            name.span(),
            format!(
                "`{option}` outlives the call, so it cannot borrow `{name}`; give it a copy, as in `{option} = {{ let own = ..; move |value| .. }}`"
            ),
        )),
    }
}

fn check_max_entries(value: &Expr) -> Result<()> {
    let is_wrong = match value {
        Expr::Lit(literal) => {
            !matches!(&literal.lit, Lit::Int(it) if it.base10_parse::<u64>().is_ok_and(|it| it > 0))
        }
        Expr::Unary(unary) => matches!(unary.op, UnOp::Neg(_)),
        _ => false,
    };
    let message = "`max_entries` takes a whole number from 1, as in `max_entries = 500`; to cache nothing, \
                   write `when = false`";
    if is_wrong { Err(Error::new_spanned(value, message)) } else { Ok(()) }
}

/// Adds them to the `Options` expression `chain`. `form` is that of the values.
pub(crate) fn add_to(
    mut chain: TokenStream,
    options: &Options,
    function: &Function,
    form: &TokenStream,
) -> Result<TokenStream> {
    let (private, errors) = (options.private(), local("errors"));
    if let Some(entries) = options.value("max_entries")? {
        let outline = outline(options, function)?;
        let number = relocate(quote!(#private::whole_number), entries.span());
        chain = quote!(#private::in_room(#chain, #outline, #number(#entries)));
    }

    let mut hooks = TokenStream::new();
    for name in ["weight", "on_remove"] {
        if let Some(closure) = options.value(name)? {
            let (method, closure) =
                (Ident::new(name, closure.span()), owning(name, closure, &private));
            hooks.extend(quote!(.#method(&#form, #closure)));
        }
    }
    hooks.extend(options.get("error_ttl").map(|_| quote!(.errors(&#errors))));
    hooks.extend(options.get("reload_if").map(|_| quote!(.reload_if())));
    Ok(if hooks.is_empty() {
        chain
    } else {
        quote!(#private::Hooks::default() #hooks.onto(#chain))
    })
}

/// The template without its placeholders' names, which differ between a reader and a put. Without
/// one, the function's path and line.
fn outline(options: &Options, function: &Function) -> Result<TokenStream> {
    let Some(template) = options.value("key")?.and_then(options::text) else {
        let name = &function.item.sig.ident;
        let (text, line) = (format!("::{name}:"), relocate(quote!(::core::line!()), name.span()));
        return Ok(quote!(::core::concat!(::core::module_path!(), #text, #line)));
    };
    Ok(Template::parse(template)?.written.outline("{}").into_token_stream())
}

/// The cache keeps the closure. The future of `on_remove` runs after that has returned, so it takes the value.
fn owning(option: &str, value: &Expr, private: &TokenStream) -> Expr {
    let Expr::Closure(mut closure) = value.clone() else { return value.clone() };
    closure.capture.get_or_insert_default();
    let is_bare = closure.asyncness.is_none() && matches!(closure.output, ReturnType::Default);
    match &mut *closure.body {
        Expr::Async(future) => _ = future.capture.get_or_insert_default(),
        body if option == "on_remove" && is_bare => {
            let clean_up = relocate(quote!(#private::clean_up), body.span());
            *body = parse_quote!(async move { #clean_up(#body).await });
        }
        _ => {}
    }
    Expr::Closure(closure)
}

/// For `error_ttl`, binds `errors` to the `Form` of the function's error. A missing trait shows at the
/// return type.
pub(crate) fn bind_errors(options: &Options, output: &Type) -> Option<TokenStream> {
    let (private, [errors, shape]) = (options.private(), locals(["errors", "shape"]));
    let form = relocate(quote!(#private::error_form(#shape)), output.span());
    options.get("error_ttl").map(|_| quote!(let #errors = #form;))
}

/// `error_ttl`, as a closure over the error.
pub(crate) fn error_ttl(options: &Options) -> Result<Option<TokenStream>> {
    Ok(match options.value("error_ttl")? {
        None => None,
        Some(closure @ Expr::Closure(_)) => Some(closure.to_token_stream()),
        Some(ttl) => {
            let ttl = duration::expression(&options.private(), "error_ttl", ttl)?;
            Some(quote!(|_| #ttl))
        }
    })
}
