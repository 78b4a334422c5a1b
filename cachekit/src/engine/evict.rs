//! Evicting: in process, in the store, or at the end of the enclosing transaction.

use std::sync::Arc;

use super::{Boxed, Core};
use crate::Error;
use crate::context::Context;
use crate::eviction::{Eviction, Order};
use crate::local::Tier;
use crate::scopes::Deferred;
use crate::shared::Unlanded;
use crate::stats::{Count, Site};

/// Evictions that are owed. Dropping this starts them, so that cancellation loses none.
pub(crate) struct Evictor {
    pub(crate) core: Arc<Core>,
    site: &'static Site,
    order: Order,
    deferred: Option<Arc<Deferred>>,
    pub(crate) evictions: Vec<Eviction>,
}

impl Evictor {
    pub(crate) fn new(core: Arc<Core>, site: &'static Site, order: Order) -> Self {
        let deferred = Context::with(|context| context.deferred.clone()).flatten();
        Self { core, site, order, deferred, evictions: Vec::new() }
    }

    /// From now on it evicts at once, even though it was made inside a transaction.
    pub(crate) fn undefer(&mut self) {
        self.deferred = None;
    }

    pub(crate) fn run(self) -> Boxed<'static, Result<(), Error>> {
        Box::pin(self.run_sparing(None))
    }

    pub(super) async fn run_sparing(mut self, spared: Option<&Arc<Tier>>) -> Result<(), Error> {
        let Some(evictions) = self.take_due() else { return Ok(()) };
        match &self.core.shared {
            Some(shared) => shared.session(self.site).evict(&evictions, self.order, spared).await,
            None => {
                self.core.tiers.evict_except(&evictions, spared);
                Ok(())
            }
        }
    }

    /// The evictions to carry out now. Inside a transaction they are handed to it instead.
    fn take_due(&mut self) -> Option<Vec<Eviction>> {
        let mut evictions = std::mem::take(&mut self.evictions);
        evictions.retain(|eviction| eviction.check().is_ok());
        if evictions.is_empty() {
            return None;
        }
        if let Some(deferred) = self.deferred.take() {
            deferred.evict(Self { core: self.core.clone(), deferred: None, evictions, ..*self });
            return None;
        }
        self.core.recorder.add(self.site, Count::Eviction, evictions.len() as u64);
        Some(evictions)
    }
}

impl Drop for Evictor {
    fn drop(&mut self) {
        let Some(evictions) = self.take_due() else { return };
        match &self.core.shared {
            Some(shared) => drop(Unlanded::new(shared, &evictions, None)),
            None => self.core.tiers.evict(&evictions),
        }
    }
}
