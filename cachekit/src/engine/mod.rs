//! The one path each for reading, loading, writing and evicting, whatever the entry point.

mod call;
mod candidate;
mod evict;
mod fill;
mod hit;
mod inspect;
mod load;
mod look;
#[cfg(test)]
mod model;
mod put;
mod put_if_absent;
mod resolve;

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::time::Duration;

use tokio::sync::Semaphore;

pub(crate) use self::call::Call;
pub(crate) use self::candidate::Offer;
pub(crate) use self::evict::Evictor;
pub(crate) use self::hit::Probe;
pub use self::inspect::{EntryInfo, Scan};
pub(crate) use self::load::{Load, Slot};
pub(crate) use self::look::Age;
pub(crate) use self::put::{Item, Put};
use crate::clock::{self, Clock, Millis, NEVER};
use crate::codec::Codecs;
use crate::local::{Limits, Sequence, Tier, Tiers, janitor};
use crate::shared::{Remote, Shared};
use crate::stats::{Recorder, Sources};

const MAX_BACKGROUND_LOADS: usize = 256;

/// Keeps the slow path's state out of users' futures, and its code out of their crates.
pub(crate) type Boxed<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>>;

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
            codecs: Codecs::default(),
            clock: Clock::default(),
            implicit: false,
        }
    }
}

/// The state behind all clones of one service.
pub(crate) struct Core {
    pub(crate) settings: Settings,
    pub(crate) shared: Option<Arc<Shared>>,
    pub(crate) tiers: Arc<Tiers>,
    /// `tiers.main`, one pointer closer to a hit.
    tier: Arc<Tier>,
    pub(crate) recorder: Arc<Recorder>,
    enabled: AtomicBool,
    default_ttl: AtomicU64,
    sequence: AtomicU64,
    pub(crate) background: Arc<Semaphore>,
    #[cfg(feature = "cron")]
    pub(crate) schedules: Arc<crate::schedule::Schedules>,
    #[cfg(feature = "metrics")]
    _exporter: Arc<crate::stats::Exporter>,
}

impl Core {
    pub(crate) fn new(settings: Settings, remote: Option<Remote>) -> Arc<Self> {
        let clock = &settings.clock;
        let tiers = Arc::new(Tiers::new(settings.limits, clock.clone(), settings.max_wait));
        janitor::assign(&tiers);
        #[cfg(feature = "testing")]
        if let Clock::Manual(clock) = clock {
            clock.on_advance(&tiers);
        }
        let recorder = Arc::new(Recorder::new());
        let shared = remote.map(|remote| {
            Arc::new(Shared::new(remote, clock.clone(), recorder.clone(), tiers.clone()))
        });
        #[cfg(feature = "metrics")]
        let exporter = Arc::new(crate::stats::Exporter::new(
            &settings.namespace,
            sources(&recorder, &tiers, shared.as_deref()),
        ));
        #[cfg(feature = "metrics")]
        janitor::assign(&exporter);
        Arc::new(Self {
            shared,
            tier: tiers.main.clone(),
            tiers,
            recorder,
            enabled: AtomicBool::new(settings.enabled),
            default_ttl: AtomicU64::new(settings.default_ttl.map_or(NEVER, clock::millis)),
            sequence: AtomicU64::new(0),
            background: Arc::new(Semaphore::new(MAX_BACKGROUND_LOADS)),
            #[cfg(feature = "cron")]
            schedules: Arc::default(),
            #[cfg(feature = "metrics")]
            _exporter: exporter,
            settings,
        })
    }

    pub(crate) fn stats(&self) -> crate::Stats {
        sources(&self.recorder, &self.tiers, self.shared.as_deref()).snapshot()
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

    fn sequence(&self) -> Sequence {
        self.sequence.load(SeqCst)
    }

    /// Greater than every [`sequence`](Self::sequence) read before it, and no later one is less.
    fn next_sequence(&self) -> Sequence {
        self.sequence.fetch_add(1, SeqCst) + 1
    }
}

fn sources(recorder: &Arc<Recorder>, tiers: &Tiers, shared: Option<&Shared>) -> Sources {
    Sources {
        recorder: recorder.clone(),
        tier: tiers.main.clone(),
        health: shared.map(|shared| shared.health.clone()),
    }
}
