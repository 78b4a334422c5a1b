use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;

use super::Target;
use crate::Options;
use crate::call::{Call, Context, Core, Probe, Scope, Verification};
use crate::clock;
use crate::memory::{MaxAge, Reader};
use crate::options::{Placement, Policy};
use crate::stats::Site;
use crate::value::{Form, Instance};

/// Who is calling which service, for a value of what type.
pub struct Subject<'a, T> {
    pub target: Target<'a>,
    pub site: &'static Site,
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

/// What the fast path leaves to a call that it did not answer.
pub struct Missed {
    pub(crate) core: Arc<Core>,
    pub(crate) verification: Verification,
}

impl<T> Subject<'_, T> {
    /// The fast path. It is inlined into each cached function, which measures faster.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn hit(
        &self,
        key: &str,
        tags: &[impl AsRef<str>],
        demands: Demands,
    ) -> ControlFlow<T, Missed>
    where
        T: 'static,
    {
        let (probe, form) = (self.probe(key, tags, demands), &self.form);
        self.target.in_scope(
            #[cfg_attr(not(debug_assertions), inline(always))]
            |core, scope| {
                let verification = core.verification();
                if verification == Verification::None {
                    if let Some(value) = core.hit(&probe, scope, |value| form.clone_value(value)) {
                        return Break(value);
                    }
                }
                Continue(Missed { core: core.clone(), verification })
            },
        )
    }

    #[inline]
    pub(crate) fn hit_in(
        &self,
        core: &Core,
        key: &str,
        tags: &[impl AsRef<str>],
        demands: Demands,
    ) -> Option<T>
    where
        T: 'static,
    {
        let scope = Context::with(Scope::of).unwrap_or_default();
        core.hit(&self.probe(key, tags, demands), scope, |value| self.form.clone_value(value))
    }

    #[inline]
    fn probe<'a, Tag>(&self, key: &'a str, tags: &'a [Tag], demands: Demands) -> Probe<'a, Tag> {
        let Demands { version, placement, max_age } = demands;
        let reader = Reader { version, instance: self.instance, tags };
        Probe { site: self.site, key, reader, placement, max_age }
    }

    pub(crate) fn call(&self, options: Options) -> (Call, Vec<SmolStr>) {
        (
            Call::new(
                self.target.core(),
                self.site,
                options.policy,
                self.instance,
                self.form.wanted(),
            ),
            options.tags,
        )
    }
}
