//! ```text
//! let miss = {
//!     let key = KEY;
//!     if let Some(value) = subject.hit(key, ..) { return Ok(value); }
//!     Miss::new(subject, key, OPTIONS)
//! };
//! let loaded = miss.load(pin!(async move { BODY })).await?;
//! Ok(loaded.store(VERDICT).await)
//! ```

use proc_macro2::TokenStream;
use quote::quote;
use syn::{LitStr, Meta, Result};

use super::detached::Detached;
use crate::arguments::Argument;
use crate::function::Function;
use crate::key::{Renderer, Timing, bind_key_and_tags};
use crate::names::declare_dependencies;
use crate::options::{self, Allowed, Options};
use crate::storing::{SHARED_OPTIONS, Storing};
use crate::template::Template;
use crate::tokens::{flatten, local, locals};
use crate::usage::{self, Role};

pub(crate) fn expand(tokens: TokenStream, function: &mut Function) -> Result<()> {
    let once = [
        &SHARED_OPTIONS[..],
        &["refresh_after", "background", "soft_timeout", "cron", "max_wait", "stale_when"],
    ]
    .concat();
    let options =
        Options::parse(tokens, &Allowed { attribute: "cacheable", once: &once, repeatedly: &[] })?;
    let storing = Storing::check(&options, function)?;
    let usage = usage::note(Role::Reads, &options, function)?;
    options
        .value("key")?
        .and_then(options::text)
        .map_or(Ok(()), |key| refuse_bare_name(key, function))?;
    expand_next(function)?;
    declare_dependencies(&options, function)?;

    let detached = Detached::of(&options, function)?;
    let bind_shape = storing.bind_shape(function.concrete_output()?);
    let look_up = look_up(&options, &storing, function, detached.as_ref())?;
    let (miss, load) = (local("miss"), load(&options, &storing, function)?);
    function.replace_body(match detached {
        None => quote!(#usage #bind_shape let #miss = #look_up; #load),
        Some(detached) => {
            let (bind_run, finish) =
                (detached.bind_run(&quote!(#bind_shape #load)), detached.finish());
            quote!(#usage #bind_shape #bind_run let mut #miss = #look_up; #finish)
        }
    });
    Ok(())
}

/// In `"user:id"` beside `id: u64`, the braces were forgotten. An argument of another type may be
/// a handle that happens to share a word with a constant key.
fn refuse_bare_name(literal: &LitStr, function: &Function) -> Result<()> {
    const ID_TYPES: [&str; 8] = ["str", "String", "Uuid", "i32", "i64", "u32", "u64", "usize"];
    let (template, text) = (Template::parse(literal)?, literal.value());
    let is_id = |argument: &&Argument| {
        flatten(&argument.ty).last().is_some_and(|last| ID_TYPES.contains(&&*last.to_string()))
    };
    let mut ids = function
        .arguments
        .list
        .iter()
        .filter(is_id)
        .filter_map(Argument::name)
        .map(|name| &name.ident);
    match ids.find(|name| text.split([':', '/']).skip(1).any(|part| *name == part)) {
        Some(name) if template.placeholders().next().is_none() => Err(template.error(format!(
            "`{name}` is plain text, so all calls would share one key; write `{{{name}}}`"
        ))),
        _ => Ok(()),
    }
}

/// The compiler would put the last `#[cacheable]` outermost. Readers expect the first there.
fn expand_next(function: &mut Function) -> Result<()> {
    let attributes = &mut function.item.attrs;
    let is_ours = |attribute: &syn::Attribute| {
        attribute.path().segments.last().is_some_and(|last| last.ident == "cacheable")
    };
    let Some(position) = attributes.iter().position(is_ours) else { return Ok(()) };
    match attributes.remove(position).meta {
        Meta::List(list) => expand(list.tokens, function),
        _ => expand(TokenStream::new(), function),
    }
}

/// Returns from the function on a hit, and otherwise gives a `Miss`. The key ends with the block,
/// so it takes no room in the future.
fn look_up(
    options: &Options,
    storing: &Storing<'_>,
    function: &Function,
    detached: Option<&Detached>,
) -> Result<TokenStream> {
    let private = options.private();
    let [shape, subject, key, tags, value, missed] =
        locals(["shape", "subject", "key", "tags", "value", "missed"]);
    let mut renderer = Renderer::new(private.clone(), &function.arguments, Timing::BeforeBody);
    let rendered_key = match options.value("key")? {
        Some(source) => renderer.key(source)?.statements,
        None => renderer.default_key(),
    };
    let rendered_tags = renderer.reader_tags(&storing.tags()?)?;
    let bind_keys = bind_key_and_tags(&private, &rendered_key, &rendered_tags);
    let bind_subject = storing
        .bind_subject(function, &storing.compared(&storing.form(&function.output), &quote!(of)))?;
    let (demands, mut runtime_options) = (storing.demands()?, storing.runtime_options()?);
    runtime_options.extend((!rendered_tags.is_empty()).then(|| quote!(.tags(&*#tags))));
    let start_schedule = detached.map(|detached| detached.start_schedule(&runtime_options));
    let look = quote! {
        #bind_keys
        #start_schedule
        let #missed = match #subject.hit(#key.as_str(), #tags, #demands) {
            #private::Break(#value) => return #private::Shape::ok(#shape, #value),
            #private::Continue(#missed) => #missed,
        };
        #private::Miss::new(&#subject, #key.as_str(), #runtime_options, #missed)
    };
    Ok(match options.value("when")? {
        None => quote!({ #bind_subject #look }),
        Some(when) => {
            let wanted = local("wanted");
            // An expression may count on `when`, as by unwrapping what that has checked.
            let is_template = options.value("key")?.is_none_or(|key| options::text(key).is_some());
            let note = is_template.then(|| {
                quote!(if #private::is_tracked() { #bind_keys #private::note_uncached(#key.as_str(), #tags); })
            });
            quote!({
                let #wanted: bool = #when;
                #bind_subject
                if #wanted { #look } else { #note #private::Miss::bypass(#subject.form) }
            })
        }
    })
}

fn load(options: &Options, storing: &Storing<'_>, function: &Function) -> Result<TokenStream> {
    let private = options.private();
    let [shape, miss, loaded, output, value, verdict] =
        locals(["shape", "miss", "loaded", "output", "value", "verdict"]);
    let judged = storing.verdict()?;
    let load = storing.load(function, &judged)?;
    let judge = match judged {
        None => quote!(#private::Verdict::Store),
        Some(judged) => quote!(match #loaded.storable() {
            #private::Some(#value) => #judged,
            #private::None => #private::Verdict::Skip,
        }),
    };
    Ok(quote! {
        let #loaded = match #miss.#load.await {
            #private::Break(#output) => return #output,
            #private::Continue(#loaded) => #loaded,
        };
        let #verdict = #judge;
        #private::Shape::ok(#shape, #loaded.store(#verdict).await)
    })
}
