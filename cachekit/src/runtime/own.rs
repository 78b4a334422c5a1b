//! Runtimes of our own, each on one thread, which start when first needed and never end.
//!
//! What [`block_on`](super::block_on) runs may spawn tasks, and those may call plain functions, which
//! block. So they get one runtime, and the stores' connections another that runs no user's function.
//! A task that calls `block_on` holds up its runtime's timers, so that call gets the next runtime.

use std::cell::Cell;
use std::sync::OnceLock;

use tokio::runtime::{Builder, Handle};

const LEVELS: usize = 8;

static TASKS: [OnceLock<Option<Handle>>; LEVELS] = [const { OnceLock::new() }; LEVELS];
static IO: OnceLock<Option<Handle>> = OnceLock::new();

thread_local! {
    static IS_IO_THREAD: Cell<bool> = const { Cell::new(false) };
    /// Which of `TASKS` serves this thread's `block_on`.
    static LEVEL: Cell<usize> = const { Cell::new(0) };
}

/// `None` if the system has no thread or file descriptor to spare.
pub(super) fn tasks() -> Option<&'static Handle> {
    let (level, next) = (LEVEL.get(), (LEVEL.get() + 1) % LEVELS);
    TASKS[level].get_or_init(|| start("cachekit-tasks", move || LEVEL.set(next))).as_ref()
}

pub(crate) fn io() -> Option<&'static Handle> {
    IO.get_or_init(|| start("cachekit-io", || IS_IO_THREAD.set(true))).as_ref()
}

/// Whether this is inside `block_on`, or in a task that was spawned there.
pub(crate) fn is_in_block_on() -> bool {
    let mut ours = TASKS.iter().filter_map(|runtime| runtime.get()?.as_ref());
    Handle::try_current().is_ok_and(|current| ours.any(|ours| ours.id() == current.id()))
}

/// A user's destructor or `Store` may run there, and must not wait for it.
pub(crate) fn is_io_thread() -> bool {
    IS_IO_THREAD.get()
}

fn start(name: &str, prepare: impl FnOnce() + Send + 'static) -> Option<Handle> {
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
