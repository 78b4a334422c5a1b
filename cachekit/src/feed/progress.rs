//! What a follower and the callers of `catch_up` tell each other.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::Error;
use crate::stats::Lag;
use crate::sync::lock_registry;
use crate::task::OwnedTask;

/// How far behind its next poll a follower may be before it warns.
const TOLERATED_LAG: Duration = Duration::from_secs(5);

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Progress {
    /// Counts the calls of `catch_up`.
    pub(super) asked: AtomicU64,
    has_question: Notify,
    pub(crate) lag: Arc<Lag>,
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    tolerated_lag: Duration,
    warned_at: Mutex<Option<Instant>>,
}

/// How a poll went that began after this many calls of `catch_up`.
pub(super) struct Answer {
    pub(super) asked: u64,
    pub(super) outcome: Result<(), Error>,
}

impl Progress {
    pub(crate) fn new(lag: Arc<Lag>, poll_interval: Duration) -> Arc<Self> {
        Arc::new(Self {
            asked: AtomicU64::new(0),
            has_question: Notify::new(),
            lag,
            tolerated_lag: poll_interval + TOLERATED_LAG,
            warned_at: Mutex::default(),
        })
    }

    /// A `catch_up` cuts it short.
    pub(super) async fn pause_until(&self, time: Instant) {
        let _ = tokio::time::timeout_at(time, self.has_question.notified()).await;
    }

    /// A poll that `began` then has ended.
    pub(super) fn note(&self, began: Instant, outcome: &Result<(), Error>) {
        match outcome {
            Ok(()) => self.lag.caught_up_to(began),
            Err(error) if self.may_warn() => {
                let lag = self.lag.get();
                tracing::warn!(target: "cachekit", ?lag, %error, "the database's changes are not being evicted");
            }
            Err(_) => {}
        }
    }

    #[cfg(feature = "postgres")]
    pub(crate) fn warn_if_behind(&self) {
        let lag = self.lag.get();
        if lag > self.tolerated_lag && self.may_warn() {
            tracing::warn!(target: "cachekit", ?lag, "the database's changes are evicted late");
        }
    }

    fn may_warn(&self) -> bool {
        let mut warned_at = lock_registry(&self.warned_at);
        let is_due = warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL);
        if is_due {
            *warned_at = Some(Instant::now());
        }
        is_due
    }
}

/// A running follower, which stops when this is dropped.
pub(crate) struct Following {
    pub(crate) progress: Arc<Progress>,
    answers: watch::Receiver<Answer>,
    _task: OwnedTask,
}

impl Following {
    pub(super) fn new(
        progress: Arc<Progress>,
        answers: watch::Receiver<Answer>,
        task: JoinHandle<()>,
    ) -> Self {
        Self { progress, answers, _task: task.into() }
    }

    pub(crate) async fn catch_up(&self) -> Result<(), Error> {
        let number = self.progress.asked.fetch_add(1, SeqCst) + 1;
        self.progress.has_question.notify_one();

        let mut answers = self.answers.clone();
        let answer = answers.wait_for(|answer| answer.asked >= number).await;
        let ended = |_| Error::config("the runtime on which the feed was started has ended");
        answer.map_err(ended)?.outcome.as_ref().copied().map_err(Error::duplicate)
    }
}
