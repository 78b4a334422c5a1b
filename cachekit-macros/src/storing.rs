//! The options of the attributes that store a value, checked and turned into code.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::spanned::Spanned;
use syn::{Error, Expr, Lit, LitStr, Result, Type};

use crate::function::{Function, Kind};
use crate::options::{self, Options, Setting};
use crate::tokens::{local, locals, relocate};
use crate::{duration, hooks, types};

/// What every storing attribute takes.
pub(crate) const SHARED_OPTIONS: [&str; 23] = [
    "key",
    "ttl",
    "inherit_ttl",
    "idle",
    "none_ttl",
    "cache_none",
    "when",
    "store_if",
    "tags",
    "depends_on",
    "version",
    "cache",
    "local",
    "request",
    "stale_if_error",
    "jitter",
    "lossy",
    "ignore_generics",
    "ignore_scopes",
    "max_entries",
    "weight",
    "on_remove",
    "as_written",
];

pub(crate) struct Storing<'a> {
    options: &'a Options,
    private: TokenStream,
    /// `local` or `request`.
    in_process: Option<&'a Setting>,
}

impl<'a> Storing<'a> {
    pub(crate) fn check(options: &'a Options, function: &Function) -> Result<Self> {
        refuse_on_plain(options, function)?;
        let request = options.flag("request")?;
        if let Some(local) = options.flag("local")?.filter(|_| request.is_some()) {
            return Err(local.error("`request` entries are in process already; remove `local`"));
        }
        if let Some(background) =
            options.flag("background")?.filter(|_| options.get("refresh_after").is_none())
        {
            return Err(
                background.error("`background` needs a refresh to run: add `refresh_after = ..`")
            );
        }
        if let Some(outliving) = ["background", "soft_timeout", "cron"]
            .iter()
            .find_map(|name| options.get(name))
            .filter(|_| request.is_some())
        {
            return Err(outliving.error(format!(
                "`{}` outlives the request; remove it or `request`",
                outliving.name
            )));
        }
        let keeps_no_none = matches!(options.value("cache_none")?, Some(Expr::Lit(off)) if matches!(&off.lit, Lit::Bool(on) if !on.value));
        if let Some(none_ttl) = options.get("none_ttl").filter(|_| keeps_no_none) {
            return Err(none_ttl
                .error("with `cache_none = false` no `None` is stored; remove one of the two"));
        }
        let storing = Self {
            options,
            private: options.private(),
            in_process: request.or(options.flag("local")?),
        };
        hooks::check(options, function)?;
        storing.check_refresh()?;
        storing.check_answers(function)?;
        Ok(storing)
    }

    fn check_answers(&self, function: &Function) -> Result<()> {
        if let Some(condition) = self.options.get("stale_when").filter(|_| !self.falls_back()) {
            return Err(
                condition.error("`stale_when` picks the errors for `stale_if_error`; add that")
            );
        }
        if let Some(sharing) =
            self.options.flag("ignore_generics")?.filter(|_| self.options.get("key").is_none())
        {
            return Err(
                sharing.error("without a template the key spells out the generics; give one")
            );
        }
        match types::borrowed_text(&function.output).filter(|_| self.in_process.is_none()) {
            Some(reference) => Err(Error::new_spanned(
                reference,
                "a reference cannot be read back from a store; return an owned type such as `String` or \
                 `Arc<str>`, or add the option `local`",
            )),
            None => Ok(()),
        }
    }

    fn check_refresh(&self) -> Result<()> {
        let (Some(age), Some(ttl)) =
            (self.options.value("refresh_after")?, self.options.value("ttl")?)
        else {
            return Ok(());
        };
        match (
            duration::literal("refresh_after", age)?,
            if is_never(ttl) { None } else { duration::literal("ttl", ttl)? },
        ) {
            (Some(after), Some(ttl)) if after >= ttl => Err(Error::new_spanned(
                age,
                "the entry would expire first; make `refresh_after` shorter than `ttl`",
            )),
            _ => Ok(()),
        }
    }

    pub(crate) fn tags(&self) -> Result<Vec<LitStr>> {
        self.options.get("tags").map_or(Ok(Vec::new()), Setting::texts)
    }

    /// Binds `shape`, which tells a `Result` by its type.
    pub(crate) fn bind_shape(&self, output: &Type) -> TokenStream {
        let (private, shape) = (&self.private, local("shape"));
        quote! {
            let #shape = {
                use #private::{FallibleShape as _, PlainShape as _};
                (&#private::Returns::<#output>::declared()).shape()
            };
        }
    }

    /// The `Form` of the function's value. A missing trait shows at the return type.
    pub(crate) fn form(&self, output: &Type) -> TokenStream {
        let (private, shape) = (&self.private, local("shape"));
        let form = match self.in_process {
            None => quote!({
                use #private::NotAnArc as _;
                #private::Sharing::of(#shape).keep_its_arc(#private::portable_form(#shape))
            }),
            Some(_) => quote!(#private::opaque_form({
                use #private::Neither as _;
                #private::Outermost::of(#shape).test()
            })),
        };
        relocate(form, output.span())
    }

    /// `form` with the value's `PartialEq`, if it has that. `of` is the method that finds the value.
    pub(crate) fn compared(&self, form: &TokenStream, of: &TokenStream) -> TokenStream {
        let (private, shape) = (&self.private, local("shape"));
        quote!({
            use #private::NoEquality as _;
            #private::Equality::#of(#shape).give(#form)
        })
    }

    /// The `Form` of a batch's entries, and how to clone a value.
    pub(crate) fn batch_form(&self, output: &Type) -> TokenStream {
        let (private, shape) = (&self.private, local("shape"));
        let form = match self.in_process {
            None => quote!(#private::portable_values(#shape)),
            Some(_) => quote!(#private::opaque_values({
                use #private::Neither as _;
                #private::Outermost::of_values(#shape).test()
            })),
        };
        relocate(form, output.span())
    }

    /// Binds `subject`.
    pub(crate) fn bind_subject(
        &self,
        function: &Function,
        form: &TokenStream,
    ) -> Result<TokenStream> {
        let (private, [subject, target]) = (&self.private, locals(["subject", "target"]));
        let bind_target = self.options.bind_target()?;
        let site = site(private, function, self.options.value("key")?.and_then(options::text));
        let instance = match self.options.flag("ignore_generics")? {
            Some(_) => quote!(::core::default::Default::default()),
            None => quote!(#subject.instance(&|| ())),
        };
        let driver = function.driver(private);
        Ok(quote! {
            #bind_target
            let #subject = #site;
            let #subject = #private::Subject { target: #target, site: #subject, driver: #driver, instance: #instance, form: #form };
        })
    }

    /// What a hit depends on, besides the key and the tags.
    pub(crate) fn demands(&self) -> Result<TokenStream> {
        let private = &self.private;
        let version =
            self.options.value("version")?.map_or_else(|| quote!(0), ToTokens::to_token_stream);
        let placement = match self.in_process {
            None => quote!(Service),
            Some(setting) if setting.name == "local" => quote!(Local),
            Some(_) => quote!(Request),
        };
        let refresh_after = match self.options.value("refresh_after")? {
            Some(age) => {
                duration::expression(private, "refresh_after", age).map(|age| quote!(Some(#age)))?
            }
            None => quote!(None),
        };
        let ttl = match self
            .options
            .value("ttl")?
            .filter(|ttl| !is_never(ttl) && !matches!(ttl, Expr::Closure(_)))
        {
            None => quote!(None),
            Some(ttl) if duration::literal("ttl", ttl)?.is_some() => {
                duration::expression(private, "ttl", ttl).map(|ttl| quote!(Some(#ttl)))?
            }
            // A hit does not evaluate it.
            Some(_) => quote!(Some(#private::Duration::ZERO)),
        };
        Ok(quote! {
            #private::Demands::new(#version, #private::Placement::#placement, #private::#ttl, #private::#refresh_after)
        })
    }

    /// An `Options` expression, without the tags. `form` is that of the values that closures see.
    pub(crate) fn runtime_options(
        &self,
        function: &Function,
        form: &TokenStream,
    ) -> Result<TokenStream> {
        let root = &self.options.root;
        let mut chain = quote!(#root::Options::new());
        for setting in &self.options.settings {
            let (option, method) = (
                setting.name.to_string(),
                syn::Ident::new(
                    &setting.name.to_string(),
                    crate::tokens::generated_at(setting.name.span()),
                ),
            );
            chain.extend(match option.as_str() {
                "ttl" if is_never(setting.value()?) => quote!(.never_expire()),
                "ttl" if matches!(setting.value()?, Expr::Closure(_)) => continue,
                "ttl" | "none_ttl" | "refresh_after" | "stale_if_error" | "soft_timeout"
                | "max_wait" | "idle" => {
                    let duration = duration::expression(&self.private, &option, setting.value()?)?;
                    quote!(.#method(#duration))
                }
                "jitter" => {
                    fraction(setting.value()?).map(|fraction| quote!(.jitter(#fraction)))?
                }
                "cache_none" | "version" => {
                    setting.value().map(|value| quote!(.#method(#value)))?
                }
                "local" | "request" | "background" | "lossy" | "inherit_ttl" | "ignore_scopes"
                    if setting.is_on()? =>
                {
                    quote!(.#method())
                }
                _ => continue,
            });
        }
        hooks::add_to(chain, self.options, function, form)
    }

    /// A `Verdict` on the local `value`, a reference. `None` if no option looks at the value.
    pub(crate) fn verdict(&self) -> Result<Option<TokenStream>> {
        let (private, value) = (&self.private, local("value"));
        let apply = |closure: &Expr| {
            let (apply, value) = (
                relocate(quote!(#private::apply), closure.span()),
                relocate(&value, closure.span()),
            );
            quote!(#apply(#value, #closure))
        };
        let ttl =
            self.options.value("ttl")?.filter(|ttl| matches!(ttl, Expr::Closure(_))).map(apply);
        let store = ttl.map(|ttl| quote!(#private::Verdict::StoreFor(#private::duration(#ttl))));
        let Some(wanted) = self.options.value("store_if")?.map(apply) else { return Ok(store) };
        let store = store.unwrap_or_else(|| quote!(#private::Verdict::Store));
        Ok(Some(quote!(if #wanted { #store } else { #private::Verdict::Skip })))
    }

    /// A closure from a reference to the value to its `Verdict`.
    pub(crate) fn verdict_closure(&self) -> Result<TokenStream> {
        let (private, value) = (&self.private, local("value"));
        Ok(self.verdict()?.map_or_else(
            || quote!(|_| #private::Verdict::Store),
            |verdict| quote!(|#value| #verdict),
        ))
    }

    fn falls_back(&self) -> bool {
        ["stale_if_error", "refresh_after"].iter().any(|name| self.options.get(name).is_some())
    }

    /// The closure for `stale_when`, if a failure may be answered with a cached value. Only then is the
    /// body's error held across an await.
    pub(crate) fn is_passing(&self) -> Result<Option<TokenStream>> {
        let stale_when = self.options.value("stale_when")?;
        Ok(self
            .falls_back()
            .then(|| stale_when.map_or_else(|| quote!(|_| true), ToTokens::to_token_stream)))
    }

    /// The body, pinned. `afterwards` is the code that looks at its value.
    pub(crate) fn body(
        &self,
        function: &Function,
        afterwards: impl ToTokens,
    ) -> Result<TokenStream> {
        let (private, is_passing) = (&self.private, self.is_passing()?);
        let body = function.body(private, function.capture_for(quote!(#afterwards #is_passing)));
        Ok(quote!(#private::pin!(#body)))
    }
}

/// A plain function's body runs on its caller's thread, and nowhere else.
fn refuse_on_plain(options: &Options, function: &Function) -> Result<()> {
    let refusal = match (
        options.flag("background")?,
        options.get("soft_timeout"),
        options.get("cron"),
    ) {
        _ if function.kind == Kind::Async => return Ok(()),
        (Some(background), ..) => (
            background,
            "`refresh_after` alone lets one caller reload while the others get the cached value",
        ),
        (_, Some(timeout), _) => (timeout, "`refresh_after` reloads an entry before it expires"),
        (.., Some(cron)) => (cron, "`CacheService::schedule` can call it on a schedule"),
        _ => return Ok(()),
    };
    let (setting, instead) = refusal;
    Err(setting.error(format!(
        "`{}` runs the body in a task, so it needs an `async fn`; write that, or remove it: {instead}",
        setting.name
    )))
}

/// The `&'static Site` that counts under `template`, or else under the function's name.
pub(crate) fn site(
    private: &TokenStream,
    function: &Function,
    template: Option<&LitStr>,
) -> TokenStream {
    let name = format!("::{}", function.item.sig.ident);
    let label = template.map_or_else(
        || quote!(::core::concat!(::core::module_path!(), #name)),
        ToTokens::to_token_stream,
    );
    quote!({
        static SITE: #private::Site = #private::Site::new(#label);
        &SITE
    })
}

fn is_never(ttl: &Expr) -> bool {
    matches!(ttl, Expr::Path(path) if path.path.is_ident("never"))
        || options::text(ttl).is_some_and(|text| text.value() == "never")
}

fn fraction(value: &Expr) -> Result<TokenStream> {
    let text = value.to_token_stream().to_string().replace(' ', "");
    match text.parse::<f64>() {
        Ok(fraction) if (0.0..=1.0).contains(&fraction) => Ok(fraction.to_token_stream()),
        Err(_) if !matches!(value, Expr::Lit(_)) => Ok(value.to_token_stream()),
        _ => Err(Error::new_spanned(
            value,
            "`jitter` is a fraction of the TTL from 0 to 1, as in `jitter = 0.1`",
        )),
    }
}
