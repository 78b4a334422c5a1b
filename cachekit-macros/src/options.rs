//! What stands between an attribute's parentheses. One parser serves all, with an allow-list each.

use cachekit_syntax::closest;
use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{Error, Expr, ExprLit, Ident, Lit, LitStr, Result, Token};

use crate::arguments::Arguments;
use crate::tokens::{borrowed, flatten, is_punct, local, relocate};

/// One option. A bare template has the name `key`.
pub(crate) struct Setting {
    pub(crate) name: Ident,
    value: Option<Expr>,
}

impl Parse for Setting {
    fn parse(input: ParseStream) -> Result<Self> {
        if input.peek(LitStr) {
            let template: LitStr = input.parse()?;
            let name = Ident::new("key", template.span());
            return Ok(Self {
                name,
                value: Some(Expr::Lit(ExprLit { attrs: Vec::new(), lit: Lit::Str(template) })),
            });
        }
        let wrong = |error: Error| {
            Error::new(
                error.span(),
                "expected a template in quotes, or an option such as `ttl = 60`",
            )
        };
        let name = Ident::parse_any(input).map_err(wrong)?;
        if input.is_empty() || input.peek(Token![,]) {
            return Ok(Self { name, value: None });
        }
        if name == "skip" && input.peek(syn::token::Paren) {
            let inside;
            syn::parenthesized!(inside in input);
            let names = Punctuated::<Expr, Token![,]>::parse_terminated(&inside)?;
            return Ok(Self { name, value: Some(syn::parse_quote!([#names])) });
        }
        if input.parse::<Option<Token![=]>>()?.is_none() {
            return Err(Error::new(
                name.span(),
                format!("write `{name} = VALUE`, or put a template in quotes"),
            ));
        }
        Ok(Self { name, value: Some(ungroup(input.parse()?)) })
    }
}

/// Sees through the group around a `macro_rules!` fragment.
fn ungroup(expr: Expr) -> Expr {
    match expr {
        Expr::Group(group) => ungroup(*group.expr),
        Expr::Paren(inner) => ungroup(*inner.expr),
        expr => expr,
    }
}

impl Setting {
    pub(crate) fn error(&self, message: impl std::fmt::Display) -> Error {
        Error::new(self.name.span(), message)
    }

    pub(crate) fn value(&self) -> Result<&Expr> {
        self.value
            .as_ref()
            .ok_or_else(|| self.error(format!("`{0}` needs a value: write `{0} = ..`", self.name)))
    }

    pub(crate) fn is_on(&self) -> Result<bool> {
        match &self.value {
            None => Ok(true),
            Some(Expr::Lit(ExprLit { lit: Lit::Bool(on), .. })) => Ok(on.value),
            Some(value) => Err(Error::new_spanned(
                value,
                format!("`{0}` takes no value: write just `{0}`", self.name),
            )),
        }
    }

    /// The elements of a list, or the one value.
    pub(crate) fn values(&self) -> Result<Vec<Expr>> {
        Ok(match self.value()? {
            Expr::Array(list) => list.elems.iter().cloned().map(ungroup).collect(),
            value => vec![value.clone()],
        })
    }

    pub(crate) fn texts(&self) -> Result<Vec<LitStr>> {
        let wrong = |value: &Expr| {
            Error::new_spanned(value, format!("`{}` takes text in quotes", self.name))
        };
        self.values()?
            .iter()
            .map(|value| text(value).cloned().ok_or_else(|| wrong(value)))
            .collect()
    }
}

pub(crate) fn text(value: &Expr) -> Option<&LitStr> {
    match value {
        Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => Some(text),
        _ => None,
    }
}

pub(crate) struct Options {
    pub(crate) settings: Vec<Setting>,
    /// The path of cachekit.
    pub(crate) root: TokenStream,
}

/// The options that one attribute takes, besides `crate`.
pub(crate) struct Allowed<'a> {
    pub(crate) attribute: &'a str,
    pub(crate) once: &'a [&'a str],
    pub(crate) repeatedly: &'a [&'a str],
}

pub(crate) fn settings(tokens: TokenStream) -> Result<Punctuated<Setting, Token![,]>> {
    Punctuated::parse_terminated.parse2(crate::tokens::keep_precedence(tokens))
}

impl Options {
    pub(crate) fn parse(tokens: TokenStream, allowed: &Allowed<'_>) -> Result<Self> {
        let mut options = Self { settings: Vec::new(), root: quote!(::cachekit) };
        for setting in settings(tokens)? {
            let name = setting.name.to_string();
            if name == "crate" {
                options.root = root(setting.value()?)?;
            } else if !allowed.once.iter().chain(allowed.repeatedly).any(|known| *known == name) {
                return Err(setting.error(allowed.refusal(&name)));
            }
            if options.get(&name).is_some() && !allowed.repeatedly.contains(&name.as_str()) {
                let what = if name == "key" { "the key".to_owned() } else { format!("`{name}`") };
                return Err(setting.error(format!("{what} is given twice; remove one")));
            }
            options.settings.push(setting);
        }
        Ok(options)
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Setting> {
        self.settings.iter().find(|setting| setting.name == name)
    }

    pub(crate) fn value(&self, name: &str) -> Result<Option<&Expr>> {
        self.get(name).map(Setting::value).transpose()
    }

    /// The flag, if it is on.
    pub(crate) fn flag(&self, name: &str) -> Result<Option<&Setting>> {
        let Some(setting) = self.get(name) else { return Ok(None) };
        Ok(setting.is_on()?.then_some(setting))
    }

    /// The arguments in `skip`.
    pub(crate) fn skipped(&self) -> Result<Vec<Ident>> {
        const FIX: &str = "`skip` takes the names of arguments, as in `skip(client, span)`";
        let Some(skip) = self.get("skip") else { return Ok(Vec::new()) };
        let name = |value: Expr| match &value {
            Expr::Path(path) if path.path.get_ident().is_some() => {
                Ok(path.path.segments[0].ident.clone())
            }
            _ => Err(Error::new_spanned(value, FIX)),
        };
        skip.values().map_err(|_| skip.error(FIX))?.into_iter().map(name).collect()
    }

    pub(crate) fn skips(&self, argument: &str) -> bool {
        self.skipped().is_ok_and(|names| names.iter().any(|name| name.unraw() == argument))
    }

    /// The arguments that make the key where there is no template.
    pub(crate) fn unskipped<'a>(&self, arguments: &'a Arguments) -> Vec<&'a Ident> {
        let mut names = arguments.bindings();
        names.retain(|name| !self.skips(&name.unraw().to_string()));
        names
    }

    /// Whether a value may await or return, as a macro can unseen. It then cannot go into a closure.
    pub(crate) fn may_leave_the_function(&self) -> bool {
        let values = self.settings.iter().filter_map(|setting| setting.value.as_ref());
        values.filter(|value| !matches!(value, Expr::Closure(_))).any(|value| {
            let tokens = flatten(value);
            tokens.iter().enumerate().any(|(at, token)| match token {
                TokenTree::Ident(word) => {
                    word == "await" || word == "return" || is_punct(tokens.get(at + 1), '!')
                }
                token => is_punct(Some(token), '?'),
            })
        })
    }

    /// The module that expansions call into.
    pub(crate) fn private(&self) -> TokenStream {
        let root = &self.root;
        quote!(#root::__private)
    }

    pub(crate) fn when(&self) -> Result<TokenStream> {
        Ok(self.value("when")?.map_or_else(|| quote!(true), ToTokens::to_token_stream))
    }

    /// Statements that bind `target` to the service to use.
    pub(crate) fn bind_target(&self) -> Result<TokenStream> {
        let (root, private, target) = (&self.root, self.private(), local("target"));
        Ok(match self.value("cache")? {
            None => quote!(let #target = #private::Target::Global;),
            Some(name) if text(name).is_some() => {
                quote!(let #target = #private::Target::Named(#name);)
            }
            Some(service) => {
                let given = quote!({
                    use #private::NotAGroup as _;
                    #private::Given(#target).service(#target)
                });
                let (given, service) = (relocate(given, service.span()), borrowed(service));
                quote! {
                    let #target = #service;
                    let #target: &#root::CacheService = #given;
                    let #target = #private::target(#target);
                }
            }
        })
    }
}

pub(crate) fn root(value: &Expr) -> Result<TokenStream> {
    match value {
        Expr::Path(path) => Ok(path.to_token_stream()),
        _ => match text(value) {
            Some(path) => Ok(path.parse::<syn::Path>()?.to_token_stream()),
            None => Err(Error::new_spanned(
                value,
                "`crate` takes a path, as in `crate = my_facade::cachekit`",
            )),
        },
    }
}

/// What other libraries call our options.
const SYNONYMS: [(&str, &str); 17] = [
    ("ignore", "skip"),
    ("skip_all", "skip"),
    ("size", "max_entries"),
    ("max_size", "max_entries"),
    ("max_capacity", "max_entries"),
    ("time_to_idle", "idle"),
    ("weigher", "weight"),
    ("eviction_listener", "on_remove"),
    ("condition", "when"),
    ("unless", "store_if"),
    ("time", "ttl"),
    ("expire", "ttl"),
    ("expires", "ttl"),
    ("name", "cache"),
    ("all_entries", "all"),
    ("allEntries", "all"),
    ("beforeInvocation", "before"),
];

impl Allowed<'_> {
    fn refusal(&self, name: &str) -> String {
        let known: Vec<_> =
            self.once.iter().chain(self.repeatedly).copied().chain(["crate"]).collect();
        let synonym =
            SYNONYMS.iter().find(|(theirs, ours)| *theirs == name && known.contains(ours));
        let start = format!("`#[{}]` has no option `{name}`", self.attribute);
        match synonym.map(|(_, ours)| *ours).or_else(|| closest(name, known.iter().copied())) {
            Some(meant) => format!("{start}; did you mean `{meant}`?"),
            None => format!("{start}; it takes {}", known.join(", ")),
        }
    }
}

pub(crate) fn attribute_error(message: &str) -> Error {
    Error::new(Span::call_site(), message)
}
