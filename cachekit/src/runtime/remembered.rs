//! Remembering a runtime without keeping it.
//!
//! A `Handle` holds its runtime's file descriptors open, even after that has shut down. So the only
//! one that lasts belongs to an idle task of the runtime itself, which shutting down drops.

use std::cell::Cell;
use std::sync::{Arc, Mutex, Weak};

use tokio::runtime::{EnterGuard, Handle, Id};

use crate::sync::lock_registry;

static KNOWN: Mutex<Vec<(Id, Weak<Handle>)>> = Mutex::new(Vec::new());

thread_local! {
    /// Spares the lock while a thread stays with one runtime.
    static LAST: Cell<Option<Id>> = const { Cell::new(None) };
}

/// The runtime that this thread is in, which [`find`] then knows.
#[inline]
pub(crate) fn current() -> Option<Id> {
    let handle = Handle::try_current().ok()?;
    if LAST.replace(Some(handle.id())) != Some(handle.id()) {
        register(&handle);
    }
    Some(handle.id())
}

/// `None` if it has shut down, or if this thread is in it already.
#[inline]
pub(crate) fn find(id: Id) -> Option<Arc<Handle>> {
    if Handle::try_current().is_ok_and(|current| current.id() == id) {
        return None;
    }
    lock_registry(&KNOWN).iter().find(|(known, _)| *known == id)?.1.upgrade()
}

#[cold]
fn register(handle: &Handle) {
    let mut known = lock_registry(&KNOWN);
    known.retain(|(_, weak)| weak.strong_count() > 0);
    if known.iter().any(|(id, _)| *id == handle.id()) {
        return;
    }
    let kept = Arc::new(handle.clone());
    known.push((handle.id(), Arc::downgrade(&kept)));
    drop(known);

    handle.spawn(async move {
        let _kept = kept;
        std::future::pending::<()>().await;
    });
}

/// `None` on a thread that is ending, where entering would panic.
pub(crate) fn enter(runtime: &Handle) -> Option<EnterGuard<'_>> {
    (!is_ending()).then(|| runtime.enter())
}

/// Whether this thread is dropping its thread-locals, and has lost tokio's.
pub(crate) fn is_ending() -> bool {
    Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed())
}
