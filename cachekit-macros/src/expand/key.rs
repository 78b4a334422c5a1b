//! ```text
//! match (&FIRST, &SECOND) {
//!     (first, second) => String::from(KEY.as_str()),
//! }
//! ```

use cachekit_syntax::is_number;
use cachekit_syntax::slip::{self, Role, Slip, Values};
use proc_macro2::{Ident, TokenStream};
use quote::quote;
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::{Error, Expr, LitStr, Result, Token};

use crate::key::{append, assemble, identifier, render};
use crate::options;
use crate::template::Template;
use crate::tokens::{borrowed, local};

/// A value after the template, under its name or its position.
struct Given {
    name: String,
    value: Expr,
}

pub(crate) fn expand(tokens: TokenStream) -> Result<TokenStream> {
    let (literal, mut given) = parse.parse2(tokens)?;
    let root = match given.iter().position(|given| given.name == "crate") {
        Some(position) => options::root(&given.remove(position).value)?,
        None => quote!(::cachekit),
    };
    let private = quote!(#root::__private);
    let template = Template::parse(&literal)?;
    let slips = slip::in_template(&template.written, Role::Pattern, Values::Any);
    // Whatever takes the name looks for the other slips, knowing what it is for.
    if let Some(slip) = slips.iter().find(|slip| matches!(slip, Slip::ForeignPlaceholder { .. })) {
        return Err(template.error(slip));
    }
    if let Some(unused) = given
        .iter()
        .find(|given| template.placeholders().all(|placeholder| placeholder.root != given.name))
    {
        return Err(Error::new_spanned(
            &unused.value,
            format!("this is not in the key; add `{{{}}}` to the template", unused.name),
        ));
    }

    let names: Vec<_> = (0..given.len()).map(|index| local(&format!("given_{index}"))).collect();
    let statements = render(&template, |placeholder| {
        let root = match given.iter().position(|given| given.name == placeholder.root) {
            Some(position) => names[position].clone(),
            None if is_number(&placeholder.root) => {
                return Err(template.error(format!(
                    "there is no argument {}; pass it after the template, or name a variable",
                    placeholder.root
                )));
            }
            None => identifier(&placeholder.root, literal.span()),
        };
        Ok(append(&private, root, placeholder, literal.span()))
    })?;
    let key = assemble(&private, &statements);
    let values = given.iter().map(|given| borrowed(&given.value));
    Ok(quote!(match (#(#values,)*) { (#(#names,)*) => #private::String::from(#key.as_str()) }))
}

fn parse(input: ParseStream) -> Result<(LitStr, Vec<Given>)> {
    let template = input.parse().map_err(|error| {
        Error::new(error.span(), "expected a template in quotes, as in `key!(\"user:{id}\")`")
    })?;
    let mut given = Vec::new();
    while !input.is_empty() {
        input.parse::<Token![,]>()?;
        if input.is_empty() {
            break;
        }
        let name =
            if input.peek(Ident::peek_any) && input.peek2(Token![=]) && !input.peek2(Token![==]) {
                let name = Ident::parse_any(input)?;
                input.parse::<Token![=]>()?;
                name.unraw().to_string()
            } else {
                given.len().to_string()
            };
        given.push(Given { name, value: input.parse()? });
    }
    Ok((template, given))
}
