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
            // A panic, as in a user's recorder of metrics, must not end the upkeep.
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
    #[cfg(feature = "testing")]
    if crate::simulation::elapsed().is_some() {
        return run_as_task(Arc::downgrade(chore) as _);
    }
    CHORES.add(chore);
    START.call_once(|| {
        let work = || {
            for round in rounds() {
                std::thread::sleep(TICK);
                CHORES.run(round);
            }
        };
        if let Err(error) = std::thread::Builder::new().name("cachekit-janitor".into()).spawn(work) {
            tracing::warn!(%error, "cannot start the janitor: expired entries stay until displaced");
        }
    });
}

fn rounds() -> impl Iterator<Item = Round> {
    (0..8).cycle().map(|tick| if tick == 0 { Round::Full } else { Round::Quick })
}

/// A simulation has one thread, and its own clock.
#[cfg(feature = "testing")]
fn run_as_task(chore: Weak<dyn Chore>) {
    tokio::spawn(async move {
        for round in rounds() {
            tokio::time::sleep(TICK).await;
            let Some(chore) = chore.upgrade() else { return };
            chore.run(round);
        }
    });
}
