//! Two runtimes of our own, each on one thread, which start when first needed and never end.
//!
//! What [`block_on`](super::block_on) runs may spawn tasks, and those may call plain functions, which
//! block. So they get one runtime, and the stores' connections another that runs no user's function.

use std::cell::Cell;
use std::sync::OnceLock;

use tokio::runtime::{Builder, Handle};

static TASKS: OnceLock<Option<Handle>> = OnceLock::new();
static IO: OnceLock<Option<Handle>> = OnceLock::new();

thread_local!(static IS_IO_THREAD: Cell<bool> = const { Cell::new(false) });

/// `None` if the system has no thread or file descriptor to spare.
pub(super) fn tasks() -> Option<&'static Handle> {
    TASKS.get_or_init(|| start("cachekit-tasks", || ())).as_ref()
}

pub(crate) fn io() -> Option<&'static Handle> {
    IO.get_or_init(|| start("cachekit-io", || IS_IO_THREAD.set(true))).as_ref()
}

/// Whether this is inside `block_on`, or in a task that was spawned there.
pub(crate) fn is_in_block_on() -> bool {
    let ours = TASKS.get().and_then(Option::as_ref);
    ours.zip(Handle::try_current().ok()).is_some_and(|(ours, current)| ours.id() == current.id())
}

/// A user's destructor or `Store` may run there, and must not wait for it.
pub(crate) fn is_io_thread() -> bool {
    IS_IO_THREAD.get()
}

fn start(name: &str, prepare: fn()) -> Option<Handle> {
    let (sender, started) = std::sync::mpsc::channel();
    // The runtime is built on its thread, since dropping one inside a task would panic.
    let run = move || match Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => {
            prepare();
            let _ = sender.send(Ok(runtime.handle().clone()));
            runtime.block_on(std::future::pending::<()>());
        }
        Err(error) => drop(sender.send(Err(error))),
    };
    let spawned = std::thread::Builder::new().name(name.into()).spawn(run);
    let handle = spawned.and_then(|_| started.recv().map_err(std::io::Error::other)?);
    handle
        .inspect_err(|error| tracing::warn!(target: "cachekit", %error, "cannot start {name}"))
        .ok()
}
