//! One poll: what the log and the catalog say has changed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::time::Instant;

use super::batch::Batch;
use super::catalog::Catalog;
use super::database::{Database, Failure};
use super::log::{self, Snapshot};
use super::position::Position;
use super::rule::Rule;
use crate::Error;
use crate::feed::{Changes, Log, Look};
use crate::names::Warrant;

/// The catalog is read this often, and for every `catch_up`.
const CATALOG_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Reader {
    database: Database,
    rules: Vec<Rule>,
    catalog: Catalog,
    warrant: Warrant,
    /// The oldest transaction whose rows this follower, or one that takes its place, may need.
    needs_from: Arc<AtomicU64>,
}

impl Reader {
    pub(super) async fn new(
        mut database: Database,
        rules: Vec<Rule>,
        warrant: Warrant,
        needs_from: Arc<AtomicU64>,
    ) -> Result<Self, Error> {
        let catalog = Catalog::read(&mut database, &rules).await?;
        catalog.check()?;
        needs_from.store(Snapshot::take(&mut database).await?.oldest, SeqCst);
        Ok(Self { database, rules, catalog, warrant, needs_from })
    }
}

impl Log for Reader {
    type Position = Position;

    async fn read(
        &mut self,
        from: Option<&Position>,
        look: Look,
    ) -> Result<Changes<Position>, Error> {
        let snapshot = match Snapshot::take(&mut self.database).await {
            // A connection that broke while it was idle says nothing of the server now.
            Err(Failure::Broken(_)) => Snapshot::take(&mut self.database).await?,
            snapshot => snapshot?,
        };
        let mut batch = Batch::new(&self.rules);
        let reading = match from {
            Some(from) => {
                log::read(&mut self.database, &from.snapshot, &snapshot, &mut batch).await
            }
            None => Ok(()),
        };

        // After the log, which may have been emptied while that query waited for it.
        if look == Look::Thorough || self.catalog.read_at.elapsed() >= CATALOG_INTERVAL {
            self.catalog.update(&mut self.database, &self.rules).await?;
        }
        self.catalog.faults().for_each(|(index, _)| self.warrant.doubt(index));
        let end = Position { snapshot, fingerprints: self.catalog.fingerprints.clone() };
        for index in 0..self.rules.len() {
            if from.is_none_or(|from| !self.catalog.agrees_on(index, &from.fingerprints)) {
                batch.widen(index);
            }
        }
        if !batch.is_all() {
            reading?;
        }
        let widenings = if from.is_some() { batch.widened_rules() as u64 } else { 0 };
        Ok(Changes { evictions: batch.into_evictions(), widenings, end })
    }

    fn check(&self) -> Result<(), Error> {
        self.catalog.check()
    }

    fn note_evicted(&self, began: Instant) {
        self.warrant.renew(began);
    }

    fn release(&self, position: &Position) {
        self.needs_from.store(position.snapshot.oldest, SeqCst);
    }
}
