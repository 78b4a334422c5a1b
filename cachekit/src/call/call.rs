use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;

use super::lookup::Windows;
use super::{Context, Core, Mode, Verification};
use crate::Error;
use crate::memory::{Destination, Frame, Reader, Tier};
use crate::names::{Dependencies, check_length};
use crate::options::{Placement, Policy};
use crate::remote::{Lane, Session};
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
    pub(super) place: Place,
    pub(crate) verification: Verification,
    pub(crate) windows: Option<Windows>,
}

/// Where a call reads and stores.
#[derive(Clone)]
pub(super) enum Place {
    Tier(Arc<Tier>),
    Store,
    /// It does neither. Its writes are evictions.
    Nowhere,
}

impl Call {
    #[inline(always)]
    pub(crate) fn new(
        core: Arc<Core>,
        site: &'static Site,
        policy: Policy,
        instance: Instance,
        wanted: Wanted,
    ) -> Self {
        let context = Context::current();
        let place = match policy.placement {
            _ if !core.is_enabled() || context.mode == Mode::Bypass => Place::Nowhere,
            Placement::Service if core.remote.is_some() => Place::Store,
            Placement::Service | Placement::Local => Place::Tier(core.tier.clone()),
            Placement::Request => match &context.request {
                Some(scope) if !core.may_lag(&context, scope.shared_depth) => {
                    Place::Tier(scope.tier(&core.tiers))
                }
                _ => Place::Nowhere,
            },
        };
        Self {
            core,
            site,
            policy,
            context,
            instance,
            wanted,
            place,
            verification: Verification::None,
            windows: None,
        }
    }

    /// Whether a load may use the cache. Inside a transaction it would publish uncommitted data.
    pub(crate) fn may_load(&self) -> bool {
        !matches!(self.place, Place::Nowhere) && self.context.transaction.is_none()
    }

    /// Notes that the key was asked for, and says whether its load may use the cache.
    pub(crate) fn admits(&self, key: &str, tags: &[SmolStr]) -> bool {
        self.note_asked(key, tags);
        self.may_load() && self.check(key, tags).is_ok()
    }

    pub(crate) fn is_forced(&self) -> bool {
        self.context.mode == Mode::Refresh || self.verification == Verification::Running
    }

    pub(crate) fn max_wait(&self) -> Duration {
        Duration::from_millis(self.policy.max_wait.unwrap_or(self.core.settings.max_wait))
    }

    /// When a load that no caller is left to cancel is given up, so that its permit comes back. Others
    /// have been free to take its key over since `max_wait`.
    pub(crate) fn hung_after(&self) -> Duration {
        self.max_wait().saturating_mul(10).max(Duration::from_secs(60))
    }

    /// Whether an expired value may stand in for a load that has failed.
    pub(super) fn falls_back(&self) -> bool {
        self.policy.stale_if_error.is_some() || self.windows.is_some()
    }

    /// A frame for a body that this call runs.
    pub(super) fn new_frame(&self) -> Arc<Frame> {
        Frame::new(self.core.id(), self.context.frame.clone(), !self.context.is_untracked)
    }

    pub(super) fn destination(&self) -> Destination {
        match self.place {
            Place::Store => Destination::Store,
            Place::Tier(_) | Place::Nowhere => Destination::Tier,
        }
    }

    /// The tier in which this call's loads are registered.
    pub(super) fn tier(&self) -> &Arc<Tier> {
        match &self.place {
            Place::Tier(tier) => tier,
            Place::Store | Place::Nowhere => &self.core.tier,
        }
    }

    /// The store, if this call's values live there.
    pub(super) fn store(&self) -> Option<Session<'_>> {
        let remote = self.core.remote.as_ref().filter(|_| matches!(self.place, Place::Store));
        let session = remote?.session(self.site, Lane::Read);
        Some(if self.context.shared_depth > 0 { session.skipping_copies() } else { session })
    }

    /// Makes the enclosing load depend on a key that this call asks for, whatever comes of that.
    pub(crate) fn note_asked(&self, key: &str, tags: &[SmolStr]) {
        self.context.note_asked(key, tags);
        if let Some(frame) = self.context.dependent() {
            frame.note_service(self.core.id());
        }
    }

    /// Makes the enclosing load depend on all that a value was built from.
    pub(super) fn inherit(&self, dependencies: &Dependencies) {
        if let Some(frame) = self.context.dependent() {
            frame.inherit(self.core.id(), dependencies);
        }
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
