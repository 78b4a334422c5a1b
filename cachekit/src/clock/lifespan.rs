//! How long an entry lives, and what a use or a `touch` makes of that.

use std::num::NonZeroU64;

use super::{Millis, NEVER};

/// How often in an idle period a use is written to a store, at most.
const RENEWALS_ON_A_STORE: Millis = 10;

/// When an entry falls due for refresh, expires and is dropped, all on one clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lifespan {
    /// What `refresh_after` counts from: the write, or later after a failed refresh.
    pub(crate) aged_from: Millis,
    pub(crate) expires: Millis,
    /// Past `expires` by the window in which the value may be served stale.
    pub(crate) kept_until: Millis,
    pub(crate) idle: Option<Idle>,
}

/// Each use puts an entry's expiry off to a `period` from then, but not past `until`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Idle {
    pub(crate) period: NonZeroU64,
    pub(crate) until: Millis,
}

impl Idle {
    #[inline]
    pub(crate) fn expiry_if_used(self, now: Millis) -> Millis {
        now.saturating_add(self.period.get()).min(self.until)
    }

    /// From when on a use is written down, if that is to happen at most `times` in a period.
    #[inline]
    pub(crate) fn renewal_due(self, expires: Millis, times: Millis) -> Millis {
        let period = self.period.get();
        let last_use = expires.saturating_sub(period);
        if expires < self.until { last_use + period.div_ceil(times) } else { NEVER }
    }
}

impl Lifespan {
    #[inline]
    pub(crate) fn new(now: Millis, ttl: Millis, grace: Millis) -> Self {
        let expires = now.saturating_add(ttl);
        Self { aged_from: now, expires, kept_until: expires.saturating_add(grace), idle: None }
    }

    /// One that also ends once it has been unused for `period`, if that is given.
    #[inline]
    pub(crate) fn with_idle(
        now: Millis,
        ttl: Millis,
        grace: Millis,
        period: Option<Millis>,
    ) -> Self {
        let Some(period) = period.and_then(NonZeroU64::new) else {
            return Self::new(now, ttl, grace);
        };
        let idle = Some(Idle { period, until: now.saturating_add(ttl) });
        Self { idle, ..Self::new(now, ttl.min(period.get()), grace) }
    }

    #[inline]
    pub(crate) fn grace(self) -> Millis {
        self.kept_until.saturating_sub(self.expires)
    }

    fn ending(self, expires: Millis) -> Self {
        Self { expires, kept_until: expires.saturating_add(self.grace()), ..self }
    }

    pub(crate) fn used(self, now: Millis) -> Self {
        self.idle.map_or(self, |idle| self.ending(idle.expiry_if_used(now)))
    }

    /// With a TTL that counts from `now`. It is a use too.
    pub(crate) fn touched(self, now: Millis, ttl: Millis) -> Self {
        let until = now.saturating_add(ttl);
        Self { idle: self.idle.map(|idle| Idle { until, ..idle }), ..self.ending(until) }.used(now)
    }

    /// The same if it is used all the time.
    pub(crate) fn at_most(self) -> Self {
        self.idle.map_or(self, |idle| self.ending(idle.until))
    }

    /// From when on a use is worth a write to the store.
    pub(crate) fn renewal_due(self) -> Millis {
        self.idle.map_or(NEVER, |idle| idle.renewal_due(self.expires, RENEWALS_ON_A_STORE))
    }
}
