//! A service's settings and state.

use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::Verification;
use super::repeats::Repeats;
use super::warnings::Warnings;
use crate::clock::{self, Clock, Millis, NEVER};
use crate::flight::ServiceId;
use crate::memory::{Entry, Limits, Memory, Tier};
use crate::names::{Eviction, Sequence, Warrants};
use crate::remote::{Link, Remote};
use crate::runtime::{self, Cleanups, Driver};
use crate::stats::{BreakerState, Recorder, Stats};
use crate::value::Codecs;
use crate::{janitor, random};

const MAX_BACKGROUND_LOADS: usize = 256;

/// What a service is configured with, apart from its store.
#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) namespace: String,
    /// Without its password. `None` for a store that the user has built.
    pub(crate) store_url: Option<String>,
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
            store_url: None,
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
    pub(crate) memory: Arc<Memory>,
    /// The loads whose values do not go to memory. It has no entries, and no eviction voids these.
    pub(super) store_flights: Tier,
    pub(crate) recorder: Arc<Recorder>,
    enabled: AtomicBool,
    pub(super) default_ttl: AtomicU64,
    sequence: AtomicU64,
    background: Arc<Semaphore>,
    pub(crate) repeats: Arc<Repeats>,
    pub(super) cleanups: Arc<Cleanups>,
    pub(super) warnings: Warnings,
    pub(crate) warrants: Arc<Warrants>,
    /// The running schedules, by name.
    #[cfg(feature = "cron")]
    pub(crate) schedules: crate::task::NamedTasks,
    #[cfg(feature = "metrics")]
    _exporter: Arc<crate::stats::Exporter>,
}

impl Core {
    pub(crate) fn new(settings: Settings, link: Option<Link>) -> Arc<Self> {
        let clock = &settings.clock;
        let mut memory = Memory::new(settings.limits, clock.clone());
        if link.is_some() && settings.outage_ttl > 0 {
            memory.outage = Some(Box::new(Memory::new(settings.limits, clock.clone())));
        }
        let memory = Arc::new(memory);
        janitor::assign(&memory);
        let recorder = Arc::new(Recorder::new());
        let remote = link.map(|link| {
            Arc::new(Remote::new(link, clock.clone(), recorder.clone(), memory.clone()))
        });
        let weak = remote.as_ref().map_or_else(Weak::new, Arc::downgrade);
        let repeats = Repeats::new(memory.clone(), weak.clone(), clock.clone());
        janitor::assign(&repeats);
        #[cfg(feature = "testing")]
        if let Clock::Manual(clock) = clock {
            clock.on_advance(&memory);
            clock.on_advance(&repeats);
        }
        #[cfg(feature = "metrics")]
        let exporter = {
            // It must not keep the store open.
            let (recorder, memory) = (recorder.clone(), memory.clone());
            let snapshot = move || stats(&recorder, &memory, weak.upgrade().as_deref());
            Arc::new(crate::stats::Exporter::new(&settings.namespace, snapshot))
        };
        #[cfg(feature = "metrics")]
        janitor::assign(&exporter);
        Arc::new(Self {
            remote,
            store_flights: Tier::new(Limits::default()),
            memory,
            recorder,
            enabled: AtomicBool::new(settings.enabled),
            default_ttl: AtomicU64::new(settings.default_ttl.map_or(NEVER, clock::millis)),
            sequence: AtomicU64::new(0),
            background: Arc::new(Semaphore::new(MAX_BACKGROUND_LOADS)),
            repeats,
            cleanups: Arc::default(),
            warnings: Warnings::default(),
            warrants: Warrants::new(),
            #[cfg(feature = "cron")]
            schedules: crate::task::NamedTasks::default(),
            #[cfg(feature = "metrics")]
            _exporter: exporter,
            settings,
        })
    }

    pub(crate) fn stats(&self) -> Stats {
        stats(&self.recorder, &self.memory, self.remote.as_deref())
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

    /// `driver`, which for a plain function depends on how the store was opened.
    #[inline]
    pub(super) fn driver(&self, driver: Driver) -> Driver {
        let has_own_thread = || self.remote.as_ref().is_some_and(|it| it.link.is_on_own_thread);
        match driver {
            Driver::Thread
                if has_own_thread() && !runtime::is_io_thread() && !runtime::is_ending() =>
            {
                Driver::ThreadWithStore
            }
            driver => driver,
        }
    }

    /// Removes the entries that have an `on_remove`, and waits for that. Those stored later stay.
    pub(crate) async fn finish_cleanups(&self) {
        let count = self.cleanups.count();
        let is_due = |entry: &Entry| entry.cleanup().is_some_and(|it| it.is_among_first(count));
        // One may have been on its way into the tier.
        while !self.cleanups.have_ended(count) {
            let memories = [&*self.memory].into_iter().chain(self.memory.outage.as_deref());
            let keys = memories.flat_map(|it| it.main.keys_of(is_due)).map(Eviction::Key);
            self.memory.evict(&Vec::from_iter(keys));
            clock::by(Instant::now() + Duration::from_millis(100), self.cleanups.ended(count))
                .await;
        }
    }

    /// Room for work that outlives its caller. `None` if too much does.
    pub(crate) fn background_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.background.clone().try_acquire_owned().ok()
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

    #[inline]
    pub(super) fn id(&self) -> ServiceId {
        ServiceId(std::ptr::from_ref(self).addr())
    }

    /// The clock of the flights to the store.
    pub(super) fn sequence(&self) -> Sequence {
        self.sequence.load(SeqCst)
    }

    /// Greater than every [`sequence`](Self::sequence) read before it, and no later one is less.
    pub(super) fn next_sequence(&self) -> Sequence {
        self.sequence.fetch_add(1, SeqCst) + 1
    }
}

fn stats(recorder: &Recorder, memory: &Memory, remote: Option<&Remote>) -> Stats {
    let mut stats = Stats::counted_by(recorder);
    (stats.local_entries, stats.local_bytes) = memory.size();
    if let Some(remote) = remote {
        stats.pending_evictions = remote.retries.pending() as u64;
        if remote.breaker.is_open() {
            stats.breaker = BreakerState::Open;
        }
    }
    stats
}
