//! Evicting: in the store, in process, or at the end of the enclosing transaction.

use std::sync::Arc;

use smallvec::SmallVec;

use super::repeats::AFTER_CANCELLATION;
use super::{Call, Context, Core, Transaction};
use crate::Error;
use crate::names::Eviction;
use crate::remote::{Lane, Stage};
use crate::runtime::Driver;
use crate::stats::{Count, Site};
use crate::task::Step;

pub(super) type Evictions = SmallVec<[Eviction; 1]>;

/// The guard of a write: the evictions that it owes. Dropping this starts them, so that cancellation
/// loses none.
pub(crate) struct Evictor {
    pub(super) core: Arc<Core>,
    site: &'static Site,
    driver: Driver,
    transaction: Option<Arc<Transaction>>,
    pub(super) evictions: Evictions,
    /// If its caller is cancelled now, a statement that was sent may still commit.
    pub(super) is_writing: bool,
    is_counted: bool,
}

impl Evictor {
    #[inline]
    pub(crate) fn new(core: Arc<Core>, site: &'static Site, driver: Driver) -> Self {
        Self::in_transaction(Context::with(Context::transaction).flatten(), core, site, driver)
    }

    /// For the keys that `call` writes.
    pub(super) fn of(call: &Call) -> Self {
        Self::in_transaction(call.context.transaction(), call.core.clone(), call.site, call.driver)
    }

    #[inline]
    fn in_transaction(
        transaction: Option<Arc<Transaction>>,
        core: Arc<Core>,
        site: &'static Site,
        driver: Driver,
    ) -> Self {
        core.warn_if_not_installed();
        let (driver, evictions) = (core.driver(driver), Evictions::new());
        Self { core, site, driver, transaction, evictions, is_writing: false, is_counted: false }
    }

    /// Adds them after the first `position` of those that it has.
    #[inline]
    pub(crate) fn add(&mut self, position: usize, evictions: impl IntoIterator<Item = Eviction>) {
        match position < self.evictions.len() {
            true => self.evictions.insert_many(position, evictions),
            false => evictions.into_iter().for_each(|eviction| self.evictions.push(eviction)),
        }
    }

    /// Until [`end_write`](Self::end_write) or [`run`](Self::run), dropping this also has the evictions
    /// repeated later.
    #[inline]
    pub(crate) fn begin_write(&mut self) {
        self.is_writing = true;
    }

    #[inline]
    pub(crate) fn end_write(&mut self) {
        self.is_writing = false;
    }

    /// The write has failed, and changed nothing.
    pub(crate) fn dismiss(&mut self) {
        self.evictions.clear();
    }

    /// From now on it evicts at once, for the task that ends the transaction that it was made in.
    pub(super) fn leave_transaction(&mut self) {
        (self.transaction, self.driver) = (None, Driver::Task);
    }

    /// Takes on the evictions of `later`, so that all go to the store together.
    pub(super) fn absorb(&mut self, mut later: Self) {
        self.count();
        later.count();
        later.repeat_if_cancelled();
        self.repeat_if_cancelled();
        self.evictions.append(&mut later.evictions);
    }

    /// Evicts what it has, and is then empty.
    pub(crate) async fn run(&mut self) -> Result<(), Error> {
        self.run_but(|_| ()).await
    }

    /// The same for an attribute, whose failures are only counted.
    #[inline]
    pub(crate) fn run_quietly(&mut self) -> Step<'static> {
        if self.core.remote.is_none() || self.driver == Driver::Thread {
            self.start();
            return Step::DONE;
        }
        let mut owed = self.take();
        self.driver.run(Box::pin(async move { drop(owed.run().await) }))
    }

    pub(super) fn take(&mut self) -> Self {
        let (evictions, transaction) =
            (std::mem::take(&mut self.evictions), self.transaction.take());
        Self { core: self.core.clone(), transaction, evictions, ..*self }
    }

    /// Evicts in the store, and then lets `in_memory` take those off the list that it sees to itself.
    ///
    /// Memory comes after the store has changed, or after the evictions were queued: any earlier, and
    /// a reader could copy the old record back.
    pub(super) async fn run_but(
        &mut self,
        in_memory: impl FnOnce(&mut Evictions),
    ) -> Result<(), Error> {
        if !self.is_due() {
            return Ok(());
        }
        let (core, evictions) = (&self.core, std::mem::take(&mut self.evictions));
        let mut evictions = scopeguard::guard(evictions, |evictions| core.memory.evict(&evictions));
        let outcome = match &core.remote {
            Some(remote) if self.driver != Driver::Thread => {
                remote.session(self.site, Lane::Change).evict(&evictions).await
            }
            _ => {
                self.queue(&evictions);
                Ok(())
            }
        };
        in_memory(&mut evictions);
        outcome
    }

    /// Evicts in memory, and leaves the store to the backlog.
    fn start(&mut self) {
        if self.is_due() {
            self.queue(&self.evictions);
            self.core.memory.evict(&self.evictions);
            self.evictions.clear();
        }
    }

    #[inline]
    fn queue(&self, evictions: &[Eviction]) {
        if let Some(remote) = &self.core.remote {
            if self.driver == Driver::Thread {
                self.core.warn_of_plain_function(self.site);
            }
            remote.evict_soon(evictions, Stage::Delete);
        }
    }

    /// Whether there are evictions to carry out now. Inside a transaction they are handed to it instead.
    #[inline(always)]
    fn is_due(&mut self) -> bool {
        if let Some(transaction) = self.transaction.take_if(|_| !self.evictions.is_empty()) {
            self.hand_to(&transaction);
        }
        if !self.evictions.is_empty() {
            self.count();
            self.repeat_if_cancelled();
            self.repeat_for_replicas();
        }
        !self.evictions.is_empty()
    }

    /// It keeps them only if that has ended.
    fn hand_to(&mut self, transaction: &Transaction) {
        let mut held = self.take();
        held.leave_transaction();
        if let Some(mut returned) = transaction.evict(held) {
            self.evictions = std::mem::take(&mut returned.evictions);
        }
    }

    #[inline]
    fn repeat_if_cancelled(&mut self) {
        if std::mem::take(&mut self.is_writing) && !self.evictions.is_empty() {
            for delay in AFTER_CANCELLATION {
                self.core.repeats.add(&self.evictions, Stage::Delete, delay);
            }
        }
    }

    #[inline]
    pub(super) fn repeat_for_replicas(&self) {
        if let Some(delay) =
            self.core.settings.evict_again_after.filter(|_| !self.evictions.is_empty())
        {
            self.core.repeats.add(&self.evictions, Stage::Delete, delay);
        }
    }

    /// Drops those that are too long to have an entry, and counts the rest.
    #[inline(always)]
    fn count(&mut self) {
        if !std::mem::replace(&mut self.is_counted, true) {
            if self.evictions.iter().any(|eviction| eviction.check().is_err()) {
                self.evictions.retain(|eviction| eviction.check().is_ok());
            }
            self.core.recorder.add(self.site, Count::Eviction, self.evictions.len() as u64);
        }
    }
}

impl Drop for Evictor {
    #[inline]
    fn drop(&mut self) {
        if !self.evictions.is_empty() {
            self.start();
        }
    }
}
