//! The one path each for reading, loading, writing and evicting, whatever the entry point.
//!
//! A [`Call`] decides once where its values live: its [`Home`]. A miss is then a [`Load`], a write a
//! [`Put`], and an eviction an [`Evictor`]. The attributes, `wrap`, HTTP and the feed use only these.

mod cached;
mod context;
mod core;
mod doubt;
mod errors;
mod evict;
mod hit;
mod in_memory;
mod inspect;
mod key;
mod load;
mod offer;
mod on_store;
mod put;
mod put_if;
mod reload_if;
mod reloads;
mod repeats;
mod rounds;
mod settle;
mod solo;
mod transaction;
mod verify;
mod warnings;

use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;

use self::cached::Cached;
pub(crate) use self::cached::{Age, Windows};
pub(crate) use self::context::{Context, Mode, RequestScope, Scopes, scoped};
pub(crate) use self::core::{Core, Settings};
pub(crate) use self::evict::Evictor;
pub use self::hit::Missed;
pub(crate) use self::hit::{Probe, Scope};
pub use self::inspect::{EntryInfo, Scan};
pub(crate) use self::load::Load;
pub(crate) use self::offer::Offer;
pub(crate) use self::put::Put;
pub(crate) use self::put_if::Wanting;
pub(crate) use self::solo::Solo;
pub(crate) use self::transaction::{Puts, Transaction};
pub(crate) use self::verify::Verification;
use crate::Error;
use crate::clock::{self, Expiry, Millis};
use crate::flight::{Frame, Reads};
use crate::hooks::Hooks;
use crate::memory::{Reader, Tier};
use crate::names::check_length;
use crate::options::{Placement, Policy};
use crate::remote::{Lane, Session};
use crate::runtime::Driver;
use crate::stats::{Count, Site, Warning};
use crate::value::{Instance, Wanted};

/// One call into the cache: what all its keys have in common.
#[derive(Clone)]
pub(crate) struct Call {
    core: Arc<Core>,
    site: &'static Site,
    policy: Policy,
    pub(crate) hooks: Option<Arc<Hooks>>,
    /// What its `reload_if` rejected last. It holds that value, so that no other gets its address.
    rejected: Option<Box<Cached>>,
    context: Context,
    instance: Instance,
    wanted: Wanted,
    home: Home,
    driver: Driver,
    is_refresh: bool,
    pub(crate) verification: Verification,
    pub(crate) windows: Option<Windows>,
}

/// Where a call's values live.
#[derive(Clone)]
enum Home {
    Memory,
    Request(Arc<Tier>),
    Store,
    /// In memory, but that has lost touch with the other nodes. It loads as if on a store that is down.
    Unreachable,
    /// It neither reads nor stores. Its writes are evictions.
    Nowhere,
}

/// Who makes a call.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub(crate) site: &'static Site,
    pub(crate) driver: Driver,
    pub(crate) instance: Instance,
}

impl Origin {
    /// A task that runs no generic function.
    pub(crate) fn task(site: &'static Site) -> Self {
        Self { site, driver: Driver::Task, instance: Instance::default() }
    }
}

impl Call {
    pub(crate) fn new(core: Arc<Core>, origin: Origin, wanted: Wanted, policy: Policy) -> Self {
        let Origin { site, driver, instance } = origin;
        let (mut context, driver) = (Context::current(), core.driver(driver));
        if policy.ignores_scopes {
            context = context.outside_scopes();
        }
        let home = match policy.placement {
            _ if !core.is_enabled() || context.scopes().mode == Mode::Bypass => Home::Nowhere,
            Placement::Service if core.remote.is_none() => Home::Memory,
            Placement::Service if driver == Driver::Thread => {
                core.warn_of_plain_function(site);
                Home::Memory
            }
            Placement::Service => Home::Store,
            Placement::Local => Home::Memory,
            Placement::Request => context.request_tier(&core).map_or(Home::Nowhere, Home::Request),
        };
        let verification = Verification::None;
        Self {
            is_refresh: matches!(context.scopes().mode, Mode::Refresh(_)),
            core,
            site,
            policy,
            hooks: None,
            rejected: None,
            context,
            instance,
            wanted,
            home,
            driver,
            verification,
            windows: None,
        }
    }

    pub(crate) fn site(&self) -> &'static Site {
        self.site
    }

    pub(crate) fn policy(&self) -> &Policy {
        &self.policy
    }

    pub(crate) fn pick_for_verification(&self) -> Verification {
        self.core.verification()
    }

    /// Whether a load may use the cache. Inside a transaction it would publish uncommitted data.
    pub(crate) fn may_load(&self) -> bool {
        !matches!(self.home, Home::Nowhere) && self.context.transaction().is_none()
    }

    /// Notes that the key was asked for, and says whether its load may use the cache.
    pub(crate) fn admits(&self, key: &str, tags: &[SmolStr]) -> bool {
        self.note_asked(key, tags);
        self.may_load() && self.check(key, tags).is_ok()
    }

    pub(crate) fn is_forced(&self) -> bool {
        self.is_refresh || self.verification == Verification::Running
    }

    fn max_wait(&self) -> Millis {
        self.policy.max_wait.unwrap_or(self.core.settings.max_wait)
    }

    /// When a load that no caller is left to cancel is given up, so that its permit comes back. Others
    /// have been free to take its key over since `max_wait`.
    pub(crate) fn hung_after(&self) -> Duration {
        Duration::from_millis(self.max_wait().saturating_mul(10).max(60_000))
    }

    /// Whether an expired value may stand in for a load that has failed.
    fn falls_back(&self) -> bool {
        self.policy.stale_if_error.is_some() || self.windows.is_some()
    }

    /// A frame for a body that this call runs.
    fn new_frame(&self) -> Arc<Frame> {
        let is_tracked = !self.context.scopes().is_untracked;
        Frame::new(self.core.id(), self.driver, self.context.frame.as_ref(), is_tracked)
    }

    /// The tier that this call's values live in, if they live in process.
    fn tier(&self) -> Option<&Tier> {
        match &self.home {
            Home::Memory => Some(&self.core.memory.main),
            Home::Request(tier) => Some(tier),
            Home::Store | Home::Unreachable | Home::Nowhere => None,
        }
    }

    /// [`tier`](Self::tier), if that is known to have heard the other nodes' evictions.
    fn trusted_tier(&self) -> Option<&Tier> {
        self.tier()
            .filter(|_| self.core.remote.is_none() || self.core.memory.is_trusted(clock::uptime()))
    }

    /// Whether memory has heard the other nodes' evictions. A service without a local tier starts to
    /// listen when it first keeps a value in process.
    async fn trusts_memory(&self) -> bool {
        let is_trusted = || self.core.memory.is_trusted(clock::uptime());
        if let Some(remote) = self.core.remote.as_ref().filter(|_| !is_trusted()) {
            // The listener counts its own failures.
            let _ = Box::pin(remote.listen(self.driver)).await;
        }
        is_trusted()
    }

    /// [`tier`](Self::tier), after [`trusts_memory`](Self::trusts_memory).
    async fn reach_tier(&self) -> Option<&Tier> {
        let tier = self.tier()?;
        self.trusts_memory().await.then_some(tier)
    }

    /// The store, if this call's values live there.
    fn store(&self) -> Option<Session<'_>> {
        let remote = self.core.remote.as_ref().filter(|_| matches!(self.home, Home::Store));
        let session = remote?.session(self.site, Lane::Read);
        let needs_latest = self.is_inside_store_load() || self.rejected.is_some();
        Some(if needs_latest { session.skipping_copies() } else { session })
    }

    /// Whether its value goes into one for the store, which must not be built from anything that lags.
    fn is_inside_store_load(&self) -> bool {
        self.core.remote.is_some() && self.context.scopes().store_depth > 0
    }

    /// Makes the enclosing load depend on a key that this call asks for, whatever comes of that.
    pub(crate) fn note_asked(&self, key: &str, tags: &[SmolStr]) {
        self.context.note_asked(Some(self.core.id()), key, tags);
    }

    /// Makes the enclosing load depend on all that a value was built from.
    fn inherit(&self, reads: &Reads, expiry: Expiry) {
        if let Some(frame) = &self.context.frame {
            frame.inherit(self.core.id(), reads, expiry, !self.context.scopes().is_untracked);
        }
    }

    fn reader<'a>(&self, tags: &'a [SmolStr]) -> Reader<'a, SmolStr> {
        Reader { version: self.policy.version(), instance: self.instance, tags }
    }

    pub(crate) fn check(&self, key: &str, tags: &[SmolStr]) -> Result<(), Error> {
        let check_tags = |()| tags.iter().try_for_each(|tag| check_length("tag", tag));
        self.counted(check_length("key", key).and_then(check_tags))
    }

    /// Whether to log this warning now.
    pub(crate) fn is_due(&self, warning: Warning) -> bool {
        self.core.recorder.is_due(self.site, warning)
    }

    fn count(&self, count: Count) {
        self.core.recorder.count(self.site, count);
    }

    fn counted<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        result.inspect_err(|error| self.core.recorder.error(self.site, error))
    }
}
