//! A task that a node starts when it first has work for it, and that backs off while the work fails.

use std::sync::{Arc, Mutex, Weak};

use tokio::sync::Notify;

use super::Remote;
use crate::Error;
use crate::clock::Backoff;
use crate::sync::lock_registry;
use crate::task::{Boxed, OwnedTask};

/// One attempt at all that there is to do.
pub(super) type Work = for<'a> fn(&'a Arc<Remote>) -> Boxed<'a, Result<(), Error>>;

#[derive(Default)]
pub(super) struct Worker {
    task: Mutex<Option<OwnedTask>>,
    has_work: Arc<Notify>,
}

impl Worker {
    /// Starts the task if there is none, or if its runtime has ended.
    pub(super) fn wake(&self, remote: &Arc<Remote>, work: Work) {
        let mut task = lock_registry(&self.task);
        if task.as_ref().is_none_or(OwnedTask::is_finished) {
            let running = run(Arc::downgrade(remote), self.has_work.clone(), work);
            *task = Some(remote.spawn(running).into());
        }
        self.has_work.notify_one();
    }
}

async fn run(remote: Weak<Remote>, has_work: Arc<Notify>, work: Work) {
    let mut backoff = Backoff::default();
    while let Some(remote) = remote.upgrade() {
        let outcome = work(&remote).await;
        drop(remote);
        match outcome {
            Ok(()) => {
                backoff = Backoff::default();
                has_work.notified().await;
            }
            Err(error) => {
                tracing::debug!(target: "cachekit", %error, "recovery failed; trying again");
                backoff.pause().await;
            }
        }
    }
}
