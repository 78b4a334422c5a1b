//! ```text
//! let mut put = Put::new(subject, OPTIONS, WHEN);   // evicts if dropped
//! put.key(KEY);
//! put.begin().await;
//! let value = put.run(pin!(async move { BODY })).await?;
//! put.offer(&value, VERDICT);
//! put.finish().await;
//! Ok(value)
//! ```

use proc_macro2::TokenStream;
use quote::quote;
use syn::Result;

use crate::function::Function;
use crate::key::{Renderer, Timing};
use crate::names::declare_dependencies;
use crate::options::{Allowed, Options, attribute_error};
use crate::storing::{SHARED_OPTIONS, Storing};
use crate::tokens::locals;
use crate::usage::{self, Role};

pub(crate) fn expand(tokens: TokenStream, function: &mut Function) -> Result<()> {
    let options = Options::parse(
        tokens,
        &Allowed { attribute: "cache_put", once: &SHARED_OPTIONS, repeatedly: &[] },
    )?;
    let storing = Storing::check(&options, function)?;
    let usage = usage::note(Role::Puts, &options, function)?;
    let key = options.value("key")?.ok_or_else(|| {
        attribute_error("say which key to store under, as in `#[cache_put(\"user:{id}\")]`")
    })?;
    declare_dependencies(&options, function)?;
    let private = options.private();
    let [shape, subject, put, value, error] = locals(["shape", "subject", "put", "value", "error"]);

    let mut renderer = Renderer::new(private.clone(), &function.arguments, Timing::AnyTime);
    let mut renderings = vec![(quote!(key), renderer.key(key)?)];
    for tag in storing.tags()? {
        renderings.push((quote!(tag), renderer.template(&tag)?));
    }
    let (mut before, mut after) = (TokenStream::new(), TokenStream::new());
    for (method, rendering) in renderings {
        let key = rendering.expression(&private);
        before.extend(rendering.early);
        if rendering.is_late { &mut after } else { &mut before }
            .extend(rendering.reaches.around(&private, quote!(#put.#method(#key.as_str());)));
    }

    let complete = after.is_empty();
    let bind_shape = storing.bind_shape(function.concrete_output()?);
    let bind_subject = storing
        .bind_subject(function, &storing.compared(&storing.form(&function.output), &quote!(of)))?;
    let (runtime_options, when, verdict) = (
        storing.runtime_options(function, &quote!(#subject.form))?,
        options.when()?,
        storing.verdict_closure()?,
    );
    let body = function.body(&private, function.capture_for(quote!(#after #verdict)));
    let [begin, run, finish] =
        [quote!(begin(#complete)), quote!(run(#private::pin!(#body))), quote!(finish())]
            .map(|step| function.wait(&private, quote!(#put.#step)));
    function.replace_body(quote! {
        #usage
        #bind_shape
        let mut #put = {
            #bind_subject
            #private::Put::new(&#subject, #runtime_options, #when)
        };
        #before
        #begin;
        let #value = match #private::Shape::split(#shape, #run) {
            #private::Ok(#value) => #value,
            #private::Err(#error) => return #private::Shape::err(#shape, #error),
        };
        #after
        #put.offer(&#value, #verdict);
        #finish;
        #private::Shape::ok(#shape, #value)
    });
    Ok(())
}
