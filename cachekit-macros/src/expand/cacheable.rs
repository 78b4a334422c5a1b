//! ```text
//! let mut miss = Miss::bypass(FORM);
//! let mut value = None;
//! if let Some(missed) = subject.hit(KEY, .., &mut value) { miss.begin(subject, KEY, OPTIONS, missed); }
//! if let Some(value) = value { return Ok(value); }
//! miss.resolve().await;
//! if let Some(value) = miss.take() { return Ok(value); }
//! let value = miss.judge(miss.run(pin!(async move { BODY })).await)?;
//! miss.store(&value, VERDICT).await;
//! Ok(value)
//! ```

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Meta, Result};

use super::detached::Detached;
use crate::function::Function;
use crate::hooks;
use crate::key::{Renderer, Timing, bind_key_and_tags};
use crate::names::declare_dependencies;
use crate::options::{self, Allowed, Options};
use crate::storing::{SHARED_OPTIONS, Storing};
use crate::tokens::{local, locals};
use crate::usage::{self, Role};

pub(crate) fn expand(tokens: TokenStream, function: &mut Function) -> Result<()> {
    let once = [
        &SHARED_OPTIONS[..],
        &["refresh_after", "background", "soft_timeout", "cron", "max_wait", "stale_when"],
        &["error_ttl", "reload_if", "skip"],
    ]
    .concat();
    let options =
        Options::parse(tokens, &Allowed { attribute: "cacheable", once: &once, repeatedly: &[] })?;
    let storing = Storing::check(&options, function)?;
    let usage = usage::note(Role::Reads, &options, function)?;
    expand_next(function)?;
    declare_dependencies(&options, function)?;

    let detached = Detached::of(&options, function)?;
    let bind_shape = storing.bind_shape(function.concrete_output()?);
    let bind_errors = hooks::bind_errors(&options, &function.output);
    let look_up = look_up(&options, &storing, function, detached.as_ref())?;
    let load = load(&options, &storing, function)?;
    function.replace_body(match detached {
        None => quote!(#usage #bind_shape #bind_errors #look_up #load),
        Some(detached) => {
            let (bind_run, finish) = (
                detached.bind_run(&quote!(#bind_shape #bind_errors #load)),
                detached.finish(options.value("reload_if")?),
            );
            quote!(#usage #bind_shape #bind_errors #bind_run #look_up #finish)
        }
    });
    Ok(())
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

/// Returns from the function on a hit, and otherwise binds `miss`. The key ends with its block, so it
/// takes no room in the future.
fn look_up(
    options: &Options,
    storing: &Storing<'_>,
    function: &Function,
    detached: Option<&Detached>,
) -> Result<TokenStream> {
    let private = options.private();
    let [shape, subject, key, tags, value, missed, miss] =
        locals(["shape", "subject", "key", "tags", "value", "missed", "miss"]);
    let mut renderer = Renderer::new(private.clone(), &function.arguments, Timing::BeforeBody);
    let rendered_key = match options.value("key")? {
        Some(source) => renderer.key(source)?.statements,
        None => renderer.default_key(&options.unskipped(&function.arguments)),
    };
    let rendered_tags = renderer.reader_tags(&storing.tags()?)?;
    let bind_keys = bind_key_and_tags(&private, &rendered_key, &rendered_tags);
    let form = storing.compared(&storing.form(&function.output), &quote!(of));
    let bind_subject = storing.bind_subject(function, &quote!(#miss.form()))?;
    let (demands, mut runtime_options) =
        (storing.demands()?, storing.runtime_options(function, &quote!(#subject.form))?);
    runtime_options.extend((!rendered_tags.is_empty()).then(|| quote!(.tags(&*#tags))));
    let start_schedule = detached.map(|detached| detached.start_schedule(&runtime_options));
    let hit = match options.value("reload_if")? {
        None => quote!(hit(#key.as_str(), #tags, #demands, &mut #value)),
        Some(rejects) => quote!(hit_unless(#key.as_str(), #tags, #demands, &mut #value, #rejects)),
    };
    let look = quote! {
        #bind_keys
        #start_schedule
        let mut #value = #private::None;
        if let #private::Some(#missed) = #subject.#hit {
            #miss.begin(&#subject, #key.as_str(), #runtime_options, #missed);
        }
        #value
    };
    let look = match options.value("when")? {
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
                if #wanted { #look } else { #note #private::None }
            })
        }
    };
    // In a debug build, its locals would otherwise stay on the stack under each level of a recursion.
    let look =
        if options.may_leave_the_function() { look } else { quote!(#private::apart(|| #look)) };
    Ok(quote! {
        let mut #miss = #private::Miss::bypass(#form);
        if let #private::Some(#value) = #look {
            return #private::Shape::ok(#shape, #value);
        }
    })
}

fn load(options: &Options, storing: &Storing<'_>, function: &Function) -> Result<TokenStream> {
    let private = options.private();
    let [shape, miss, output, value, verdict] =
        locals(["shape", "miss", "output", "value", "verdict"]);
    let wait = |step| function.wait(&private, step);
    let verdict_on_value = storing.verdict()?;
    let (errors, error_ttl) = (local("errors"), hooks::error_ttl(options)?);
    let body = storing.body(function, quote!(#verdict_on_value #error_ttl))?;
    let (resolve, run, store) = (
        wait(quote!(#miss.resolve())),
        wait(quote!(#miss.run(#body))),
        wait(quote!(#miss.store(&#value, #verdict))),
    );
    let resolve_again = options
        .value("reload_if")?
        .map(|rejects| quote!(while #miss.rejects(#shape, #rejects) { #resolve; }));
    let take_error = error_ttl.as_ref().map(|_| {
        quote!(if let #private::Some(#value) = #miss.take_error(&#errors) { return #private::Shape::err(#shape, #value); })
    });
    let share_error = error_ttl.map(|ttl| {
        let share = wait(quote!(#miss.share_error(#shape, &#errors, &#output, #ttl)));
        quote!(#share;)
    });
    let judge = match storing.is_passing()? {
        None => quote!(#miss.judge(#shape, #output)),
        Some(is_passing) => wait(quote!(#miss.judge_or_fall_back(#shape, #output, #is_passing))),
    };
    let decide = match verdict_on_value {
        None => quote!(#private::Verdict::Store),
        Some(decide) => {
            quote!(if #miss.leads() { let #value = &#value; #decide } else { #private::Verdict::Skip })
        }
    };
    Ok(quote! {
        #resolve;
        #resolve_again
        if let #private::Some(#value) = #miss.take() {
            return #private::Shape::ok(#shape, #value);
        }
        #take_error
        let #value = {
            let #output = #run;
            #share_error
            match #judge {
                #private::Break(#output) => return #output,
                #private::Continue(#value) => #value,
            }
        };
        let #verdict = #decide;
        #store;
        #private::Shape::ok(#shape, #value)
    })
}
