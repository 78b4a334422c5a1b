//! Work that starts when its owner is dropped, as `on_remove` does with an entry.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use tokio::runtime::{Handle, Id};
use tokio::sync::watch;

use super::{find, own};
use crate::task::Boxed;

type Work = Box<dyn FnOnce() -> Boxed<'static, ()> + Send + Sync>;

/// Those of one service that have not ended, by their numbers.
#[derive(Default)]
pub(crate) struct Cleanups {
    unended: watch::Sender<BTreeSet<u64>>,
    next: AtomicU64,
}

/// Dropping it spawns the work, which so runs under no lock, and whose panic harms nothing else.
pub(crate) struct Cleanup {
    job: Option<(Work, Unended)>,
    /// With `None`, or once that has shut down, it runs on one of ours.
    runtime: Option<Id>,
}

struct Unended(Arc<Cleanups>, u64);

impl Cleanups {
    pub(crate) fn add(self: &Arc<Self>, work: Work, runtime: Option<Id>) -> Cleanup {
        let number = self.next.fetch_add(1, SeqCst);
        self.unended.send_modify(|unended| _ = unended.insert(number));
        Cleanup { job: Some((work, Unended(self.clone(), number))), runtime }
    }

    /// How many there have been.
    pub(crate) fn count(&self) -> u64 {
        self.next.load(SeqCst)
    }

    pub(crate) fn have_ended(&self, count: u64) -> bool {
        self.unended.borrow().range(..count).next().is_none()
    }

    /// Waits for the first `count`.
    pub(crate) async fn ended(&self, count: u64) {
        let mut unended = self.unended.subscribe();
        drop(unended.wait_for(|unended| unended.range(..count).next().is_none()).await);
    }
}

impl Cleanup {
    pub(crate) fn is_among_first(&self, count: u64) -> bool {
        self.job.as_ref().is_some_and(|(_, unended)| unended.1 < count)
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        let Some(job) = self.job.take() else { return };
        let current = Handle::try_current().ok().filter(|it| Some(it.id()) == self.runtime);
        let other = || Some(Handle::clone(&*find(self.runtime?)?));
        let Some(runtime) = current.or_else(other).or_else(|| own::tasks().cloned()) else {
            return;
        };

        // A runtime that is shutting down drops the task unstarted, which passes the work on.
        let mut unstarted = Self { job: Some(job), runtime: None };
        runtime.spawn(async move {
            if let Some((work, _unended)) = Option::take(&mut unstarted.job) {
                work().await;
            }
        });
    }
}

impl Drop for Unended {
    fn drop(&mut self) {
        self.0.unended.send_modify(|unended| _ = unended.remove(&self.1));
    }
}
