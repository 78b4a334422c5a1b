//! What can be told of a type from how it is written.

use proc_macro2::TokenTree;
use syn::{GenericArgument, PathArguments, Type};

use crate::arguments::bare;
use crate::tokens::{flatten, is_punct};

/// The last name in a type's path.
pub(crate) fn name(ty: &Type) -> Option<String> {
    let Type::Path(path) = bare(ty) else { return None };
    Some(path.path.segments.last()?.ident.to_string())
}

pub(crate) fn arguments(ty: &Type) -> Vec<&Type> {
    let Type::Path(path) = bare(ty) else { return Vec::new() };
    let Some(PathArguments::AngleBracketed(generics)) =
        path.path.segments.last().map(|last| &last.arguments)
    else {
        return Vec::new();
    };
    let types = generics.args.iter();
    types
        .filter_map(
            |argument| if let GenericArgument::Type(ty) = argument { Some(ty) } else { None },
        )
        .collect()
}

/// Without the wrappers whose entries read as each other's.
pub(crate) fn unwrapped(ty: &Type) -> &Type {
    let is_wrapper = |name: String| {
        name.ends_with("Result") || ["Option", "Arc", "Box", "Cow"].contains(&&*name)
    };
    match arguments(ty).first() {
        Some(inner) if name(ty).is_some_and(is_wrapper) => unwrapped(inner),
        _ => bare(ty),
    }
}

/// `None` if it may be a type parameter, or an alias of a `Result`.
pub(crate) fn type_name(ty: &Type) -> Option<String> {
    let list = |types: &mut dyn Iterator<Item = &Type>| {
        Some(types.map(|ty| type_name(unwrapped(ty))).collect::<Option<Vec<_>>>()?.join(", "))
    };
    match ty {
        Type::Slice(slice) => Some(format!("Vec<{}>", type_name(unwrapped(&slice.elem))?)),
        Type::Tuple(tuple) => Some(format!("({})", list(&mut tuple.elems.iter())?)),
        Type::Path(path) => {
            let is_open = |segment: &syn::PathSegment| {
                segment.ident == "Self" || segment.ident.to_string().len() == 1
            };
            let name = name(ty).filter(|name| !name.ends_with("Result"))?;
            if path.qself.is_some() || path.path.segments.iter().any(is_open) {
                return None;
            }
            Some(match (&*name, list(&mut arguments(ty).into_iter())?) {
                ("str", _) => "String".to_owned(),
                (_, inside) if inside.is_empty() => name,
                (_, inside) => format!("{name}<{inside}>"),
            })
        }
        _ => None,
    }
}

/// A `&str` or a slice in the value, which nothing could be decoded into.
pub(crate) fn borrowed_text(ty: &Type) -> Option<&Type> {
    match bare(ty) {
        Type::Reference(reference) => {
            let is_text = matches!(bare(&reference.elem), Type::Slice(_))
                || name(&reference.elem).as_deref() == Some("str");
            is_text.then_some(ty)
        }
        Type::Tuple(tuple) => tuple.elems.iter().find_map(borrowed_text),
        _ => match name(ty)?.as_str() {
            "Result" | "Option" | "Vec" => borrowed_text(arguments(ty).first()?),
            "HashMap" | "BTreeMap" => borrowed_text(arguments(ty).get(1)?),
            _ => None,
        },
    }
}

/// Whether it is plainly data, and no handle such as a pool.
pub(crate) fn is_written_as_a_value(ty: &Type) -> bool {
    const EXTRACTORS: [&str; 4] = ["Path", "Query", "Json", "Form"];
    const WRAPPERS: &str =
        "Option Vec Box Arc Cow Extension HashSet BTreeSet impl AsRef Into Borrow Send Sync";
    const VALUES: &str = "bool char str String u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize \
        f32 f64 Uuid Ulid Url Uri Path PathBuf IpAddr Decimal Date NaiveDate DateTime Utc OffsetDateTime \
        Timestamp";
    let is_in = |list: &str, name: &str| list.split(' ').any(|it| it == name);
    let tokens = flatten(ty);
    let names = tokens.iter().enumerate().filter_map(|(at, token)| {
        let is_lifetime = is_punct(at.checked_sub(1).map(|at| &tokens[at]), '\'');
        let is_module = is_punct(tokens.get(at + 1), ':');
        (matches!(token, TokenTree::Ident(_)) && !is_lifetime && !is_module)
            .then(|| token.to_string())
    });
    let names = Vec::from_iter(names.filter(|name| !is_in(WRAPPERS, name)));
    name(ty).is_some_and(|name| EXTRACTORS.contains(&&*name))
        || !names.is_empty() && names.iter().all(|name| is_in(VALUES, name) || name.ends_with("Id"))
}
