//! What users write for cachekit to read: templates, durations and schedules.
//!
//! The attributes, the library and the command all read them here, and so agree on what is right. This is
//! not public API: it changes with cachekit, in any release.

#![cfg_attr(
    not(test),
    warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)
)]

pub mod duration;
#[cfg(feature = "cron")]
pub mod schedule;
pub mod slip;
pub mod template;

/// The candidate that `name` is most likely a slip for, if any is near. Candidates are in lower case.
pub fn closest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let lowered = name.to_lowercase();
    let distances = candidates
        .into_iter()
        .map(|candidate| (strsim::damerau_levenshtein(&lowered, candidate), candidate));
    distances
        .filter(|&(distance, _)| distance <= name.len().div_ceil(3))
        .min()
        .map(|(_, candidate)| candidate)
}

/// Whether it has only digits, and at least one.
pub fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
