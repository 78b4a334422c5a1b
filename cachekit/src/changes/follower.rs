//! The task that polls the log and evicts.
//!
//! Its position moves only once the evictions have been acknowledged. Whatever fails in between,
//! the next poll reads the same changes again, and any that have come since.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::batch::Batch;
use super::catalog::Catalog;
use super::database::{Database, Failure};
use super::log::{self, Snapshot};
use super::position::{Bookmark, Position};
use super::progress::{Answer, Progress};
use super::rule::Rule;
use crate::Error;
use crate::call::{Core, Evictor};
use crate::clock::Backoff;
use crate::runtime::Driver;
use crate::stats::CHANGES;

/// The catalog is read this often, and for every `catch_up`.
const CATALOG_INTERVAL: Duration = Duration::from_millis(250);

/// A position is saved after every eviction, and otherwise this often.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Follower {
    database: Database,
    rules: Vec<Rule>,
    core: Arc<Core>,
    progress: Arc<Progress>,
    bookmark: Bookmark,
    /// `None` until the first poll, if the store had none.
    position: Option<Position>,
    saved_at: Instant,
    catalog: Catalog,
}

/// Where one poll looks for changes.
#[derive(Clone, Copy, PartialEq)]
enum Look {
    InLog,
    /// In the catalog too.
    Everywhere,
}

impl Follower {
    pub(super) async fn new(
        mut database: Database,
        rules: Vec<Rule>,
        core: Arc<Core>,
        progress: Arc<Progress>,
    ) -> Result<Self, Error> {
        let catalog = Catalog::read(&mut database, &rules).await?;
        catalog.check()?;

        let bookmark = Bookmark::of(database.name(), &rules);
        let position = bookmark.load(&core).await?;
        let needed = match &position {
            Some(position) => position.snapshot.oldest,
            None => Snapshot::take(&mut database).await?.oldest,
        };
        progress.needs_from.store(needed, SeqCst);

        // The store's position says nothing of what this process has kept so far.
        let mut all = Batch::new(&rules);
        all.widen_all();
        core.forget(&all.into_evictions());
        let saved_at = Instant::now();
        Ok(Self { database, rules, core, progress, bookmark, position, saved_at, catalog })
    }

    pub(super) async fn run(mut self, interval: Duration, answers: watch::Sender<Answer>) {
        let mut backoff = Backoff::default();
        loop {
            let (began, asked) = (Instant::now(), self.progress.asked.load(SeqCst));
            let is_asked = asked > answers.borrow().asked;
            let is_due = self.catalog.read_at.elapsed() >= CATALOG_INTERVAL;
            let polled =
                self.poll(if is_asked || is_due { Look::Everywhere } else { Look::InLog }).await;
            let has_failed = polled.is_err();

            // While one trigger is out of order, the others' changes are still evicted.
            let outcome = polled.and_then(|()| self.catalog.check());
            self.progress.note(began, &outcome);
            answers.send_replace(Answer { asked, outcome });

            if has_failed {
                backoff.pause().await;
            } else {
                backoff = Backoff::default();
                let question = self.progress.has_question.notified();
                let _ = tokio::time::timeout_at(began + interval, question).await;
            }
        }
    }

    async fn poll(&mut self, look: Look) -> Result<(), Error> {
        let snapshot = match Snapshot::take(&mut self.database).await {
            // A connection that broke while it was idle says nothing of the server now.
            Err(Failure::Broken(_)) => Snapshot::take(&mut self.database).await?,
            snapshot => snapshot?,
        };
        let mut batch = Batch::new(&self.rules);
        let reading = match &self.position {
            Some(last) => {
                log::read(&mut self.database, &last.snapshot, &snapshot, &mut batch).await
            }
            None => Ok(()),
        };

        // After the log, which may have been emptied while that query waited for it.
        if look == Look::Everywhere {
            self.catalog.update(&mut self.database, &self.rules).await?;
        }
        let next = Position { snapshot, fingerprints: self.catalog.fingerprints.clone() };
        for (index, fingerprint) in next.fingerprints.iter().enumerate() {
            if self.position.as_ref().and_then(|last| last.fingerprints.get(index))
                != Some(fingerprint)
            {
                batch.widen(index);
            }
        }
        if !batch.is_all() {
            reading?;
        }

        let widened = if self.position.is_some() { batch.widened_rules() } else { 0 };
        let (mut evictor, evictions) =
            (Evictor::new(self.core.clone(), &CHANGES, Driver::Task), batch.into_evictions());
        let has_evictions = !evictions.is_empty();
        evictor.add(0, evictions);
        evictor.run().await?;
        self.core.recorder.feeds.count_widenings(widened as u64);

        if has_evictions || self.saved_at.elapsed() >= SAVE_INTERVAL {
            self.bookmark.save(&self.core, &next).await;
            self.saved_at = Instant::now();
            self.progress.needs_from.store(next.snapshot.oldest, SeqCst);
        }
        self.position = Some(next);
        Ok(())
    }
}
