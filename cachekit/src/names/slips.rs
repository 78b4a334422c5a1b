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

/// Keys can be personal, so it shows only the first word.
#[cold]
fn warn(name: &str, role: Role, slip: Slip) {
    let is_in_word = |it: &char| it.is_alphabetic() || *it == '_';
    let start = String::from_iter(
        name.chars().skip_while(|it| !is_in_word(it)).take_while(is_in_word).take(32),
    );
    let mut warned = lock_registry(&WARNED);
    let is_new = warned.len() < MOST_WARNINGS && warned.insert((role, slip.clone(), start.clone()));
    drop(warned);
    if is_new {
        tracing::warn!(
            target: "cachekit::names",
            "in a name that starts with {start:?}, {slip}, or turn this log target off if you mean it"
        );
    }
}
