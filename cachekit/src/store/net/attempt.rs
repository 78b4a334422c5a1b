//! Work that many callers need done once, such as dialling a server.
//!
//! It runs in a task, so that it succeeds even if it takes longer than any one caller's deadline.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::pause::Pause;
use crate::Error;
use crate::sync::lock_registry;
use crate::task::{Boxed, OwnedTask};

/// An attempt that has taken this long may have met a silent link, so the next caller starts
/// another. The old one goes on while anybody still waits for it.
const REPLACED_AFTER: Duration = Duration::from_secs(2);

type Work = Boxed<'static, Result<(), Error>>;

#[derive(Default)]
pub(crate) struct Attempts {
    latest: Mutex<Option<Arc<Attempt>>>,
    pause: Arc<Pause>,
}

pub(crate) struct Attempt {
    began: Instant,
    outcome: watch::Receiver<Option<Result<(), Error>>>,
    task: OwnedTask,
}

impl Attempts {
    /// The attempt under way, or a new one. Soon after a failure, it gives that failure instead.
    pub(crate) fn join(&self, start: impl FnOnce() -> Work) -> Result<Arc<Attempt>, Error> {
        self.pause.check()?;
        Ok(self.insist(start))
    }

    /// [`join`](Self::join), for a caller that backs off by itself.
    pub(crate) fn insist(&self, start: impl FnOnce() -> Work) -> Arc<Attempt> {
        let mut latest = lock_registry(&self.latest);
        latest.take_if(|attempt| !attempt.is_promising());
        latest.get_or_insert_with(|| Attempt::spawn(start(), self.pause.clone())).clone()
    }

    pub(crate) fn end_pause(&self) {
        self.pause.end();
    }
}

impl Attempt {
    fn spawn(work: Work, pause: Arc<Pause>) -> Arc<Self> {
        let (report, outcome) = watch::channel(None);
        let task = tokio::spawn(async move {
            let outcome = work.await;
            pause.note(&outcome);
            report.send_replace(Some(outcome));
        });
        Arc::new(Self { began: Instant::now(), outcome, task: task.into() })
    }

    fn is_promising(&self) -> bool {
        let has_ended = self.outcome.borrow().is_some() || self.task.is_finished();
        !has_ended && self.began.elapsed() < REPLACED_AFTER
    }

    pub(crate) async fn outcome(&self) -> Result<(), Error> {
        let mut outcome = self.outcome.clone();
        match outcome.wait_for(Option::is_some).await.as_deref() {
            Ok(Some(Ok(()))) => Ok(()),
            Ok(Some(Err(error))) => Err(error.duplicate()),
            _ => Err(Error::unavailable("the attempt to connect was cut short")),
        }
    }
}
