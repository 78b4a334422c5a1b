//! Puts a thread's time and randomness under a test's control.
//!
//! The library reads both only through [`clock`](crate::clock) and [`random`](crate::random), which
//! ask here first. While a [`Simulation`] lives, time is that of the thread's tokio runtime, which
//! the test pauses, and random numbers follow from a seed.

use std::cell::Cell;
use std::time::Duration;

use tokio::time::Instant;

#[derive(Clone, Copy)]
struct Sources {
    began: Instant,
    random: u64,
}

thread_local!(static SOURCES: Cell<Option<Sources>> = const { Cell::new(None) });

/// Controls this thread until it is dropped. For cachekit's own tests.
#[derive(Debug)]
pub struct Simulation(());

impl Simulation {
    /// Call it inside a current-thread runtime whose clock is paused.
    pub fn begin(seed: u64) -> Self {
        SOURCES.set(Some(Sources { began: Instant::now(), random: seed }));
        Self(())
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        SOURCES.set(None);
    }
}

/// The time since this thread's simulation began, if there is one.
#[inline]
pub(crate) fn elapsed() -> Option<Duration> {
    SOURCES.get().map(|sources| sources.began.elapsed())
}

/// The next number of this thread's simulation, if there is one. The generator is SplitMix64.
pub(crate) fn random() -> Option<u64> {
    let mut sources = SOURCES.get()?;
    sources.random = sources.random.wrapping_add(0x9e37_79b9_7f4a_7c15);
    SOURCES.set(Some(sources));

    let mut mixed = sources.random;
    mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    Some(mixed ^ (mixed >> 31))
}
