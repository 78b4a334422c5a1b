//! The user's handle on a follower.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::watch;

use super::database::Database;
use super::follower::Follower;
use super::progress::{Answer, Progress};
use super::risks;
use super::rule::Rule;
use super::upkeep::Upkeep;
use crate::Error;
use crate::call::Core;
use crate::task::OwnedTask;

/// A running follower, from [`PostgresChanges::follow`](super::PostgresChanges::follow). It stops
/// when the last clone is dropped.
///
/// It reconnects by itself, and misses nothing meanwhile. [`Stats::feed_lag`](crate::Stats::feed_lag)
/// says how far behind it is.
#[derive(Clone)]
#[must_use = "nothing is evicted once the feed is dropped; keep it with `let _feed =`, not `let _ =`"]
pub struct Feed {
    progress: Arc<Progress>,
    answers: watch::Receiver<Answer>,
    _running: Arc<Running>,
}

struct Running {
    _tasks: [OwnedTask; 2],
}

impl Drop for Running {
    fn drop(&mut self) {
        tracing::info!(target: "cachekit", "a feed was dropped; its tables' changes no longer evict");
    }
}

impl Feed {
    pub(super) async fn start(
        database: Database,
        rules: Vec<Rule>,
        core: Arc<Core>,
        interval: Duration,
    ) -> Result<Self, Error> {
        let progress = Arc::new(Progress::new(core.recorder.feeds.register(), interval));
        let mut upkeep =
            Upkeep::new(database.another_connection(), &rules, &core, progress.clone());
        let follower = Follower::new(database, rules, core, progress.clone()).await?;
        // This shows that the role has its rights, and keeps the rows that the first poll needs.
        upkeep.report_and_trim().await?;
        risks::warn(&mut upkeep.database).await;

        let (sender, answers) = watch::channel(Answer { asked: 0, outcome: Ok(()) });
        let tasks = [tokio::spawn(follower.run(interval, sender)), tokio::spawn(upkeep.run())];
        let running = Running { _tasks: tasks.map(OwnedTask::from) };
        let feed = Self { progress, answers, _running: Arc::new(running) };
        feed.catch_up().await.map(|()| feed)
    }

    /// Returns once every commit that preceded this call has been evicted. Callers that come
    /// together share their queries.
    ///
    /// # Errors
    /// If the database or the store cannot be reached, or a trigger is out of order. The follower
    /// keeps trying, so nothing is lost.
    pub async fn catch_up(&self) -> Result<(), Error> {
        let number = self.progress.asked.fetch_add(1, SeqCst) + 1;
        self.progress.has_question.notify_one();

        let mut answers = self.answers.clone();
        let answer = answers.wait_for(|answer| answer.asked >= number).await;
        let ended = |_| Error::config("the runtime on which the feed was started has ended");
        answer.map_err(ended)?.outcome.as_ref().copied().map_err(Error::duplicate)
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").field("lag", &self.progress.lag.get()).finish_non_exhaustive()
    }
}
