//! Random numbers that no seed of the application's can make two nodes agree on.

use std::hash::{BuildHasher, RandomState};

pub(crate) fn u64() -> u64 {
    #[cfg(feature = "testing")]
    if let Some(number) = crate::simulation::random() {
        return number;
    }
    // Each `RandomState` has new keys, derived from the operating system's randomness.
    RandomState::new().hash_one(())
}

pub(crate) fn u128() -> u128 {
    u128::from(u64()) << 64 | u128::from(u64())
}

/// Uniform in `0.0..1.0`.
pub(crate) fn fraction() -> f64 {
    (u64() >> 11) as f64 / (1u64 << 53) as f64
}
