use std::sync::{Arc, Weak};
use std::time::Duration;

use super::janitor::{Chore, Round};
use super::{Limits, Tier};
use crate::clock::{self, Clock, Millis};
use crate::eviction::Eviction;
use crate::sync::Mutex;

/// All that one service keeps in process: its own tier, and one for each open request scope.
pub(crate) struct Tiers {
    pub(crate) main: Arc<Tier>,
    requests: Mutex<Vec<Weak<Tier>>>,
    limits: Limits,
    clock: Clock,
    max_wait: Millis,
}

impl Tiers {
    pub(crate) fn new(limits: Limits, clock: Clock, max_wait: Millis) -> Self {
        Self {
            main: Arc::new(Tier::new(limits)),
            requests: Mutex::default(),
            limits,
            clock,
            max_wait,
        }
    }

    /// When a load is given up for hung.
    pub(crate) fn hung_after(&self) -> Duration {
        Duration::from_millis(self.max_wait).saturating_mul(10).max(Duration::from_secs(60))
    }

    pub(crate) fn open_request_tier(&self) -> Arc<Tier> {
        let tier = Arc::new(Tier::unsharded(self.limits));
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

    pub(crate) fn evict(&self, evictions: &[Eviction]) {
        self.evict_except(evictions, None);
    }

    /// Request tiers go before and after the main one: either may be refilled from the other.
    pub(crate) fn evict_except(&self, evictions: &[Eviction], spared: Option<&Arc<Tier>>) {
        let evict = |tier: &Arc<Tier>| {
            if !spared.is_some_and(|spared| Arc::ptr_eq(spared, tier)) {
                tier.evict(evictions);
            }
        };
        self.request_tiers().iter().for_each(evict);
        evict(&self.main);
        self.request_tiers().iter().for_each(evict);
    }
}

impl Chore for Tiers {
    fn run(&self, round: Round) {
        for tier in self.request_tiers().iter().chain([&self.main]) {
            tier.release_waiters(clock::uptime(), self.max_wait, clock::millis(self.hung_after()));
        }
        if round == Round::Full {
            self.main.sweep(self.clock.now());
        }
    }
}
