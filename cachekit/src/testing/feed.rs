//! Not public API: a feed on a log in memory, for cachekit's own simulation.

#![allow(missing_docs, missing_debug_implementations)]

use std::sync::Arc;
use std::time::Duration;

use crate::feed::{Changes, Follower, Following, Log, Look, Pace, Position, Progress};
use crate::names::Eviction;
use crate::{CacheService, Error};

/// It gives the names of the changes after this many, and how many there are in all.
pub trait Names: Send + 'static {
    fn after(&mut self, changes: u64) -> impl Future<Output = (Vec<String>, u64)> + Send;
}

pub struct Feed(Following);

impl Feed {
    pub async fn start(
        cache: &CacheService,
        bookmark: &str,
        names: impl Names,
        interval: Duration,
    ) -> Result<Self, Error> {
        let core = Arc::clone(&cache.core);
        let progress = Progress::new(core.recorder.feeds.register(), interval);
        let follower = Follower::new(Listed(names), bookmark.into(), &[], core, progress).await?;
        Ok(Self(follower.start(Pace { interval, max_lag: None })))
    }

    pub async fn catch_up(&self) -> Result<(), Error> {
        self.0.catch_up().await
    }
}

struct Listed<N>(N);

impl<N: Names> Log for Listed<N> {
    type Position = u64;

    async fn read(&mut self, from: Option<&u64>, _: Look) -> Result<Changes<u64>, Error> {
        let (names, end) = self.0.after(from.copied().unwrap_or(0)).await;
        let both = |name: &String| [Eviction::Key(name.into()), Eviction::Tag(name.into())];
        Ok(Changes { evictions: names.iter().flat_map(both).collect(), widenings: 0, end })
    }

    fn check(&self) -> Result<(), Error> {
        Ok(())
    }

    fn note_evicted(&self, _: tokio::time::Instant) {}

    fn release(&self, _: &u64) {}
}

impl Position for u64 {
    fn precedes(&self, other: &Self) -> bool {
        self <= other
    }

    fn agrees_with(&self, _: &Self) -> bool {
        true
    }

    fn encode(&self) -> Vec<u8> {
        self.to_string().into_bytes()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes).ok()
    }
}
