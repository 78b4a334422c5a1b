//! The options that are closures over a user's types, with those types erased.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use tokio::runtime::Id;

use crate::task::Boxed;
use crate::value::Value;

/// Each gives nothing, or does nothing, for a value of another type.
type Weigh = dyn Fn(&Value) -> Option<usize> + Send + Sync;
type CleanUp = dyn Fn(Value) -> Boxed<'static, ()> + Send + Sync;

#[derive(Default)]
pub(crate) struct Hooks {
    pub(crate) weight: Option<Box<Weigh>>,
    /// With the runtime of the call, if it has one.
    pub(crate) on_remove: Option<(Arc<CleanUp>, Option<Id>)>,
    /// Set by `error_ttl`. It tells whether an error has the function's type.
    pub(crate) is_own_error: Option<fn(&Value) -> bool>,
    /// Its closure borrows the arguments, so it stays with the caller.
    pub(crate) has_reload_if: bool,
}

// `Options` holds them, and is both.
impl UnwindSafe for Hooks {}
impl RefUnwindSafe for Hooks {}

impl fmt::Debug for Hooks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hooks").finish_non_exhaustive()
    }
}
