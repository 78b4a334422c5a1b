//! Making and searching tokens.

use proc_macro2::{Delimiter, Group, Ident, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::Expr;

/// A variable of the expansion's own, which the user's code cannot see or shadow.
pub(crate) fn local(name: &str) -> Ident {
    Ident::new(&format!("cachekit_{name}"), Span::mixed_site())
}

pub(crate) fn locals<const N: usize>(names: [&str; N]) -> [Ident; N] {
    names.map(local)
}

/// A span that shows errors at `location` and still counts as generated code for lints.
pub(crate) fn generated_at(location: Span) -> Span {
    Span::call_site().located_at(location)
}

/// Moves generated tokens to `location`, keeping what their names resolve to.
pub(crate) fn relocate(tokens: impl ToTokens, location: Span) -> TokenStream {
    let move_one = |mut token: TokenTree| {
        let span = token.span().located_at(location);
        if let TokenTree::Group(group) = &token {
            token = Group::new(group.delimiter(), relocate(group.stream(), location)).into();
        }
        token.set_span(span);
        token
    };
    tokens.into_token_stream().into_iter().map(move_one).collect()
}

pub(crate) fn borrowed(value: &Expr) -> TokenStream {
    quote!(&(#value))
}

pub(crate) fn flatten(tokens: impl ToTokens) -> Vec<TokenTree> {
    let open = |token| match token {
        TokenTree::Group(group) => flatten(group.stream()),
        token => vec![token],
    };
    tokens.into_token_stream().into_iter().flat_map(open).collect()
}

/// The identifiers in `tokens` that could be variables: all but those after a single dot, and
/// those that a format string captures.
pub(crate) fn variables(tokens: impl ToTokens) -> Vec<Ident> {
    let (mut found, mut dots) = (Vec::new(), 0);
    for token in flatten(tokens) {
        match &token {
            TokenTree::Ident(ident) if dots != 1 => found.push(ident.clone()),
            TokenTree::Literal(literal) => {
                let text = literal.to_string();
                let names =
                    text.split('{').skip(1).filter_map(|rest| rest.split(['}', ':']).next());
                let names = names.filter(|name| {
                    syn::parse_str::<Ident>(name).is_ok_and(|ident| ident == name)
                        && !name.contains('#')
                });
                found.extend(names.map(|name| Ident::new(name, literal.span())));
            }
            _ => {}
        }
        dots = if is_punct(Some(&token), '.') { dots + 1 } else { 0 };
    }
    found
}

pub(crate) fn is_punct(token: Option<&TokenTree>, character: char) -> bool {
    matches!(token, Some(TokenTree::Punct(punct)) if punct.as_char() == character)
}

/// The compiler ignores the invisible group around a `macro_rules!` expression once it has passed
/// through a procedural macro, so `$sum * 2` would change its meaning. This makes the group visible.
pub(crate) fn keep_precedence(tokens: TokenStream) -> TokenStream {
    let needs_parentheses = |tokens| match syn::parse2(tokens) {
        Ok(Expr::Unary(unary)) => !matches!(*unary.expr, Expr::Lit(_)),
        Ok(expr) => matches!(
            expr,
            Expr::Binary(_)
                | Expr::Cast(_)
                | Expr::Closure(_)
                | Expr::Range(_)
                | Expr::Reference(_)
        ),
        Err(_) => false,
    };
    let keep = |token| {
        let TokenTree::Group(group) = &token else { return token };
        let is_fragment = group.delimiter() == Delimiter::None && needs_parentheses(group.stream());
        let mut inner = Group::new(
            if is_fragment { Delimiter::Parenthesis } else { group.delimiter() },
            keep_precedence(group.stream()),
        );
        inner.set_span(if is_fragment { generated_at(group.span()) } else { group.span() });
        inner.into()
    };
    tokens.into_iter().map(keep).collect()
}

/// Replaces the value `self`, leaving `self::` paths, imports and inner functions alone.
pub(crate) fn replace_self(tokens: TokenStream, with: &Ident) -> TokenStream {
    let (mut tokens, mut replaced) = (tokens.into_iter().peekable(), TokenStream::new());
    while let Some(token) = tokens.next() {
        let before_name = matches!(tokens.peek(), Some(TokenTree::Ident(_)));
        let before_path =
            matches!(tokens.peek(), Some(TokenTree::Punct(punct)) if punct.as_char() == ':');
        match &token {
            TokenTree::Ident(ident) if ident == "self" && !before_path => {
                relocate(with, ident.span()).to_tokens(&mut replaced)
            }
            TokenTree::Ident(ident) if (ident == "fn" || ident == "use") && before_name => {
                ident.to_tokens(&mut replaced);
                for token in tokens.by_ref() {
                    token.to_tokens(&mut replaced);
                    let is_block = matches!(&token, TokenTree::Group(group) if group.delimiter() == Delimiter::Brace);
                    if is_block || is_punct(Some(&token), ';') {
                        break;
                    }
                }
            }
            TokenTree::Group(group) => {
                let mut inner = Group::new(group.delimiter(), replace_self(group.stream(), with));
                inner.set_span(group.span());
                inner.to_tokens(&mut replaced);
            }
            token => token.to_tokens(&mut replaced),
        }
    }
    replaced
}
