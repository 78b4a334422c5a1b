//! ```text
//! let mut batch = Batch::keys(subject, OPTIONS);
//! for id in ids { batch.add(id, KEY, TAGS); }
//! let ids = batch.resolve().await;   // those still missing
//! let mut map = batch.load(pin!(async move { BODY })).await?;
//! batch.merge(&mut map, VERDICT);
//! batch.store().await;
//! Ok(map)
//! ```

use proc_macro2::TokenStream;
use quote::quote;
use syn::spanned::Spanned;
use syn::{PatIdent, Result, Type};

use crate::arguments::{Arguments, bare};
use crate::function::Function;
use crate::key::{Renderer, Timing, bind_key_and_tags};
use crate::names::{self, Names};
use crate::options::{self, Allowed, Options, Setting, attribute_error};
use crate::storing::{SHARED_OPTIONS, Storing};
use crate::template::Template;
use crate::tokens::{locals, relocate};
use crate::usage::{self, Role};

pub(crate) fn expand(tokens: TokenStream, function: &mut Function) -> Result<()> {
    let once = [&SHARED_OPTIONS[..], &["refresh_after", "max_wait", "stale_when", "skip"]].concat();
    refuse_options_for_one_key(&tokens)?;
    let options = Options::parse(
        tokens,
        &Allowed { attribute: "cacheable_many", once: &once, repeatedly: &[] },
    )?;
    let storing = Storing::check(&options, function)?;
    let usage = usage::note(Role::ReadsMany, &options, function)?;
    let no_template =
        || attribute_error("name the ids in a template, as in `#[cacheable_many(\"user:{ids}\")]`");
    let template = options.value("key")?.and_then(options::text).ok_or_else(no_template)?;
    let private = options.private();
    let [shape, subject, form, present, wanted, keys, tags] =
        locals(["shape", "subject", "form", "present", "wanted", "keys", "tags"]);
    let [key, batch, missing, map, output] = locals(["key", "batch", "missing", "map", "output"]);

    let mut renderer = Renderer::new(private.clone(), &function.arguments, Timing::BeforeBody);
    let bind_keys = bind_key_and_tags(
        &private,
        &renderer.template(template)?.statements,
        &renderer.reader_tags(&storing.tags()?)?,
    );
    let (PatIdent { ident: ids, mutability, .. }, ty) =
        id_list(&Template::parse(template)?, &function.arguments)?;
    let narrowed = match ty {
        Type::Reference(reference) if matches!(bare(&reference.elem), Type::Slice(_)) => {
            quote!(#missing.as_slice())
        }
        Type::Reference(_) => quote!(&#missing),
        _ => quote!(#missing),
    };

    let Depending { early, after_success, after_failure } =
        depend(&private, ids, &names::dependencies(&options, function, Some(ids))?);
    let bind_shape = storing.bind_shape(function.concrete_output()?);
    let check_map = relocate(quote!(#private::map_shape(#shape)), function.output.span());
    let (batch_form, bind_subject) = (
        storing.batch_form(&function.output),
        storing.bind_subject(function, &storing.compared(&quote!(#form), &quote!(of_values)))?,
    );
    let (runtime_options, when, verdict) = (
        storing.runtime_options(function, &quote!(#present))?,
        options.when()?,
        storing.verdict_closure()?,
    );
    let body = storing.body(function, &verdict)?;
    let load = match storing.is_passing()? {
        None => quote!(load(#shape, #body)),
        Some(is_passing) => quote!(load_or_fall_back(#shape, #body, #is_passing)),
    };
    let [resolve, load, store] = [quote!(resolve()), load, quote!(store())]
        .map(|step| function.wait(&private, quote!(#batch.#step)));
    // The `mut` moves to the new binding, and must not look unused in the signature.
    let use_mutably = mutability.map(|_| quote!(let _ = &mut #ids;));
    function.replace_body(quote! {
        #usage
        #bind_shape
        let #shape = #check_map;
        #use_mutably
        let mut #batch = {
            let #wanted: bool = #when;
            let (#form, #present) = #batch_form;
            #bind_subject
            if #wanted {
                let mut #keys = #private::Batch::keys(&#subject, #present, #runtime_options);
                for #ids in #ids.iter() {
                    #bind_keys
                    #keys.add(#ids, #key.as_str(), #tags);
                }
                #keys.finish()
            } else {
                for #ids in #ids.iter().filter(|_| #private::is_tracked()) {
                    #bind_keys
                    #private::note_uncached(#key.as_str(), #tags);
                }
                #private::Batch::bypass(#form, #present, &#ids)
            }
        };
        #early
        let #missing = #resolve;
        let #mutability #ids = #narrowed;
        let mut #map = match #load {
            #private::Break(#output) => { #after_failure return #output }
            #private::Continue(#map) => #map,
        };
        #after_success
        #batch.merge(&mut #map, #verdict);
        #store;
        #private::Shape::ok(#shape, #map)
    });
    Ok(())
}

fn refuse_options_for_one_key(tokens: &TokenStream) -> Result<()> {
    let refusal = |setting: &Setting| match setting.name.to_string().as_str() {
        "error_ttl" => Some(
            "a batch's error belongs to no one id; put `error_ttl` on a `#[cacheable]` function that the body calls",
        ),
        "reload_if" => Some(
            "`reload_if` judges the value of one key; put it on a `#[cacheable]` function for one id",
        ),
        _ => None,
    };
    let settings = options::settings(tokens.clone())?;
    settings.iter().find_map(|it| Some(it.error(refusal(it)?))).map_or(Ok(()), Err)
}

/// The statements for `depends_on`.
#[derive(Default)]
struct Depending {
    early: TokenStream,
    after_success: TokenStream,
    after_failure: TokenStream,
}

fn depend(private: &TokenStream, ids: &syn::Ident, templates: &[Names]) -> Depending {
    if templates.is_empty() {
        return Depending::default();
    }
    let [batch, map, found, value, all] = locals(["batch", "map", "found", "value", "all"]);
    let add = |names: &Names| {
        let added = names.used(private, |names| quote!(#all.extend(#names);));
        if names.is_late {
            quote!(if let #private::Some(#value) = #found { #added })
        } else {
            added
        }
    };
    let add_names = |templates: &mut dyn Iterator<Item = &Names>| {
        let added = templates.map(add);
        quote!(|#ids, #found, #all| { let _ = (#ids, #found, &#all); #(#added)* })
    };
    let (add_all, add_early) = (
        add_names(&mut templates.iter()),
        add_names(&mut templates.iter().filter(|names| !names.is_late)),
    );
    Depending {
        early: templates.iter().map(|names| names.early.clone()).collect(),
        after_success: quote!(#batch.depend(&#map, #add_all);),
        after_failure: quote!(#batch.depend_without_values(#add_early);),
    }
}

/// The one argument in the template that is a slice or a `Vec`.
fn id_list<'a>(template: &Template, arguments: &'a Arguments) -> Result<(&'a PatIdent, &'a Type)> {
    let named: Vec<_> = template
        .placeholders()
        .filter_map(|placeholder| arguments.resolve(&placeholder.root).ok())
        .collect();
    let lists = arguments
        .list
        .iter()
        .filter(|argument| is_list(&argument.ty))
        .filter_map(|argument| Some((argument.name()?, &argument.ty)));
    match lists.filter(|(binding, _)| named.contains(&&binding.ident)).collect::<Vec<_>>()[..] {
        [list] => Ok(list),
        [] => Err(template.error(
            "the template must name the argument that holds the ids, of type `&[Id]` or `Vec<Id>`",
        )),
        _ => Err(template
            .error("the template names several lists; only the ids may be a slice or a `Vec`")),
    }
}

fn is_list(ty: &Type) -> bool {
    match bare(ty) {
        Type::Reference(reference) => reference.mutability.is_none() && is_list(&reference.elem),
        Type::Slice(_) => true,
        Type::Path(path) => path.path.segments.last().is_some_and(|last| last.ident == "Vec"),
        _ => false,
    }
}
