use std::sync::Arc;

use smol_str::SmolStr;

use super::Core;
use crate::Error;
use crate::context::{Context, Mode};
use crate::eviction::check_length;
use crate::local::{Reader, Tier};
use crate::options::{Placement, Policy};
use crate::shared::Session;
use crate::stats::{Count, Site};
use crate::value::{Instance, Wanted};

/// One call into the cache: what all its keys have in common.
#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) core: Arc<Core>,
    pub(crate) site: &'static Site,
    pub(crate) policy: Policy,
    pub(crate) context: Context,
    pub(super) instance: Instance,
    pub(super) wanted: Wanted,
    pub(super) home: Home,
}

/// Where a call reads and stores.
#[derive(Clone)]
pub(super) enum Home {
    Tier(Arc<Tier>),
    Store,
    /// It does neither. Its writes are evictions.
    Nowhere,
}

impl Call {
    pub(crate) fn new(
        core: Arc<Core>,
        site: &'static Site,
        policy: Policy,
        instance: Instance,
        wanted: Wanted,
    ) -> Self {
        let context = Context::current();
        let home = match policy.placement {
            _ if !core.is_enabled() || context.mode == Mode::Bypass => Home::Nowhere,
            Placement::Service if core.shared.is_some() => Home::Store,
            Placement::Service | Placement::Local if !core.may_lag(&context, 0) => {
                Home::Tier(core.tier.clone())
            }
            Placement::Service | Placement::Local => Home::Nowhere,
            Placement::Request => match &context.request {
                Some(scope) if !core.may_lag(&context, scope.shared_depth) => {
                    Home::Tier(scope.tier(&core.tiers))
                }
                _ => Home::Nowhere,
            },
        };
        Self { core, site, policy, context, instance, wanted, home }
    }

    /// Whether a load may use the cache. Inside a transaction it would publish uncommitted data.
    pub(crate) fn may_load(&self) -> bool {
        !matches!(self.home, Home::Nowhere) && self.context.deferred.is_none()
    }

    pub(crate) fn is_forced(&self) -> bool {
        self.context.mode == Mode::Refresh
    }

    /// The tier in which this call's loads are registered.
    pub(super) fn tier(&self) -> &Arc<Tier> {
        match &self.home {
            Home::Tier(tier) => tier,
            Home::Store | Home::Nowhere => &self.core.tier,
        }
    }

    /// The store, if this call's values live there.
    pub(super) fn store(&self) -> Option<Session<'_>> {
        let shared = self.core.shared.as_ref().filter(|_| matches!(self.home, Home::Store));
        shared.map(|shared| shared.session(self.site))
    }

    pub(super) fn reader<'a>(&self, tags: &'a [SmolStr]) -> Reader<'a, SmolStr> {
        Reader { version: self.policy.version(), instance: self.instance, tags }
    }

    pub(crate) fn check(&self, key: &str, tags: &[SmolStr]) -> Result<(), Error> {
        self.counted(
            check_length("key", key)
                .and_then(|()| tags.iter().try_for_each(|tag| check_length("tag", tag))),
        )
    }

    pub(crate) fn count(&self, count: Count) {
        self.core.recorder.count(self.site, count);
    }

    pub(super) fn counted<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        result.inspect_err(|error| self.core.recorder.error(self.site, error))
    }
}
