//! Telling the database how far this follower is, and trimming what all have read.
//!
//! It has a connection of its own, so that a large delete holds up no eviction.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use super::database::{Database, Failure};
use super::log::{BY_INDEX, TRIMMED};
use super::script::literal;
use crate::call::Core;
use crate::feed::Progress;
use crate::random;

pub(super) const INTERVAL: Duration = Duration::from_secs(3);

/// How long the log is kept for a follower that has stopped or is behind.
const PATIENCE: Duration = Duration::from_secs(600);

const ROWS_AT_ONCE: u64 = 100_000;

/// Losing either write in a crash does no harm, and a synchronous standby should not be waited for.
const UNHURRIED: &str = "SET LOCAL synchronous_commit = off;";

pub(super) struct Upkeep {
    pub(super) database: Database,
    pub(super) needs_from: Arc<AtomicU64>,
    progress: Arc<Progress>,
    id: u64,
    /// As constants.
    name: String,
    declarations: String,
}

/// What a round of trimming left.
#[derive(PartialEq)]
pub(super) enum Left {
    Nothing,
    More,
}

impl Upkeep {
    pub(super) fn new(
        database: Database,
        declarations: &serde_json::Value,
        core: &Core,
        progress: Arc<Progress>,
    ) -> Self {
        let name = format!("{:?}, process {}", core.settings.namespace, std::process::id());
        let (name, declarations) = (literal(&name), literal(&declarations.to_string()));
        Self {
            database,
            needs_from: Arc::default(),
            progress,
            id: random::u64() >> 1,
            name,
            declarations,
        }
    }

    pub(super) async fn run(mut self) {
        let mut left = Left::Nothing;
        loop {
            if left == Left::Nothing {
                tokio::time::sleep(INTERVAL).await;
            }
            self.progress.warn_if_behind();
            left = self.report_and_trim().await.unwrap_or_else(|failure| {
                let error = crate::Error::from(failure);
                tracing::warn!(target: "cachekit", %error, "cannot trim the log of changes");
                Left::Nothing
            });
        }
    }

    pub(super) async fn report_and_trim(&mut self) -> Result<Left, Failure> {
        let Self { database, needs_from, progress, id, name, declarations } = self;
        let (needs_from, lag) = (needs_from.load(SeqCst), progress.lag.get().as_millis());
        let patience = PATIENCE.as_secs();
        let report = format!(
            "{UNHURRIED} INSERT INTO cachekit_followers VALUES ({id}, \
             concat({name}, ' at ' || host(inet_client_addr())), {declarations}, '{needs_from}', \
             now() - interval '{lag} milliseconds', now()) \
             ON CONFLICT (id) DO UPDATE \
             SET needs_from = excluded.needs_from, caught_up = excluded.caught_up, seen = excluded.seen; \
             DELETE FROM cachekit_followers WHERE seen < now() - interval '{patience} seconds'"
        );
        database.rows(&report).await?;

        let trim = format!(
            include_str!("sql/trim.sql"),
            patience = patience,
            trimmed = TRIMMED,
            rows = ROWS_AT_ONCE
        );
        let rows = database.rows(&format!("{UNHURRIED} {BY_INDEX} {trim}")).await?;
        let is_full = rows.last().and_then(|row| row.parse(0)) == Some(ROWS_AT_ONCE);
        Ok(if is_full { Left::More } else { Left::Nothing })
    }
}
