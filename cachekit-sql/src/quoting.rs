//! Putting names and values into SQL as text, whatever the session's settings.

use std::fmt::Display;

pub(crate) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub(crate) fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', r"\\").replace('\'', "''"))
}

/// A constant `oid[]`.
pub(crate) fn oids(oids: impl IntoIterator<Item: Display>) -> String {
    format!("'{{{}}}'::pg_catalog.oid[]", joined(oids, ","))
}

/// A constant `name[]`.
pub(crate) fn names(names: impl IntoIterator<Item: AsRef<str>>) -> String {
    let names = names.into_iter().map(|name| literal(name.as_ref()));
    format!("ARRAY[{}]::pg_catalog.name[]", joined(names, ", "))
}

pub(crate) fn joined(items: impl IntoIterator<Item: Display>, separator: &str) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(separator)
}
