//! ```text
//! let mut evict = Evict::new(target, site, WHEN);   // evicts if dropped
//! evict.one(Key, KEY);
//! let value = match evict.after(pin!(async move { BODY })).await {
//!     Ok(value) => value,
//!     Err(error) => { evict.dismiss(); return Err(error) }
//! };
//! evict.run().await;
//! Ok(value)
//! ```

use proc_macro2::TokenStream;
use quote::quote;
use syn::{LitStr, Result};

use crate::function::Function;
use crate::key::{Renderer, Timing, assemble};
use crate::names::{Names, Purpose};
use crate::options::{self, Allowed, Options, attribute_error};
use crate::storing::site;
use crate::tokens::locals;
use crate::usage::{self, Role};

const ALLOWED: Allowed<'_> = Allowed {
    attribute: "cache_evict",
    once: &["all", "before", "always", "when", "cache", "as_written"],
    repeatedly: &["key", "tags", "prefix", "pattern"],
};

pub(crate) fn expand(tokens: TokenStream, function: &mut Function) -> Result<()> {
    let options = Options::parse(tokens, &ALLOWED)?;
    let usage = usage::note(Role::Evicts, &options, function)?;
    let private = options.private();
    let [evict, target, output, shape, value, error, key] =
        locals(["evict", "target", "output", "shape", "value", "error", "key"]);
    let timing =
        if options.flag("before")?.is_some() { Timing::BeforeBody } else { Timing::AnyTime };
    let run = function.wait(&private, quote!(#evict.run()));
    let after_error = match (options.flag("always")?, timing) {
        (None, _) => quote!(#evict.dismiss();),
        (Some(_), Timing::AnyTime) => quote!(#run;),
        (Some(always), Timing::BeforeBody) => {
            return Err(always.error("`before` evicts whatever the body returns; remove `always`"));
        }
    };

    let (mut before, mut after) = (TokenStream::new(), TokenStream::new());
    for (position, Target { kind, names, single }) in
        targets(&options, function, timing)?.into_iter().enumerate()
    {
        let (kind, early) = (quote!(#private::Evicted::#kind), &names.early);
        let add_each = names.used(&private, |names| quote!(#evict.each(#kind, #position, #names);));
        if names.is_late {
            before.extend(early.clone());
            after.extend(add_each);
        } else if let Some(single) = single {
            // Without a list there is one name, which needs no set.
            before.extend(quote!({
                let #key = &mut #private::Key::new();
                #single
                if #key.has_list() { #early #add_each } else { #evict.one(#kind, #position, #key.as_str()); }
            }));
        } else {
            before.extend(quote!(#early #add_each));
        }
    }

    let (bind_target, when) = (options.bind_target()?, options.when()?);
    let site = site(&private, function, options.value("key")?.and_then(options::text));
    let body = function.body(&private, function.capture_for(&after));
    let write = function.wait(&private, quote!(#evict.after(#private::pin!(#body))));
    let refuse_future = function.refuse_future(&private, &value);
    let rest = match timing {
        Timing::BeforeBody => {
            let body = function.wait(&private, body);
            quote!(#run; #body)
        }
        Timing::AnyTime => quote! {
            let (#shape, #value) = {
                use #private::{FallibleShape as _, PlainShape as _};
                let #output = #write;
                let #shape = (&#private::Returns::of(&#output)).shape();
                match #private::Shape::split(#shape, #output) {
                    #private::Ok(#value) => (#shape, #value),
                    #private::Err(#error) => {
                        #after_error
                        return #private::Shape::err(#shape, #error);
                    }
                }
            };
            #refuse_future
            #after
            #run;
            #private::Shape::ok(#shape, #value)
        },
    };
    let driver = function.driver(&private);
    function.replace_body(quote! {
        #usage
        let mut #evict = {
            #bind_target
            #private::Evict::new(#target, #site, #driver, #when)
        };
        #before
        #rest
    });
    Ok(())
}

struct Target {
    /// A variant of `Evicted`.
    kind: TokenStream,
    names: Names,
    /// For a template: the statements that render it as one key.
    single: Option<TokenStream>,
}

impl Target {
    fn of(renderer: &mut Renderer<'_>, kind: TokenStream, template: &LitStr) -> Result<Self> {
        let names = Names::of(renderer, template, Purpose::Eviction)?;
        let single =
            if names.is_late { None } else { Some(renderer.template(template)?.statements) };
        Ok(Self { kind, names, single })
    }
}

/// In the order written.
fn targets(options: &Options, function: &Function, timing: Timing) -> Result<Vec<Target>> {
    let private = options.private();
    let mut renderer = Renderer::new(private.clone(), &function.arguments, timing);
    let mut targets = Vec::new();
    for setting in &options.settings {
        let kind = match setting.name.to_string().as_str() {
            "key" => {
                for source in setting.values()? {
                    targets.push(match options::text(&source) {
                        Some(template) => Target::of(&mut renderer, quote!(Key), template)?,
                        None => {
                            let key = renderer.key(&source)?;
                            let names =
                                Names::single(&private, &key.expression(&private), key.is_late);
                            Target { kind: quote!(Key), names, single: None }
                        }
                    });
                }
                continue;
            }
            "all" if setting.is_on()? => {
                let empty = assemble(&private, &TokenStream::new());
                targets.push(Target {
                    kind: quote!(Prefix),
                    names: Names::single(&private, &empty, false),
                    single: None,
                });
                continue;
            }
            "tags" => quote!(Tag),
            "prefix" => quote!(Prefix),
            "pattern" => quote!(Pattern),
            _ => continue,
        };
        for template in setting.texts()? {
            targets.push(Target::of(&mut renderer, kind.clone(), &template)?);
        }
    }
    if targets.is_empty() {
        return Err(attribute_error(
            "say what to evict: a template such as \"user:{id}\", or `tags`, `prefix`, `pattern` or `all`",
        ));
    }
    Ok(targets)
}
