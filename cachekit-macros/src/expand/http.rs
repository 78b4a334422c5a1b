//! ```text
//! match async move { BODY }.await {
//!     Ok(json) => respond(CacheHeaders::new().etag(ETAG(&json.0)).., json),
//!     Err(error) => error.into_response(),
//! }
//! ```

use proc_macro2::TokenStream;
use quote::quote;
use syn::spanned::Spanned;
use syn::{Error, Expr, Result, parse_quote};

use crate::function::Function;
use crate::header;
use crate::options::{self, Allowed, Options};
use crate::tokens::{local, locals, relocate};

const ALLOWED: Allowed<'_> = Allowed {
    attribute: "http_cache",
    once: &["etag", "strong", "last_modified", "cache_control", "no_store", "vary"],
    repeatedly: &[],
};

pub(crate) fn expand(tokens: TokenStream, function: &mut Function) -> Result<()> {
    let options = Options::parse(tokens, &ALLOWED)?;
    if function.item.sig.asyncness.is_none() {
        return Err(Error::new(
            function.item.sig.fn_token.span,
            "this attribute needs a handler written as `async fn`",
        ));
    }
    let private = options.private();
    let [output, shape, value, error, headers] =
        locals(["output", "shape", "value", "error", "headers"]);
    let build = build_headers(&options, function)?;
    let body = function.body(&private, function.capture_for(&build));
    let respond =
        relocate(quote!(#private::http::respond(#headers, #value)), function.output.span());
    let pass_on = relocate(quote!(#private::http::pass_on(#error)), function.output.span());
    function.replace_body(quote! {
        use #private::{FallibleShape as _, PlainShape as _};
        let #output = #body.await;
        let #shape = (&#private::Returns::of(&#output)).shape();
        match #private::Shape::split(#shape, #output) {
            #private::Ok(#value) => { #build #respond }
            #private::Err(#error) => #pass_on,
        }
    });
    function.item.sig.output = parse_quote!(-> #private::http::Response);
    Ok(())
}

/// Statements that bind `headers`.
fn build_headers(options: &Options, function: &Function) -> Result<TokenStream> {
    let (root, private, headers) = (&options.root, options.private(), local("headers"));
    let mut chain = quote!(#root::http::CacheHeaders::new());
    if let Some(value) = options.value("cache_control")? {
        check_literal(value, header::check_cache_control)?;
        chain.extend(quote!(.cache_control(#value)));
    }
    for name in options.get("vary").map_or(Ok(Vec::new()), |vary| vary.values())? {
        check_literal(&name, header::check_name)?;
        chain.extend(quote!(.vary([#name])));
    }
    chain.extend(options.flag("no_store")?.map(|_| quote!(.no_store())));
    if let Some(strong) = options.flag("strong")? {
        options
            .get("etag")
            .ok_or_else(|| strong.error("`strong` describes an ETag: add `etag = |value| ..`"))?;
        chain.extend(quote!(.strong()));
    }
    let mut statements = quote!(let #headers = #chain;);
    let (value, json) = (local("value"), function.output.span());
    for (option, add) in [("etag", quote!(etag)), ("last_modified", quote!(last_modified))] {
        let Some(closure) = options.value(option)? else { continue };
        let content = relocate(quote!(#private::http::content(&#value)), json);
        let (add, apply) = (
            relocate(quote!(#private::http::#add), closure.span()),
            relocate(quote!(#private::apply), closure.span()),
        );
        statements.extend(quote!(let #headers = #add(#headers, #apply(#content, #closure));));
    }
    Ok(statements)
}

fn check_literal(value: &Expr, check: fn(&str) -> std::result::Result<(), String>) -> Result<()> {
    options::text(value)
        .map_or(Ok(()), |text| check(&text.value()))
        .map_err(|message| Error::new_spanned(value, message))
}
