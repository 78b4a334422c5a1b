use std::time::Duration;

use smol_str::SmolStr;

use super::Target;
use crate::Options;
use crate::call::{Call, Missed, Origin, Probe, Verification};
use crate::clock;
use crate::memory::{HashedKey, MaxAge, Reader};
use crate::options::{Placement, Policy};
use crate::runtime::Driver;
use crate::stats::Site;
use crate::value::{Form, Instance};

/// Who is calling which service, for a value of what type.
pub struct Subject<'a, T> {
    pub target: Target<'a>,
    pub site: &'static Site,
    pub driver: Driver,
    pub instance: Instance,
    pub form: Form<T>,
}

/// The options that a hit depends on. They come apart from the rest, which only a miss evaluates.
#[derive(Clone, Copy)]
pub struct Demands {
    version: u32,
    placement: Placement,
    max_age: MaxAge,
}

impl Demands {
    /// A `ttl` of zero stands for one that is not known yet, so it leaves an entry without a TTL to
    /// the general path.
    #[inline]
    pub fn new(
        version: u32,
        placement: Placement,
        ttl: Option<Duration>,
        refresh_after: Option<Duration>,
    ) -> Self {
        let max_age = MaxAge::new(ttl.map(clock::millis), refresh_after.map(clock::millis));
        Self { version, placement, max_age }
    }

    #[inline]
    pub(crate) fn of(policy: &Policy) -> Self {
        let Policy { placement, ttl, refresh_after, .. } = *policy;
        Self { version: policy.version(), placement, max_age: MaxAge::new(ttl, refresh_after) }
    }
}

impl<'a, T> Subject<'a, T> {
    /// For a task that runs no generic function.
    #[inline]
    pub(crate) fn task(target: Target<'a>, site: &'static Site, form: Form<T>) -> Self {
        Self { target, site, driver: Driver::Task, instance: Instance::default(), form }
    }

    /// The fast path: it fills `slot`, or else has missed. It is inlined into each cached function, which
    /// measures faster.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn hit(
        &self,
        key: &str,
        tags: &[impl AsRef<str>],
        demands: Demands,
        slot: &mut Option<T>,
    ) -> Option<Missed> {
        self.hit_unless(key, tags, demands, slot, |_| false)
    }

    /// [`hit`](Self::hit), for a function with `reload_if`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn hit_unless(
        &self,
        key: &str,
        tags: &[impl AsRef<str>],
        demands: Demands,
        slot: &mut Option<T>,
        rejects: impl FnOnce(&T) -> bool,
    ) -> Option<Missed> {
        self.target.in_scope(
            #[cfg_attr(not(debug_assertions), inline(always))]
            |core, scope| {
                // Hashing any sooner would have to wait for the key's bytes to be written.
                let (probe, form) = (self.probe(key, tags, demands), &self.form);
                let (verification, hash) = (core.verification(), probe.key.hash);
                if verification == Verification::None
                    && core.hit(&probe, scope, |value| form.read(value, slot))
                {
                    if !slot.as_ref().is_some_and(rejects) {
                        core.recorder.hit(self.site);
                        return None;
                    }
                    *slot = None;
                }
                Some(Missed { core: core.clone(), verification, scope, hash })
            },
        )
    }

    /// [`hit`](Self::hit), for a caller that verifies nothing.
    #[inline]
    pub(crate) fn get(&self, key: &str, tags: &[impl AsRef<str>], demands: Demands) -> Option<T> {
        let (probe, mut slot) = (self.probe(key, tags, demands), None);
        let take = |value: &_| self.form.read(value, &mut slot);
        self.target.in_scope(|core, scope| {
            if core.hit(&probe, scope, take) {
                core.recorder.hit(self.site);
            }
        });
        slot
    }

    #[inline]
    fn probe<'k, Tag>(&self, key: &'k str, tags: &'k [Tag], demands: Demands) -> Probe<'k, Tag> {
        let Demands { version, placement, max_age } = demands;
        let reader = Reader { version, instance: self.instance, tags };
        Probe { driver: self.driver, key: HashedKey::new(key), reader, placement, max_age }
    }

    #[inline]
    pub(crate) fn origin(&self) -> Origin {
        let &Self { site, driver, instance, .. } = self;
        Origin { site, driver, instance }
    }

    pub(crate) fn call(&self, options: Options) -> (Call, Vec<SmolStr>) {
        let mut call =
            Call::new(self.target.core(), self.origin(), self.form.wanted(), options.policy);
        call.hooks = options.hooks;
        (call, options.tags)
    }
}
