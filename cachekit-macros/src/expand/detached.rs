//! A load that may outlive its caller. The body goes into a closure that captures nothing, so one
//! copy of it serves both the borrowed arguments and their owned forms.
//!
//! ```text
//! let run = async |miss, this: &Self, id: u64| { LOAD };
//! match miss.plan(RELOAD_IF).await {
//!     Ready(value) => Ok(value),
//!     Inline => run(miss, self, id).await,
//!     Detach(handoff) => {
//!         let this = owned(self);
//!         handoff.run(async move { run(miss, this.get(), id).await }).await
//!     }
//! }
//! ```

use proc_macro2::{Group, Ident, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::{Error, Expr, LitStr, Pat, ReceiverKind, Result, Type, parse_quote};

use crate::arguments::bare;
use crate::function::{Function, has_impl_trait};
use crate::key::{Renderer, Timing};
use crate::options::{self, Options};
use crate::template::Template;
use crate::tokens::{self, local, locals, relocate};

pub(super) struct Detached {
    private: TokenStream,
    output: Type,
    parameters: Vec<Parameter>,
    schedule: Option<LitStr>,
    /// For `key = EXPR`: statements that render the key once more, into the `Option` `rendered`.
    key_again: Option<TokenStream>,
}

struct Parameter {
    /// In the function.
    name: Ident,
    mutability: Option<syn::Token![mut]>,
    passing: Passing,
}

enum Passing {
    Value(Type),
    /// A shared reference to this type.
    Reference(Type),
}

impl Detached {
    /// `None` if no option lets the load outlive its caller.
    pub(super) fn of(options: &Options, function: &Function) -> Result<Option<Self>> {
        let Some(cause) =
            options.flag("background")?.or(options.get("soft_timeout")).or(options.get("cron"))
        else {
            return Ok(None);
        };
        let refuse = |tokens: &dyn ToTokens, fix: &str| {
            Error::new_spanned(
                tokens,
                format!("`{}` needs its own copy of each argument; {fix}", cause.name),
            )
        };
        let mut parameters = Vec::new();
        if let (Some(receiver), Some(name)) =
            (function.item.sig.receiver(), &function.arguments.receiver)
        {
            let ty = match &receiver.kind {
                ReceiverKind::Reference(_, _, mutability) => parse_quote!(&#mutability Self),
                ReceiverKind::Typed(_, ty) => bare(ty).clone(),
                _ => parse_quote!(Self),
            };
            let passing = Passing::of(&ty).map_err(|fix| refuse(receiver, fix))?;
            parameters.push(Parameter {
                name: name.clone(),
                mutability: receiver.mutability,
                passing,
            });
        }
        for argument in function
            .arguments
            .list
            .iter()
            .filter(|argument| !matches!(argument.pattern, Pat::Wild(_)))
        {
            let binding = argument
                .name()
                .filter(|binding| binding.by_ref.is_none() && binding.subpat.is_none());
            let binding = binding.ok_or_else(|| {
                refuse(
                    &argument.pattern,
                    "give this one a plain name and destructure it in the body",
                )
            })?;
            let passing = Passing::of(&argument.ty).map_err(|fix| refuse(&argument.ty, fix))?;
            parameters.push(Parameter {
                name: binding.ident.clone(),
                mutability: binding.mutability,
                passing,
            });
        }
        Ok(Some(Self {
            private: options.private(),
            output: function.output.clone(),
            parameters,
            schedule: schedule(options, function)?,
            key_again: key_again(options, function)?,
        }))
    }

    pub(super) fn bind_run(&self, load: &TokenStream) -> TokenStream {
        let (private, output, [run, miss, this]) =
            (&self.private, &self.output, locals(["run", "miss", "this"]));
        let parameters = self.parameters.iter().map(|Parameter { name, mutability, passing }| {
            let name = if name == "self" { &this } else { name };
            match passing {
                Passing::Value(ty) => quote!(#mutability #name: #ty),
                Passing::Reference(ty) => quote!(#mutability #name: &#ty),
            }
        });
        // Their `mut` is now the closure's business, and must not look unused in the signature.
        let mutable = self
            .parameters
            .iter()
            .filter(|parameter| parameter.mutability.is_some())
            .map(|parameter| &parameter.name);
        let rendered = local("rendered");
        let confirm = self.key_again.as_ref().map(|key| {
            quote! {
                if #miss.has_key_to_confirm() {
                    #key
                    #miss.confirm_key(#rendered).await;
                }
            }
        });
        let load = tokens::replace_self(quote!(#confirm #load), &this);
        quote! {
            #(let _ = &mut #mutable;)*
            #[allow(unused_variables)]
            let #run = async |mut #miss: #private::Miss<_>, #(#parameters),*| -> #output { #load };
        }
    }

    pub(super) fn finish(&self, reload_if: Option<&Expr>) -> TokenStream {
        let (private, [run, miss, shape, value, handoff]) =
            (&self.private, locals(["run", "miss", "shape", "value", "handoff"]));
        let names: Vec<_> = self.parameters.iter().map(|parameter| &parameter.name).collect();
        let take = self.bind_copies(|parameter, _| match parameter.passing {
            Passing::Value(_) => (quote!(sendable), parameter.name.to_token_stream()),
            Passing::Reference(_) => (quote!(owned), parameter.name.to_token_stream()),
        });
        let run_on_copies = self.run_on_copies();
        let check_key = self
            .key_again
            .as_ref()
            .map(|_| quote!(let #handoff = #miss.check_key_first(#handoff);));
        let reload_if = reload_if.map_or_else(|| quote!(|_| false), ToTokens::to_token_stream);
        quote! {
            match #miss.plan(#reload_if).await {
                #private::Plan::Ready(#value) => #private::Shape::ok(#shape, #value),
                #private::Plan::Inline => #run(#miss, #(#names),*).await,
                #private::Plan::Detach(#handoff) => {
                    #check_key
                    #take
                    #handoff.run(#shape, #run_on_copies).await
                }
            }
        }
    }

    /// Statements that start the function's schedule, if it has one that is not yet running.
    pub(super) fn start_schedule(&self, runtime_options: &TokenStream) -> TokenStream {
        let Some(schedule) = &self.schedule else { return TokenStream::new() };
        let (private, [cron, subject, key, miss]) =
            (&self.private, locals(["cron", "subject", "key", "miss"]));
        let keep = self.bind_copies(|Parameter { name, passing, .. }, _| match passing {
            Passing::Value(_) => (quote!(repeated), quote!(&#name)),
            Passing::Reference(_) => (quote!(owned), quote!(#name)),
        });
        let each_tick = self.bind_copies(|parameter, copy| match parameter.passing {
            Passing::Value(_) => (quote!(repeated), quote!(&#copy)),
            Passing::Reference(_) => (quote!(owned), quote!(#copy.get())),
        });
        let run_on_copies = self.run_on_copies();
        quote! {
            if let #private::Some(#cron) = #private::Cron::unstarted(&#subject, #key.as_str()) {
                #keep
                #cron.start(#schedule, #runtime_options, move |#miss| { #each_tick #run_on_copies });
            }
        }
    }

    /// Binds a copy of each argument, made by the function and from the source that `how` gives.
    fn bind_copies(
        &self,
        how: impl Fn(&Parameter, &Ident) -> (TokenStream, TokenStream),
    ) -> TokenStream {
        let private = &self.private;
        let bind = |(parameter, copy): (&Parameter, Ident)| {
            let (function, source) = how(parameter, &copy);
            relocate(quote!(let #copy = #private::#function(#source);), parameter.name.span())
        };
        self.with_copies().map(bind).collect()
    }

    fn run_on_copies(&self) -> TokenStream {
        let [run, miss] = locals(["run", "miss"]);
        let arguments = self.with_copies().map(|(parameter, copy)| match parameter.passing {
            Passing::Value(_) => quote!(#copy),
            Passing::Reference(_) => quote!(#copy.get()),
        });
        quote!(::std::boxed::Box::pin(async move { #run(#miss, #(#arguments),*).await }))
    }

    fn with_copies(&self) -> impl Iterator<Item = (&Parameter, Ident)> {
        self.parameters
            .iter()
            .enumerate()
            .map(|(index, parameter)| (parameter, local(&format!("copy_{index}"))))
    }
}

impl Passing {
    /// The error says what to do instead.
    fn of(ty: &Type) -> std::result::Result<Self, &'static str> {
        let passing = match ty {
            Type::Reference(reference) if reference.mutability.is_some() => {
                return Err("take `&` or an owned value in place of `&mut`");
            }
            Type::Reference(reference)
                if reference
                    .lifetime
                    .as_ref()
                    .is_none_or(|lifetime| lifetime.ident != "static") =>
            {
                Self::Reference((*reference.elem).clone())
            }
            ty => Self::Value(ty.clone()),
        };
        let (Self::Value(kept) | Self::Reference(kept)) = &passing;
        if has_impl_trait(kept) {
            return Err("name this type, or use a type parameter that is `Send + 'static`");
        }
        if borrows(kept) {
            return Err("take an owned type here, such as `Option<String>` for `Option<&str>`");
        }
        Ok(passing)
    }
}

/// Whether the type shows a reference or a lifetime other than `'static`.
fn borrows(ty: &Type) -> bool {
    let tokens = tokens::flatten(ty);
    (0..tokens.len()).any(|at| {
        let is_static =
            matches!(tokens.get(at + 1), Some(TokenTree::Ident(name)) if name == "static");
        let has_lifetime = tokens::is_punct(tokens.get(at + 1), '\'');
        (tokens::is_punct(tokens.get(at), '&') && !has_lifetime)
            || (tokens::is_punct(tokens.get(at), '\'') && !is_static)
    })
}

fn key_again(options: &Options, function: &Function) -> Result<Option<TokenStream>> {
    let Some(source) = options.value("key")?.filter(|key| options::text(key).is_none()) else {
        return Ok(None);
    };
    let private = options.private();
    let key = Renderer::new(private.clone(), &function.arguments, Timing::BeforeBody)
        .key(source)?
        .expression(&private);
    let (output, rendered, mut bindings) =
        (&function.output, local("rendered"), TokenStream::new());
    let key = name_captured_self(key, &mut bindings);
    Ok(Some(quote! {
        let mut #rendered = #private::None;
        #private::attempt::<#output>(async {
            #bindings
            #rendered = #private::Some(#private::String::from(#key.as_str()));
            ::core::future::pending().await
        });
    }))
}

/// In the closure `self` has another name, which a format string's `{self}` must get too.
fn name_captured_self(tokens: TokenStream, bindings: &mut TokenStream) -> TokenStream {
    let rename = |token| match token {
        TokenTree::Group(group) => {
            let mut inner =
                Group::new(group.delimiter(), name_captured_self(group.stream(), bindings));
            inner.set_span(group.span());
            inner.into_token_stream()
        }
        token => {
            let Ok(literal) = syn::parse2::<LitStr>(token.to_token_stream()) else {
                return token.into();
            };
            let text = literal
                .value()
                .replace("{self}", "{cachekit_self}")
                .replace("{self:", "{cachekit_self:");
            if text == literal.value() {
                return token.into();
            }
            let (name, this) = (Ident::new("cachekit_self", literal.span()), local("this"));
            bindings.extend(quote!(let #name = &#this;));
            LitStr::new(&text, literal.span()).into_token_stream()
        }
    };
    tokens.into_iter().map(rename).collect()
}

fn schedule(options: &Options, function: &Function) -> Result<Option<LitStr>> {
    let Some(setting) = options.get("cron") else { return Ok(None) };
    let wrong =
        |message: &str| setting.value().and_then(|value| Err(Error::new_spanned(value, message)));
    let Some(schedule) = options::text(setting.value()?) else {
        return wrong("`cron` takes text in quotes, as in \"*/5 * * * *\"");
    };
    let has_one_key = match options.value("key")?.map(options::text) {
        None => options.unskipped(&function.arguments).is_empty(),
        Some(Some(template)) => Template::parse(template)?.written.is_constant(),
        Some(None) => false,
    };
    if !has_one_key {
        return Err(setting.error(
            "`cron` needs a template without placeholders; for other keys, use \
             `CacheService::schedule`",
        ));
    }
    #[cfg(feature = "cron")]
    let checked = cachekit_syntax::schedule::Schedule::parse(&schedule.value())
        .and_then(|it| it.next_after(0).map(drop).ok_or_else(|| "it never fires".into()))
        .map_err(|cause| format!("the schedule is wrong: {cause}"));
    #[cfg(not(feature = "cron"))]
    let checked = Err(
        "`cron` needs cachekit's `cron` feature; add it to `features` in Cargo.toml".to_owned()
    );
    checked.map_or_else(|message| wrong(&message), |()| Ok(Some(schedule.clone())))
}
