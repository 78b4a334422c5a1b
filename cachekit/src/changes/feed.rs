//! The user's handle on a follower.

use std::fmt;
use std::sync::Arc;

use super::batch::Batch;
use super::database::Database;
use super::position::bookmark_name;
use super::reader::Reader;
use super::risks;
use super::rule::Rule;
use super::upkeep::Upkeep;
use crate::Error;
use crate::call::Core;
use crate::feed::{Follower, Following, Pace, Progress};
use crate::task::OwnedTask;

/// A running follower, from [`PostgresChanges::follow`](super::PostgresChanges::follow). It stops
/// when the last clone is dropped.
///
/// It reconnects by itself, and misses nothing meanwhile. [`Stats::feed_lag`](crate::Stats::feed_lag)
/// says how far behind it is.
#[derive(Clone)]
#[must_use = "nothing is evicted once the feed is dropped; keep it with `let _feed =`, not `let _ =`"]
pub struct Feed(Arc<Running>);

struct Running {
    following: Following,
    _upkeep: OwnedTask,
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
        pace: Pace,
        as_written: &[String],
    ) -> Result<Self, Error> {
        let progress = Progress::new(core.recorder.feeds.register(), pace.interval);
        let mut upkeep =
            Upkeep::new(database.another_connection(), &rules, &core, progress.clone());
        let mut all = Batch::new(&rules);
        all.widen_all();
        let (name, all) = (bookmark_name(database.name(), &rules), all.into_evictions());
        let templates = |rule: &Rule| rule.templates.iter().map(|it| it.0.clone()).collect();
        let warrant = core.warrants.issue(rules.iter().map(templates), pace.max_lag);
        let reader =
            Reader::new(database, rules.clone(), warrant, upkeep.needs_from.clone()).await?;
        let follower = Follower::new(reader, name, &all, core, progress).await?;
        // This shows that the role has its rights, and keeps the rows that the first poll needs.
        upkeep.report_and_trim().await?;
        risks::warn(&mut upkeep.database, &rules, as_written).await;

        let (following, upkeep) = (follower.start(pace), tokio::spawn(upkeep.run()));
        let feed = Self(Arc::new(Running { following, _upkeep: upkeep.into() }));
        feed.catch_up().await.map(|()| feed)
    }

    /// Returns once every commit that preceded this call has been evicted. Callers that come
    /// together share their queries.
    ///
    /// # Errors
    /// If the database or the store cannot be reached, or a trigger is out of order. The follower
    /// keeps trying, so nothing is lost. Until a trigger is mended, what depends on its table is a miss.
    pub async fn catch_up(&self) -> Result<(), Error> {
        self.0.following.catch_up().await
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed")
            .field("lag", &self.0.following.progress.lag.get())
            .finish_non_exhaustive()
    }
}
