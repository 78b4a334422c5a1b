//! One poll: what the log and the catalog say has changed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::time::Instant;

use super::batch::Batch;
use super::catalog::Catalog;
use super::database::{Database, Failure};
use super::derived::Definitions;
use super::log::{self, Snapshot};
use super::position::Position;
use super::rule::Rule;
use crate::Error;
use crate::call::Core;
use crate::feed::{Changes, Log, Look, Pace};
use crate::names::{Scope, Warrant};

/// The catalog is read this often, and for every `catch_up`.
const CATALOG_INTERVAL: Duration = Duration::from_millis(250);

/// Unless the user gives another, or polls more rarely.
const DERIVED_MAX_LAG: Duration = Duration::from_secs(5);

pub(super) struct Reader {
    database: Database,
    rules: Vec<Rule>,
    catalog: Catalog,
    warrant: Warrant,
    derived: Option<Derived>,
    /// The oldest transaction whose rows this follower, or one that takes its place, may need.
    needs_from: Arc<AtomicU64>,
}

/// For a feed that follows the tables that log their keys.
pub(super) struct Derived {
    pub(super) definitions: Definitions,
    warrant: Warrant,
}

impl Derived {
    pub(super) async fn start(
        database: &mut Database,
        core: &Core,
        pace: Pace,
    ) -> Result<Self, Error> {
        let definitions = Definitions::read(database).await?;
        let max_lag = pace.max_lag.unwrap_or(DERIVED_MAX_LAG.max(2 * pace.interval));
        let warrant =
            core.warrants.issue([Scope::Prefix(definitions.prefix.0.clone())], Some(max_lag));
        Ok(Self { definitions, warrant })
    }
}

impl Reader {
    pub(super) async fn new(
        mut database: Database,
        rules: Vec<Rule>,
        warrant: Warrant,
        derived: Option<Derived>,
        needs_from: Arc<AtomicU64>,
    ) -> Result<Self, Error> {
        let catalog = Catalog::read(&mut database, &rules).await?;
        catalog.check()?;
        needs_from.store(Snapshot::take(&mut database).await?.oldest, SeqCst);
        Ok(Self { database, rules, catalog, warrant, derived, needs_from })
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
        let mut definitions = self.derived.as_mut().map(|derived| &mut derived.definitions);
        let mut batch =
            Batch::new(&self.rules, definitions.as_ref().map(|it| it.nothing_touched()));
        let reading = match from {
            Some(from) => {
                log::read(&mut self.database, &from.snapshot, &snapshot, &mut batch).await
            }
            None => Ok(()),
        };

        // After the log, which may have been emptied while that query waited for it.
        if look == Look::Thorough || self.catalog.read_at.elapsed() >= CATALOG_INTERVAL {
            if let Some(definitions) = &mut definitions {
                definitions.update(&mut self.database).await?;
            }
            self.catalog.update(&mut self.database, &self.rules).await?;
        }
        self.catalog.faults().for_each(|(index, _)| self.warrant.doubt(index));
        let end = Position {
            snapshot,
            fingerprints: self.catalog.fingerprints.clone(),
            definitions: definitions.as_ref().map(|it| it.digest().to_owned()),
        };
        if let Some((definitions, touched)) = definitions.zip(batch.derived.as_mut()) {
            definitions.widen_since(from.and_then(|from| from.definitions.as_deref()), touched);
        }
        for index in 0..self.rules.len() {
            if from.is_none_or(|from| !self.catalog.agrees_on(index, &from.fingerprints)) {
                batch.widen(index);
            }
        }
        if !batch.is_all() {
            reading?;
        }
        let widenings = if from.is_some() { batch.widenings() as u64 } else { 0 };
        Ok(Changes { evictions: batch.into_evictions(), widenings, end })
    }

    fn check(&self) -> Result<(), Error> {
        self.catalog.check()
    }

    fn note_evicted(&self, began: Instant) {
        self.warrant.renew(began);
        self.derived.iter().for_each(|derived| derived.warrant.renew(began));
    }

    fn release(&self, position: &Position) {
        self.needs_from.store(position.snapshot.oldest, SeqCst);
    }
}
