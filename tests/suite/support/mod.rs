#[macro_use]
mod deployment;
mod gated;
mod logs;
mod report;
mod slow;
mod source;

use std::time::Duration;

pub(crate) use cachekit_tests::eventually;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

pub(crate) use self::deployment::{Deployment, Tiering, hear, node, service_on};
pub(crate) use self::gated::GatedStore;
pub(crate) use self::logs::Logs;
pub(crate) use self::report::{report, token};
pub(crate) use self::slow::SlowStore;
pub(crate) use self::source::{Down, Source};

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Starts `rate` calls a second at random moments for `length`. Gives each one's output and time.
pub(crate) async fn arrivals<F>(
    rate: u32,
    length: Duration,
    mut call: impl FnMut(u64) -> F,
) -> Vec<(F::Output, Duration)>
where
    F: Future<Output: Send> + Send + 'static,
{
    let (began, mut random) = (Instant::now(), fastrand::Rng::with_seed(rate.into()));
    let (mut next, mut calls) = (began, Vec::new());
    while next < began + length {
        tokio::time::sleep_until(next).await;
        calls.push(tokio::spawn(timed(call(calls.len() as u64))));
        next += Duration::from_secs_f64(-(1.0 - random.f64()).ln() / f64::from(rate));
    }
    futures_util::future::try_join_all(calls).await.unwrap()
}

/// For tests on tokio's paused clock.
pub(crate) async fn timed<F: Future>(call: F) -> (F::Output, Duration) {
    let began = Instant::now();
    (call.await, began.elapsed())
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
