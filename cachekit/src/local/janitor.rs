//! One thread for the upkeep of all services. It belongs to no runtime, so it outlives them all.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, Once, Weak};
use std::time::Duration;

use crate::sync::lock_registry;

const TICK: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Round {
    Quick,
    /// Every two seconds.
    Full,
}

pub(crate) trait Chore: Send + Sync {
    fn run(&self, round: Round);
}

/// Chores, each of which lasts as long as its owner keeps it.
#[derive(Debug, Default)]
pub(crate) struct Chores(Mutex<Vec<Weak<dyn Chore>>>);

impl Chores {
    pub(crate) fn add(&self, chore: &Arc<impl Chore + 'static>) {
        lock_registry(&self.0).push(Arc::downgrade(chore) as _);
    }

    pub(crate) fn run(&self, round: Round) {
        let mut chores = lock_registry(&self.0);
        chores.retain(|chore| chore.strong_count() > 0);
        let snapshot = chores.clone();
        drop(chores);
        for chore in snapshot.iter().filter_map(Weak::upgrade) {
            // A sweep runs users' destructors, and their panic must not end the upkeep.
            let _ = catch_unwind(AssertUnwindSafe(move || chore.run(round)));
        }
    }
}

pub(crate) fn assign(chore: &Arc<impl Chore + 'static>) {
    static CHORES: Chores = Chores(Mutex::new(Vec::new()));
    static START: Once = Once::new();
    // Model tests own their locks: no real thread may touch them.
    if cfg!(test) {
        return;
    }
    CHORES.add(chore);
    START.call_once(|| {
        let work = || {
            for tick in (0..8).cycle() {
                std::thread::sleep(TICK);
                CHORES.run(if tick == 0 { Round::Full } else { Round::Quick });
            }
        };
        if let Err(error) = std::thread::Builder::new().name("cachekit-janitor".into()).spawn(work) {
            tracing::warn!(%error, "cannot start the janitor: expired entries stay until displaced");
        }
    });
}
