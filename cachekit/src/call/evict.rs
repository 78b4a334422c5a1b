//! Evicting: in the store, in process, or at the end of the enclosing transaction.

use std::sync::Arc;

use super::repeats::{AFTER_CANCELLATION, Extent};
use super::{Context, Core, Transaction};
use crate::Error;
use crate::memory::Tier;
use crate::names::Eviction;
use crate::remote::Lane;
use crate::stats::{Count, Site};
use crate::task::Boxed;

/// Evictions that are owed. Dropping this starts them, so that cancellation loses none.
pub(crate) struct Evictor {
    pub(super) core: Arc<Core>,
    site: &'static Site,
    transaction: Option<Arc<Transaction>>,
    pub(crate) evictions: Vec<Eviction>,
    pub(crate) write: Writing,
    is_counted: bool,
}

/// The write that some evictions are for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Writing {
    Ended,
    /// If its caller is cancelled now, a statement that was sent may still commit.
    UnderWay,
}

/// Evicts in process when dropped. That must come after the store has changed, or after the
/// evictions were queued: any earlier, and a reader could copy the old record back.
struct InProcess<'a> {
    core: &'a Core,
    evictions: &'a [Eviction],
    spared: Option<&'a Arc<Tier>>,
}

impl Drop for InProcess<'_> {
    fn drop(&mut self) {
        self.core.tiers.evict_except(self.evictions, self.spared);
    }
}

impl Evictor {
    pub(crate) fn new(core: Arc<Core>, site: &'static Site) -> Self {
        let transaction = Context::with(|context| context.transaction.clone()).flatten();
        core.warn_if_not_installed();
        Self {
            core,
            site,
            transaction,
            evictions: Vec::new(),
            write: Writing::Ended,
            is_counted: false,
        }
    }

    /// From now on it evicts at once, even though it was made inside a transaction.
    pub(super) fn leave_transaction(&mut self) {
        self.transaction = None;
    }

    /// Takes on the evictions of `later`, so that all go to the store together.
    pub(super) fn absorb(&mut self, mut later: Self) {
        self.count();
        later.count();
        later.repeat_if_cancelled();
        self.repeat_if_cancelled();
        self.evictions.append(&mut later.evictions);
    }

    pub(crate) fn run(self) -> Boxed<'static, Result<(), Error>> {
        Box::pin(self.run_sparing(None))
    }

    pub(super) async fn run_sparing(mut self, spared: Option<&Arc<Tier>>) -> Result<(), Error> {
        let Some(evictions) = self.take_due() else { return Ok(()) };
        let _afterwards = InProcess { core: &self.core, evictions: &evictions, spared };
        let Some(remote) = &self.core.remote else { return Ok(()) };
        remote.session(self.site, Lane::Change).evict(&evictions).await
    }

    /// The evictions to carry out now. Inside a transaction they are handed to it instead.
    fn take_due(&mut self) -> Option<Vec<Eviction>> {
        if self.evictions.is_empty() {
            return None;
        }
        if let Some(transaction) = self.transaction.take() {
            let evictions = std::mem::take(&mut self.evictions);
            let held = Self { core: self.core.clone(), transaction: None, evictions, ..*self };
            self.evictions = std::mem::take(&mut transaction.evict(held)?.evictions);
        }
        self.count();
        self.repeat_if_cancelled();
        self.repeat_for_replicas();
        Some(std::mem::take(&mut self.evictions)).filter(|evictions| !evictions.is_empty())
    }

    fn repeat_if_cancelled(&mut self) {
        if std::mem::replace(&mut self.write, Writing::Ended) == Writing::UnderWay
            && !self.evictions.is_empty()
        {
            for delay in AFTER_CANCELLATION {
                self.core.repeats.add(&self.evictions, Extent::Whole, delay);
            }
        }
    }

    pub(super) fn repeat_for_replicas(&self) {
        if let Some(delay) =
            self.core.settings.evict_again_after.filter(|_| !self.evictions.is_empty())
        {
            self.core.repeats.add(&self.evictions, Extent::Whole, delay);
        }
    }

    /// Drops those that are too long to have an entry, and counts the rest.
    fn count(&mut self) {
        if !std::mem::replace(&mut self.is_counted, true) {
            self.evictions.retain(|eviction| eviction.check().is_ok());
            self.core.recorder.add(self.site, Count::Eviction, self.evictions.len() as u64);
        }
    }
}

impl Drop for Evictor {
    fn drop(&mut self) {
        let Some(evictions) = self.take_due() else { return };
        if let Some(remote) = &self.core.remote {
            remote.evict_soon(&evictions);
        }
        self.core.tiers.evict(&evictions);
    }
}
