//! Durations in options: seconds, text, or an expression.

use std::time::Duration;

use proc_macro2::TokenStream;
use quote::quote;
use syn::spanned::Spanned;
use syn::{Error, Expr, Lit, Result, UnOp};

use crate::tokens::relocate;

const ACCEPTED: &str = "write whole seconds, as in `60`, or text, as in \"500ms\" or \"1h30m\"";

/// The duration, if it is written as a literal.
pub(crate) fn literal(option: &str, value: &Expr) -> Result<Option<Duration>> {
    let wrong = |message: String| Error::new_spanned(value, message);
    let duration = match value {
        Expr::Lit(literal) => match &literal.lit {
            Lit::Int(seconds)
                if seconds.suffix().is_empty() || seconds.suffix().starts_with(['u', 'i']) =>
            {
                Duration::from_secs(seconds.base10_parse().unwrap_or(u64::MAX))
            }
            Lit::Int(unquoted) => {
                return Err(wrong(format!(
                    "put the duration in quotes: `{option} = \"{unquoted}\"`"
                )));
            }
            Lit::Str(text) => cachekit_syntax::duration::parse(text.value().trim())
                .map_err(|accepted| wrong(format!("`{option}` takes {accepted}")))?,
            _ => return Err(wrong(format!("this is not a duration; {ACCEPTED}"))),
        },
        Expr::Unary(unary) if matches!((&unary.op, &*unary.expr), (UnOp::Neg(_), Expr::Lit(_))) => {
            return Err(wrong(format!("a duration cannot be negative; {}", fix_for_zero(option))));
        }
        _ => return Ok(None),
    };
    if duration.is_zero() {
        return Err(wrong(format!("`{option}` cannot be 0; {}", fix_for_zero(option))));
    }
    Ok(Some(duration))
}

fn fix_for_zero(option: &str) -> &'static str {
    match option {
        "ttl" => "for no expiry write `ttl = never`",
        "none_ttl" => "to leave `None` uncached write `cache_none = false`",
        "error_ttl" => "to share an error with the waiters only, write `error_ttl = |_| 0`",
        _ => "to switch it off, leave it out",
    }
}

/// An expression of type `Duration`.
pub(crate) fn expression(private: &TokenStream, option: &str, value: &Expr) -> Result<TokenStream> {
    Ok(match literal(option, value)? {
        Some(duration) => {
            let (seconds, nanoseconds) = (duration.as_secs(), duration.subsec_nanos());
            quote!(#private::Duration::new(#seconds, #nanoseconds))
        }
        None => {
            let convert = relocate(quote!(#private::duration), value.span());
            quote!(#convert(#value))
        }
    })
}
