#[macro_use]
mod deployment;
mod gated;
mod logs;
mod source;

use std::time::Duration;

pub(crate) use cachekit_tests::eventually;
use serde::{Deserialize, Serialize};

pub(crate) use self::deployment::{Deployment, Tiering, hear, node, service_on};
pub(crate) use self::gated::GatedStore;
pub(crate) use self::logs::Logs;
pub(crate) use self::source::{Down, Source};

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct User {
    pub(crate) id: u64,
    pub(crate) name: String,
}

pub(crate) fn user(id: u64) -> User {
    User { id, name: format!("user {id}") }
}

/// The same cases on every run.
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(7);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
