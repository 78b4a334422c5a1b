use std::sync::{Arc, Weak};

use super::{Limits, Tier};
use crate::clock::Clock;
use crate::janitor::{Chore, Round};
use crate::names::Eviction;
use crate::sync::Mutex;

/// All that one service keeps in process: its own tier, and one for each open request scope.
pub(crate) struct Tiers {
    pub(crate) main: Arc<Tier>,
    /// Values that were loaded while the store was out of reach, where `outage_ttl` is set.
    /// Nothing is built from them, and they have a journal of their own.
    pub(crate) outage: Option<Arc<Tier>>,
    requests: Mutex<Vec<Weak<Tier>>>,
    limits: Limits,
    clock: Clock,
}

impl Tiers {
    pub(crate) fn new(limits: Limits, clock: Clock) -> Self {
        let main = Arc::new(Tier::new(limits));
        Self { main, outage: None, requests: Mutex::default(), limits, clock }
    }

    pub(crate) fn with_outage_tier(self) -> Self {
        Self { outage: Some(Arc::new(Tier::new(self.limits))), ..self }
    }

    pub(crate) fn open_request_tier(&self) -> Arc<Tier> {
        let tier = Arc::new(Tier::unsharded(self.limits, self.main.journal.clone()));
        let mut requests = self.requests.lock();
        if requests.len() == requests.capacity() {
            requests.retain(|tier| tier.strong_count() > 0);
        }
        requests.push(Arc::downgrade(&tier));
        tier
    }

    fn request_tiers(&self) -> Vec<Arc<Tier>> {
        self.requests.lock().iter().filter_map(Weak::upgrade).collect()
    }

    fn lasting(&self) -> impl Iterator<Item = &Arc<Tier>> {
        self.outage.iter().chain([&self.main])
    }

    /// The number of entries and their estimated bytes, apart from those of requests.
    pub(crate) fn size(&self) -> (u64, u64) {
        let sizes = self.lasting().map(|tier| tier.size());
        sizes.fold((0, 0), |(entries, bytes), size| (entries + size.0, bytes + size.1))
    }

    pub(crate) fn evict(&self, evictions: &[Eviction]) {
        self.evict_except(evictions, None);
    }

    /// The journal is told before the entries go, so that a put with a late key cannot slip in
    /// behind. It is told again afterwards, for the loads that read one of them in between.
    pub(crate) fn evict_except(&self, evictions: &[Eviction], spared: Option<&Arc<Tier>>) {
        let note = || self.lasting().for_each(|tier| tier.journal.note(evictions));
        note();
        for tier in self.request_tiers().iter().chain(self.lasting()) {
            if !spared.is_some_and(|spared| Arc::ptr_eq(spared, tier)) {
                tier.remove_all(evictions);
            }
        }
        note();
    }

    /// Loads have replaced the values of these keys in the store.
    pub(crate) fn drop_copies(&self, keys: &[Eviction]) {
        for eviction in keys {
            match eviction {
                Eviction::Key(key) => self.lasting().for_each(|tier| tier.drop_copy(key)),
                // A key that was too long for a message.
                widened => self.evict(std::slice::from_ref(widened)),
            }
        }
    }
}

impl Chore for Tiers {
    fn run(&self, round: Round) {
        if round == Round::Full {
            self.lasting().for_each(|tier| tier.sweep(self.clock.now()));
        }
    }
}
