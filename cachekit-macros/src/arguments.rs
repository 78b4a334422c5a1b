//! A function's arguments, as templates and options see them.

use std::iter::repeat;

use cachekit_syntax::{closest, is_number};
use proc_macro2::Ident;
use syn::ext::IdentExt;
use syn::{FnArg, Pat, Signature, Type};

pub(crate) struct Arguments {
    /// The signature's own `self` token, which a `macro_rules!` may have made.
    pub(crate) receiver: Option<Ident>,
    pub(crate) list: Vec<Argument>,
}

pub(crate) struct Argument {
    pub(crate) pattern: Pat,
    pub(crate) ty: Type,
    /// It has a `#[cfg]`, and so may not exist.
    pub(crate) is_conditional: bool,
}

impl Argument {
    /// The binding of the whole argument, if it has one.
    pub(crate) fn name(&self) -> Option<&syn::PatIdent> {
        match &self.pattern {
            Pat::Ident(binding) => Some(binding),
            _ => None,
        }
    }
}

impl Arguments {
    pub(crate) fn of(signature: &Signature) -> Self {
        let mut arguments = Self { receiver: None, list: Vec::new() };
        for input in &signature.inputs {
            match input {
                FnArg::Receiver(receiver) => {
                    arguments.receiver = Some(Ident::new("self", receiver.self_token.span))
                }
                FnArg::Typed(typed) => arguments.list.push(Argument {
                    pattern: (*typed.pat).clone(),
                    ty: bare(&typed.ty).clone(),
                    is_conditional: typed.attrs.iter().any(|it| it.path().is_ident("cfg")),
                }),
            }
        }
        arguments
    }

    /// Every variable that the arguments bind, without the receiver.
    pub(crate) fn bindings(&self) -> Vec<&Ident> {
        self.list.iter().flat_map(|argument| bindings(&argument.pattern)).collect()
    }

    pub(crate) fn bindings_with_arguments(&self) -> Vec<(&Ident, &Argument)> {
        self.list.iter().flat_map(|it| bindings(&it.pattern).into_iter().zip(repeat(it))).collect()
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Ident> {
        self.bindings().into_iter().chain(&self.receiver).find(|binding| binding.unraw() == name)
    }

    /// The variable that a placeholder's name or position stands for, or why there is none.
    pub(crate) fn resolve(&self, root: &str) -> Result<&Ident, String> {
        if !is_number(root) {
            return self.named(root).ok_or_else(|| self.unknown(root));
        }
        let Some(argument) = root.parse().ok().and_then(|index: usize| self.list.get(index)) else {
            return Err(match self.list.len() {
                0 => format!(
                    "there is no argument {root}: the function has none, and `self` is not counted"
                ),
                count => format!(
                    "there is no argument {root}: they count from 0, without `self`, so the last is `{{{}}}`",
                    count - 1
                ),
            });
        };
        argument.name().map(|binding| &binding.ident).ok_or_else(|| {
            match bindings(&argument.pattern).first() {
                Some(binding) => format!(
                    "argument {root} is a pattern; name one of its bindings, as in `{{{binding}}}`"
                ),
                None => format!("argument {root} has no name; give it one to use it in the key"),
            }
        })
    }

    fn unknown(&self, name: &str) -> String {
        let names: Vec<_> = self
            .bindings()
            .into_iter()
            .chain(&self.receiver)
            .map(|binding| binding.unraw().to_string())
            .collect();
        match closest(name, names.iter().map(String::as_str)) {
            Some(meant) => format!("there is no argument `{name}`; did you mean `{meant}`?"),
            None if names.is_empty() => {
                format!("there is no argument `{name}`: the function has none")
            }
            None => {
                format!("there is no argument `{name}`; the function has: {}", names.join(", "))
            }
        }
    }
}

/// Without parentheses, or the invisible group around a `macro_rules!` fragment.
pub(crate) fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(parenthesized) => bare(&parenthesized.elem),
        ty => ty,
    }
}

fn bindings(pattern: &Pat) -> Vec<&Ident> {
    match pattern {
        Pat::Ident(binding) => vec![&binding.ident],
        Pat::Paren(inner) => bindings(&inner.pat),
        Pat::Reference(inner) => bindings(&inner.pat),
        Pat::Type(inner) => bindings(&inner.pat),
        Pat::Or(cases) => cases.cases.first().map(bindings).unwrap_or_default(),
        Pat::Slice(slice) => slice.elems.iter().flat_map(bindings).collect(),
        Pat::Tuple(tuple) => tuple.elems.iter().flat_map(bindings).collect(),
        Pat::TupleStruct(tuple) => tuple.elems.iter().flat_map(bindings).collect(),
        Pat::Struct(fields) => {
            fields.fields.iter().flat_map(|field| bindings(&field.pat)).collect()
        }
        _ => Vec::new(),
    }
}
