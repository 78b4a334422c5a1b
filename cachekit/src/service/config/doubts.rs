//! Settings that are accepted, and were probably meant otherwise.

use cachekit_syntax::closest;
use cachekit_syntax::duration::{self, Span};

use super::settings::SETTINGS;
use super::{PREFIX, variable_of};

/// How the value of the setting `name` is read and how to make that plain. `text` is not in quotes.
pub(super) fn about_value(name: &str, text: &str) -> Option<String> {
    match name {
        "store_timeout" | "heartbeat_interval" => duration::doubt(text, Span::Moment),
        "max_wait" | "shutdown_timeout" | "evict_again_after" => duration::doubt(text, Span::Wait),
        "ttl" | "local_ttl" | "outage_ttl" => duration::doubt(text, Span::Lifetime),
        "max_bytes" if text.parse().is_ok_and(|bytes: u64| bytes <= 16_384) => Some(format!(
            "is read as bytes; write \"{text} MiB\", or \"{text} bytes\" if you mean it"
        )),
        "verify" if text == "1" => {
            Some("is read as every hit; write \"1%\", or \"100%\" if you mean it".into())
        }
        "namespace" => leftover(text),
        // A password can hold anything but white space.
        "url" | "backplane_url" => leftover(text.rsplit('@').next()?),
        _ => None,
    }
}

/// What a shell or the reader of a file would have taken out of a text.
fn leftover(text: &str) -> Option<String> {
    let has_comment = text
        .split_whitespace()
        .skip(1)
        .any(|word| word.starts_with(['#', ';']) || word.starts_with("//"));
    let is_variable =
        |rest: &str| rest.starts_with(|it: char| "{(".contains(it) || it.is_ascii_alphabetic());
    let is_of_windows = text.ends_with('%') && text.matches('%').count() == 2;
    let what = match text {
        _ if has_comment => "a comment",
        _ if text.split('$').skip(1).any(is_variable) || is_of_windows || text.contains("{{") => {
            "a variable that nothing has expanded"
        }
        _ if text.starts_with(['"', '\'']) || text.ends_with(['"', '\'']) => "a quote",
        _ if text.ends_with([',', ';']) => "punctuation at its end",
        _ => return None,
    };
    Some(format!(
        "has {what}, and is read with that; remove it, or put the value in quotes if you mean it"
    ))
}

/// For a variable that looks like one of ours, and is not.
pub(super) fn about_variable(variable: &str) -> Option<String> {
    let lowered = variable.to_lowercase();
    let name = ["cache_", "cachekit_"].iter().find_map(|prefix| lowered.strip_prefix(prefix))?;
    // Windows finds a variable in any case.
    let is_read =
        |ours: String| ours == variable || cfg!(windows) && ours.eq_ignore_ascii_case(variable);
    let names = || SETTINGS.iter().map(|setting| setting.name);
    if names().map(variable_of).any(is_read) {
        return None;
    }
    let shared_words = |known: &&str| {
        known.split('_').filter(|word| name.split('_').any(|it| it == *word)).count()
    };
    let by_words = || {
        names()
            .filter(|it| shared_words(it) > 0)
            .max_by_key(|it| (shared_words(it), usize::MAX - it.len()))
    };
    let nearest = closest(name, names()).or_else(by_words).map(variable_of);
    let fix = match nearest {
        Some(nearest) => format!("the nearest is {nearest}"),
        None => format!(
            "after {PREFIX} comes one of {}",
            Vec::from_iter(names()).join(", ").to_uppercase()
        ),
    };
    Some(format!("{variable:?} is no setting of cachekit, and is ignored; {fix}"))
}
