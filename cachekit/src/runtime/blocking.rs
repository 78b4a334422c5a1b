//! Waiting by blocking the thread.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread, ThreadId};
use std::time::Duration;

use tokio::runtime::Handle;

use super::own;
use crate::task::{Boxed, Step};

/// How often a future is polled on a thread whose scheduler holds wakes back until its task ends.
const POLL: Duration = Duration::from_millis(1);

thread_local!(static DEPTH: Cell<u32> = const { Cell::new(0) });

/// Runs `future` to its end on this thread, so that a program with no runtime can use the async API.
///
/// ```
/// #[cachekit::cacheable("square:{n}")]
/// fn square(n: u64) -> u64 {
///     n * n
/// }
///
/// # fn main() -> Result<(), cachekit::Error> {
/// let cache = cachekit::block_on(cachekit::CacheService::connect("memory://"))?;
/// cache.install();
/// square(7);
/// assert_eq!(cachekit::block_on(cache.get("square:7"))?, Some(49));
/// cachekit::block_on(cachekit::bypass(async { square(7) }));
/// # Ok(()) }
/// ```
///
/// The future can use tokio's timers and spawn tasks. Those run on a thread of cachekit's, and go on
/// after this returns. A service that is opened here talks to its store on another such thread, so
/// plain functions can wait for the store wherever they are called.
///
/// Call it on any thread outside a task, also in `spawn_blocking` and inside itself. In a task it
/// holds up that task's runtime, so whatever the future needs of that runtime never comes.
pub fn block_on<F: Future>(future: F) -> F::Output {
    block(own::tasks(), future)
}

/// What runs a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// It is a future, and waits by yielding.
    Task,
    /// It is a plain function, and waits by blocking. It never waits for a store.
    Thread,
    /// The same on a service whose store is on our own thread, for which it does wait.
    ThreadWithStore,
}

impl Driver {
    /// `work`, if there is any: for a task to await, or for a thread done at once.
    #[inline]
    pub(crate) fn take(self, work: Option<Boxed<'_, ()>>) -> Step<'_> {
        work.map_or(Step::DONE, |work| self.run(work))
    }

    pub(crate) fn run(self, work: Boxed<'_, ()>) -> Step<'_> {
        match self {
            Self::Task => return Step(Some(work)),
            // Model tests own their threads.
            #[cfg(test)]
            Self::Thread => shuttle::future::block_on(work),
            #[cfg(not(test))]
            Self::Thread => block(None, work),
            Self::ThreadWithStore => block(own::io(), work),
        }
        Step::DONE
    }
}

/// Where a future is being polled: on which thread, and inside how many calls of [`block`].
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Spot {
    thread: ThreadId,
    depth: u32,
}

impl Spot {
    pub(crate) fn here() -> Self {
        Self { thread: thread::current().id(), depth: DEPTH.get() }
    }

    /// Whether waiting here could keep a task from running that was last polled at `other`.
    pub(crate) fn holds_up(self, other: Option<Self>) -> bool {
        match other.filter(|other| other.thread == self.thread) {
            Some(other) => other.depth < self.depth,
            None => holds_up_tasks(),
        }
    }
}

/// Whether waiting here blocks a thread that has tasks to run.
pub(crate) fn holds_up_tasks() -> bool {
    DEPTH.get() > 0 && is_running_tasks()
}

struct Signal {
    thread: Thread,
    is_woken: AtomicBool,
}

impl Signal {
    fn new() -> Arc<Self> {
        Arc::new(Self { thread: thread::current(), is_woken: AtomicBool::new(false) })
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, SeqCst);
        self.thread.unpark();
    }
}

/// Unlike tokio's own `block_on`, it can be nested and never panics. The future's timers and tasks
/// are those of `runtime`.
pub(crate) fn block<F: Future>(runtime: Option<&Handle>, future: F) -> F::Output {
    let _in_runtime = runtime.and_then(super::enter);
    let _deeper = scopeguard::guard(DEPTH.replace(DEPTH.get() + 1), |depth| DEPTH.set(depth));
    // The budget of a task around this call would never be renewed.
    let mut future = pin!(tokio::task::coop::unconstrained(future));
    let (signal, mut is_in_a_task) = (Signal::new(), None);
    let waker = Waker::from(signal.clone());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        if *is_in_a_task.get_or_insert_with(is_running_tasks) {
            thread::park_timeout(POLL);
            continue;
        }
        while !signal.is_woken.swap(false, SeqCst) {
            thread::park();
        }
    }
}

/// Whether this thread is in the middle of a task, or of a current-thread runtime's `block_on`.
///
/// tokio does not say. But only there does `yield_now` leave its wake to a scheduler.
fn is_running_tasks() -> bool {
    let signal = Signal::new();
    let waker = Waker::from(signal.clone());
    let _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&waker));
    !signal.is_woken.load(SeqCst)
}
