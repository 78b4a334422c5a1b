//! A change as one step, for a server that can run it so.
//!
//! These types cannot be named outside the crate, so only built-in stores can implement
//! [`Store::commit`](super::Store::commit). On the others the same steps are taken one by one.

#![allow(missing_debug_implementations, unreachable_pub)]
#![cfg_attr(not(feature = "redis"), allow(dead_code))]

use super::Write;
use crate::eviction::Mark;

/// In this order, and with no other client's call in between:
///
/// 1. Add any `marks` to the journal, if there is one. Delete anything else that is under its key.
/// 2. Apply `writes`.
/// 3. If any of them held, publish `messages` on the store's own backplane.
pub struct Commit<'a> {
    pub(crate) journal: &'a str,
    pub(crate) marks: &'a [Mark],
    pub(crate) writes: &'a [Write],
    pub(crate) channel: &'a str,
    pub(crate) messages: &'a [String],
}

pub struct Committed {
    pub(crate) applied: Vec<bool>,
    /// False if the server refused a message.
    pub(crate) published: bool,
    /// If there were no marks, the start of what is under the journal's key, as far as a header goes.
    pub(crate) header: Vec<u8>,
}

/// An argument that only this crate can make or name.
pub struct Sealed(pub(crate) ());
