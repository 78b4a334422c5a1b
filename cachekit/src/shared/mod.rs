//! The protocol that nodes follow on a [`Store`]: leases, tags, evictions and their retries.
//! docs/architecture.md walks through it.

mod announce;
mod backlog;
mod evict;
mod keyspace;
mod lease;
mod listener;
mod look;
mod message;
mod put;
mod recovery;
mod session;
mod tags;
#[cfg(feature = "cron")]
mod tick;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::JoinHandle;

pub(crate) use self::backlog::Pending;
pub(crate) use self::evict::Unlanded;
pub(crate) use self::keyspace::{Epoch, Keyspace, is_entry_key};
pub(crate) use self::lease::{LEASE, Lease, LeaseRequest, Leases, Release};
use self::listener::Listener;
pub(crate) use self::look::Sighting;
pub(crate) use self::message::Message;
pub(crate) use self::put::PUT_WINDOW;
pub(crate) use self::recovery::Health;
pub(crate) use self::session::Session;
pub(crate) use self::tags::HeldTags;
use crate::clock::Clock;
use crate::local::Tiers;
use crate::random;
use crate::stats::{Recorder, Site};
use crate::store::{Backplane, Store};
use crate::task::OwnedTask;

/// The store of a service, as the builder describes it.
pub(crate) struct Remote {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) backplane: Option<Arc<dyn Backplane>>,
    pub(crate) keyspace: Keyspace,
    pub(crate) timeout: Duration,
    /// For work that starts outside any runtime, such as in a destructor.
    pub(crate) runtime: Handle,
}

pub(crate) struct Shared {
    pub(crate) remote: Remote,
    pub(crate) health: Arc<Health>,
    pub(crate) clock: Clock,
    recorder: Arc<Recorder>,
    tiers: Arc<Tiers>,
    /// Marks this node's messages.
    node: u64,
    recovery: Mutex<Option<OwnedTask>>,
    listener: Mutex<Option<Listener>>,
}

impl Shared {
    pub(crate) fn new(
        remote: Remote,
        clock: Clock,
        recorder: Arc<Recorder>,
        tiers: Arc<Tiers>,
    ) -> Self {
        if remote.backplane.is_some() {
            tiers.main.trust_until(0);
        }
        Self {
            remote,
            health: Arc::default(),
            clock,
            recorder,
            tiers,
            node: random::u64(),
            recovery: Mutex::default(),
            listener: Mutex::default(),
        }
    }

    pub(crate) fn session<'a>(self: &'a Arc<Self>, site: &'static Site) -> Session<'a> {
        Session { shared: self, site }
    }

    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        Handle::try_current().as_ref().unwrap_or(&self.remote.runtime).spawn(work)
    }

    /// Connecting takes several round trips.
    fn connect_timeout(&self) -> Duration {
        self.remote.timeout.saturating_mul(3).max(Duration::from_millis(1500))
    }
}
