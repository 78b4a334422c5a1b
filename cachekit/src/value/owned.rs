//! Dropping a user's value safely.
//!
//! The last reference may go on the janitor's thread, in another runtime, or among many others in
//! the middle of somebody else's call. Its destructor must work there, and harm nothing if it panics.

use std::mem::needs_drop;
use std::panic::{AssertUnwindSafe, catch_unwind};

use tokio::runtime::Id;

use crate::runtime;

/// A value that is dropped in the context of the runtime that it came from, while that still runs.
pub(super) struct Owned<T> {
    /// `None` only once it has been moved out.
    value: Option<T>,
    runtime: Option<Id>,
}

impl<T> Owned<T> {
    #[inline]
    pub(super) fn new(value: T) -> Self {
        let runtime = if needs_drop::<T>() { runtime::current() } else { None };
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
        let runtime = self.runtime.and_then(runtime::find);
        let _context = runtime.as_deref().and_then(runtime::enter);
        // The panic hook has reported it.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(value)));
    }
}
