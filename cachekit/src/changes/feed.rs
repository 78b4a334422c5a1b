//! The user's handle on a follower.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::batch::Batch;
use super::database::Database;
use super::derived::{Connection, Definitions};
use super::position::bookmark_name;
use super::reader::{Derived, Reader};
use super::risks;
use super::rule::Rule;
use super::tables::Tables;
use super::upkeep::Upkeep;
use crate::Error;
use crate::call::Core;
use crate::feed::{Follower, Following, Pace, Progress};
use crate::names::Scope;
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
    /// It is never connected itself.
    database: Database,
    schema_version: Option<Arc<AtomicU64>>,
    _upkeep: OwnedTask,
}

impl Drop for Running {
    fn drop(&mut self) {
        tracing::info!(target: "cachekit", "a feed was dropped; its tables' changes no longer evict");
    }
}

impl Feed {
    pub(super) async fn start(
        mut database: Database,
        tables: Tables,
        core: Arc<Core>,
        pace: Pace,
        as_written: &[String],
    ) -> Result<Self, Error> {
        let derived = match tables.selection {
            Some(_) => Some(Derived::start(&mut database, &core, pace).await?),
            None => None,
        };
        let definitions = derived.as_ref().map(|derived| &derived.definitions);
        let schema_version = definitions.map(|it| it.version.clone());
        let mut all = Batch::new(&tables.rules, definitions.map(Definitions::nothing_touched));
        all.widen_all();
        let name = bookmark_name(database.name(), &tables.rules, definitions.map(|it| &it.prefix));

        let progress = Progress::new(core.recorder.feeds.register(), pace.interval);
        let mut upkeep =
            Upkeep::new(database.another_connection(), &tables.to_json(), &core, progress.clone());
        let templates =
            |rule: &Rule| Scope::Templates(rule.templates.iter().map(|it| it.0.clone()).collect());
        let warrant = core.warrants.issue(tables.rules.iter().map(templates), pace.max_lag);
        let (spare, needs_from) = (database.another_connection(), upkeep.needs_from.clone());
        let reader =
            Reader::new(database, tables.rules.clone(), warrant, derived, needs_from).await?;
        let follower = Follower::new(reader, name, &all.into_evictions(), core, progress).await?;
        // This shows that the role has its rights, and keeps the rows that the first poll needs.
        upkeep.report_and_trim().await?;
        risks::warn(&mut upkeep.database, &tables, as_written).await;

        let (following, upkeep) = (follower.start(pace), tokio::spawn(upkeep.run()));
        let running =
            Running { following, database: spare, schema_version, _upkeep: upkeep.into() };
        let feed = Self(Arc::new(running));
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

    /// Opens a connection to the followed database, for a library that [derives](super::derived) dependencies.
    ///
    /// # Errors
    /// If the database cannot be reached.
    pub async fn connect(&self) -> Result<Connection, Error> {
        Connection::open(&self.0.database).await
    }

    /// A number that grows when the feed finds a table, a trigger, a view or a function changed, so that such
    /// a library knows when to look again at a query that it refused. It is `None` unless the feed was made
    /// with [`all_tables`](super::PostgresChanges::all_tables) or [`tables`](super::PostgresChanges::tables).
    pub fn schema_version(&self) -> Option<u64> {
        self.0.schema_version.as_ref().map(|version| version.load(SeqCst))
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed")
            .field("lag", &self.0.following.progress.lag.get())
            .finish_non_exhaustive()
    }
}
