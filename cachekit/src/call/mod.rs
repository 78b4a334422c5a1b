//! The one path each for reading, loading, writing and evicting, whatever the entry point.

mod call;
mod caller;
mod certify;
mod context;
mod evict;
mod fill;
mod hit;
mod inspect;
mod key;
mod load;
mod lookup;
mod offer;
#[cfg(feature = "http")]
mod page_load;
mod put;
mod put_if_absent;
mod repeats;
mod resolve;
mod transaction;
mod verify;
mod warnings;

use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Semaphore;

pub(crate) use self::call::Call;
pub(crate) use self::context::{Context, Mode, RequestScope, scoped};
pub(crate) use self::evict::{Evictor, Writing};
pub(crate) use self::hit::{Probe, Scope};
pub use self::inspect::{EntryInfo, Scan};
pub(crate) use self::key::Key;
pub(crate) use self::load::Load;
pub(crate) use self::lookup::Age;
pub(crate) use self::offer::Offer;
pub(crate) use self::put::{Item, Put};
use self::repeats::Repeats;
pub(crate) use self::transaction::{Puts, Transaction};
pub(crate) use self::verify::Verification;
use self::warnings::Warnings;
use crate::clock::{self, Clock, Millis, NEVER};
use crate::memory::{Limits, Sequence, ServiceId, Tier, Tiers};
use crate::names::Eviction;
use crate::remote::{Link, Mirror, Remote};
use crate::stats::{BreakerState, Recorder, Stats};
use crate::value::Codecs;
use crate::{janitor, random};

const MAX_BACKGROUND_LOADS: usize = 256;

/// What a service is configured with, apart from its store.
#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) namespace: String,
    pub(crate) default_ttl: Option<Duration>,
    pub(crate) enabled: bool,
    pub(crate) limits: Limits,
    pub(crate) local_tier: bool,
    pub(crate) local_ttl: Millis,
    pub(crate) outage_ttl: Millis,
    pub(crate) max_wait: Millis,
    pub(crate) shutdown_timeout: Duration,
    pub(crate) evict_again_after: Option<Duration>,
    /// The share of hits whose body runs as well.
    pub(crate) verify: f64,
    pub(crate) codecs: Codecs,
    pub(crate) clock: Clock,
    /// Created on first use, because nothing was installed.
    pub(crate) implicit: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            namespace: "cachekit".into(),
            default_ttl: None,
            enabled: true,
            limits: Limits::default(),
            local_tier: false,
            local_ttl: 30_000,
            outage_ttl: 0,
            max_wait: 30_000,
            shutdown_timeout: Duration::from_secs(5),
            evict_again_after: None,
            verify: 0.0,
            codecs: Codecs::default(),
            clock: Clock::default(),
            implicit: false,
        }
    }
}

/// The state behind all clones of one service.
pub(crate) struct Core {
    pub(crate) settings: Settings,
    pub(crate) remote: Option<Arc<Remote>>,
    pub(crate) tiers: Arc<Tiers>,
    /// `tiers.main`, one pointer closer to a hit.
    tier: Arc<Tier>,
    pub(crate) recorder: Arc<Recorder>,
    enabled: AtomicBool,
    default_ttl: AtomicU64,
    sequence: AtomicU64,
    pub(crate) background: Arc<Semaphore>,
    pub(crate) repeats: Arc<Repeats>,
    warnings: Warnings,
    /// The running schedules, by name.
    #[cfg(feature = "cron")]
    pub(crate) schedules: crate::task::NamedTasks,
    #[cfg(feature = "metrics")]
    _exporter: Arc<crate::stats::Exporter>,
}

impl Core {
    pub(crate) fn new(settings: Settings, link: Option<Link>) -> Arc<Self> {
        let clock = &settings.clock;
        let mut tiers = Tiers::new(settings.limits, clock.clone());
        if link.is_some() && settings.outage_ttl > 0 {
            tiers = tiers.with_outage_tier();
        }
        let tiers = Arc::new(tiers);
        janitor::assign(&tiers);
        let recorder = Arc::new(Recorder::new());
        let remote = link.map(|link| {
            Arc::new(Remote::new(link, clock.clone(), recorder.clone(), tiers.clone()))
        });
        let weak = remote.as_ref().map_or_else(Weak::new, Arc::downgrade);
        let repeats = Repeats::new(tiers.clone(), weak.clone(), clock.clone());
        janitor::assign(&repeats);
        #[cfg(feature = "testing")]
        if let Clock::Manual(clock) = clock {
            clock.on_advance(&tiers);
            clock.on_advance(&repeats);
        }
        #[cfg(feature = "metrics")]
        let exporter = {
            // It must not keep the store open.
            let (recorder, tiers) = (recorder.clone(), tiers.clone());
            let snapshot = move || stats(&recorder, &tiers, weak.upgrade().as_deref());
            Arc::new(crate::stats::Exporter::new(&settings.namespace, snapshot))
        };
        #[cfg(feature = "metrics")]
        janitor::assign(&exporter);
        Arc::new(Self {
            remote,
            tier: tiers.main.clone(),
            tiers,
            recorder,
            enabled: AtomicBool::new(settings.enabled),
            default_ttl: AtomicU64::new(settings.default_ttl.map_or(NEVER, clock::millis)),
            sequence: AtomicU64::new(0),
            background: Arc::new(Semaphore::new(MAX_BACKGROUND_LOADS)),
            repeats,
            warnings: Warnings::new(),
            #[cfg(feature = "cron")]
            schedules: crate::task::NamedTasks::default(),
            #[cfg(feature = "metrics")]
            _exporter: exporter,
            settings,
        })
    }

    pub(crate) fn stats(&self) -> Stats {
        stats(&self.recorder, &self.tiers, self.remote.as_deref())
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    pub(crate) fn set_enabled(&self, enabled: bool) {
        self.enabled.store(enabled, SeqCst);
    }

    pub(crate) fn set_default_ttl(&self, ttl: Option<Duration>) {
        self.default_ttl.store(ttl.map_or(NEVER, clock::millis), SeqCst);
    }

    /// Picks the calls that verify their hits.
    #[inline]
    pub(crate) fn verification(&self) -> Verification {
        let share = self.settings.verify;
        if share > 0.0 && random::fraction() < share {
            Verification::Wanted
        } else {
            Verification::None
        }
    }

    fn id(&self) -> ServiceId {
        ServiceId(std::ptr::from_ref(self).addr())
    }

    fn sequence(&self) -> Sequence {
        self.sequence.load(SeqCst)
    }

    /// Greater than every [`sequence`](Self::sequence) read before it, and no later one is less.
    fn next_sequence(&self) -> Sequence {
        self.sequence.fetch_add(1, SeqCst) + 1
    }
}

fn stats(recorder: &Recorder, tiers: &Tiers, remote: Option<&Remote>) -> Stats {
    let mut stats = Stats::counted_by(recorder);
    (stats.local_entries, stats.local_bytes) = tiers.size();
    if let Some(remote) = remote {
        stats.pending_evictions = remote.retries.pending() as u64;
        if remote.breaker.is_open() {
            stats.breaker = BreakerState::Open;
        }
    }
    stats
}

impl Mirror for Tiers {
    fn evict(&self, evictions: &[Eviction]) {
        Tiers::evict(self, evictions);
    }

    fn drop_copies(&self, keys: &[Eviction]) {
        Tiers::drop_copies(self, keys);
    }

    fn trust_until(&self, uptime: Millis) {
        self.main.trust_until(uptime);
    }
}
