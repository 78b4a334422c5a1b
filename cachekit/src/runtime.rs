//! Remembering a runtime without keeping it.
//!
//! A `Handle` holds its runtime's file descriptors open, even after that has shut down. So the only
//! one that lasts belongs to an idle task of the runtime itself, which shutting down drops.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, Weak};

use tokio::runtime::{EnterGuard, Handle, Id};

use crate::sync::lock_registry;

static KNOWN: Mutex<Vec<(Id, Weak<Handle>)>> = Mutex::new(Vec::new());

thread_local! {
    /// Spares the lock while a thread stays with one runtime.
    static LAST: RefCell<Option<(Id, Weak<Handle>)>> = const { RefCell::new(None) };
}

/// It never upgrades if there is no runtime here.
pub(crate) fn current() -> Weak<Handle> {
    let Ok(handle) = Handle::try_current() else { return Weak::new() };
    let id = handle.id();
    let remembered = LAST.try_with(|last| {
        let mut last = last.borrow_mut();
        last.take_if(|(known, weak)| *known != id || weak.strong_count() == 0);
        last.get_or_insert_with(|| (id, register(handle))).1.clone()
    });
    remembered.unwrap_or_default()
}

fn register(handle: Handle) -> Weak<Handle> {
    let mut known = lock_registry(&KNOWN);
    known.retain(|(_, weak)| weak.strong_count() > 0);
    if let Some((_, weak)) = known.iter().find(|(id, _)| *id == handle.id()) {
        return weak.clone();
    }
    let kept = Arc::new(handle.clone());
    let weak = Arc::downgrade(&kept);
    known.push((handle.id(), weak.clone()));
    drop(known);

    handle.spawn(async move {
        let _kept = kept;
        std::future::pending::<()>().await;
    });
    weak
}

/// `None` on a thread that is ending, where entering would panic.
pub(crate) fn enter(runtime: &Handle) -> Option<EnterGuard<'_>> {
    let is_ending = Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
    (!is_ending).then(|| runtime.enter())
}
