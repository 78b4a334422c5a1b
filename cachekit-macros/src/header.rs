//! Checks of literal HTTP header values.

use cachekit_syntax::{closest, is_number};

const WITH_SECONDS: [&str; 4] = ["max-age", "s-maxage", "stale-while-revalidate", "stale-if-error"];
const OTHERS: [&str; 9] = [
    "public",
    "private",
    "no-cache",
    "no-store",
    "no-transform",
    "must-revalidate",
    "proxy-revalidate",
    "must-understand",
    "immutable",
];

pub(crate) fn check_name(name: &str) -> Result<(), String> {
    if is_token(name) {
        Ok(())
    } else {
        Err(format!(
            "{name:?} is not a header name; list names one by one, as in [\"Accept\", \"Origin\"]"
        ))
    }
}

pub(crate) fn check_cache_control(text: &str) -> Result<(), String> {
    if text.contains(|c: char| !c.is_ascii() || c.is_ascii_control())
        || text.matches('"').count() % 2 == 1
    {
        return Err("a header value takes printable ASCII, with its quotes closed".into());
    }
    let mut quoted = false;
    let ends_directive = |character| {
        quoted ^= character == '"';
        character == ',' && !quoted
    };
    text.split(ends_directive).try_for_each(|directive| check_directive(directive.trim()))
}

fn check_directive(directive: &str) -> Result<(), String> {
    let (name, value) =
        directive.split_once('=').map_or((directive, None), |(name, value)| (name, Some(value)));
    if !is_token(name) || value.is_some_and(|value| !is_token(value) && !value.starts_with('"')) {
        return Err(format!(
            "{directive:?} is not a directive; separate them with commas, as in \"private, max-age=60\""
        ));
    }
    let name = name.to_ascii_lowercase();
    if WITH_SECONDS.contains(&name.as_str()) && !value.is_some_and(is_number) {
        return Err(format!("`{name}` takes whole seconds, as in `{name}=60`"));
    }
    match closest(&name, WITH_SECONDS.into_iter().chain(OTHERS)) {
        Some(meant) if meant != name => {
            Err(format!("`{name}` is not a directive; did you mean `{meant}`?"))
        }
        _ => Ok(()),
    }
}

fn is_token(text: &str) -> bool {
    !text.is_empty()
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c))
}
