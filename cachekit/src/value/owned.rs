//! Dropping a user's value safely.
//!
//! The last reference may go on the janitor's thread, in another runtime, or among many others in
//! the middle of somebody else's call. Its destructor must work there, and harm nothing if it panics.

use std::mem::needs_drop;
use std::panic::{AssertUnwindSafe, catch_unwind};

use tokio::runtime::Handle;

/// A value that is dropped in the context of the runtime that it came from.
pub(super) struct Owned<T> {
    /// `None` only once it has been moved out.
    value: Option<T>,
    runtime: Option<Handle>,
}

impl<T> Owned<T> {
    pub(super) fn new(value: T) -> Self {
        let runtime = needs_drop::<T>().then(Handle::try_current).and_then(Result::ok);
        Self { value: Some(value), runtime }
    }

    #[inline]
    pub(super) fn get(&self) -> Option<&T> {
        self.value.as_ref()
    }

    pub(super) fn into_inner(mut self) -> Option<T> {
        self.value.take()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        let Some(value) = self.value.take() else { return };
        // Entering panics on a thread that is ending.
        let can_enter = |_: &&Handle| {
            !Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed())
        };
        let _context = self.runtime.as_ref().filter(can_enter).map(Handle::enter);
        // The panic hook has reported it.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(value)));
    }
}
