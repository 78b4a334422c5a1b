//! Warning of slips in the names that methods are given, which no compiler has seen.

use std::collections::HashSet;
use std::sync::{LazyLock, Mutex};

use cachekit_syntax::slip::{self, Role, Slip};

use crate::sync::lock_registry;

/// A name may hold a user's text, which must not be able to fill the log.
const MOST_WARNINGS: usize = 32;

static WARNED: LazyLock<Mutex<HashSet<(Role, Slip, String)>>> = LazyLock::new(Mutex::default);

#[inline]
pub(crate) fn warn_of_slip(name: &str, role: Role) {
    if let Some(slip) = slip::in_name(name, role) {
        warn(name, role, slip);
    }
}

/// Keys can be personal, so it shows only the word before the first colon, and what looks like a slip.
#[cold]
fn warn(name: &str, role: Role, slip: Slip) {
    let is_word =
        |it: &&str| it.len() <= 32 && it.chars().all(|c| c.is_alphabetic() || "_-".contains(c));
    let start = name.split_once(':').map(|it| it.0).filter(is_word).unwrap_or_default().to_owned();
    let mut warned = lock_registry(&WARNED);
    let is_new = warned.len() < MOST_WARNINGS && warned.insert((role, slip.clone(), start.clone()));
    drop(warned);
    if is_new {
        tracing::warn!(
            target: "cachekit::names", starts_with = start,
            "in a name given to a method, {slip}, or turn this log target off if you mean it"
        );
    }
}
