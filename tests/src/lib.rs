//! Real servers for tests, a proxy that breaks connections, the history checker, the simulation, and the
//! property test of derived dependencies.

#![allow(missing_docs, reason = "only this workspace's tests use it")]

mod certificates;
mod conversation;
#[cfg(doctest)]
mod docs;
pub mod history;
mod proxy;
#[cfg(feature = "queries")]
pub mod queries;
pub mod server;
pub mod simulation;

use std::time::{Duration, Instant};

pub use self::certificates::Certificates;
pub use self::conversation::Conversation;
pub use self::proxy::Proxy;

/// Generous, since it is spent only by a test that fails.
const PATIENCE: Duration = Duration::from_secs(60);

/// The size of a test: `quick`, or `full` under `.ci/long scale`.
pub fn scaled<T>(quick: T, full: T) -> T {
    if std::env::var_os("FULL_SCALE").is_some() { full } else { quick }
}

/// Waits for something that gives no signal.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

pub fn block_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
