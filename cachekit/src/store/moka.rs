use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use moka::Expiry;
use moka::ops::compute::Op;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::broadcast;

use super::{Backplane, Page, Store, StoreFuture, Subscription, Write};
use crate::Error;
use crate::sync::lock_registry;

/// A subscriber further behind than this loses its link.
const CHANNEL_CAPACITY: usize = 4096;

/// What moka and the allocator add to a record.
const OVERHEAD: usize = 400;

/// A store inside this process that holds the same bytes as a server would.
///
/// Needs the feature `moka`.
///
/// Clones share their data and their backplane, so several services on one `MokaStore` behave as
/// several nodes. That makes it the store for tests; for speed, use no store at all.
#[derive(Clone)]
pub struct MokaStore {
    records: Cache<String, Kept>,
    max_bytes: u64,
    channels: Arc<Channels>,
}

#[derive(Clone)]
struct Kept {
    record: Arc<[u8]>,
    ttl: Option<Duration>,
}

impl MokaStore {
    /// A store of at most 256 MiB.
    pub fn new() -> Self {
        Self::with_max_bytes(256 << 20)
    }

    /// A store that drops its least recently used records beyond `max_bytes`.
    pub fn with_max_bytes(max_bytes: u64) -> Self {
        let records = Cache::builder()
            .max_capacity(max_bytes)
            // The default policy may turn a new key away, and a lease is always new.
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|key: &String, kept: &Kept| {
                u32::try_from(key.len() + kept.record.len() + OVERHEAD).unwrap_or(u32::MAX)
            })
            .expire_after(OwnTtl)
            .build();
        Self { records, max_bytes, channels: Arc::default() }
    }

    fn apply(&self, write: &Write) -> bool {
        let mut holds = false;
        self.records.entry_by_ref(write.key()).and_compute_with(|current| {
            holds = write.condition().holds(current.as_ref().map(|entry| &*entry.value().record));
            match write.record() {
                _ if !holds => Op::Nop,
                Some(record) => Op::Put(Kept { record: record.into(), ttl: write.ttl() }),
                None => Op::Remove,
            }
        });
        holds
    }
}

impl Default for MokaStore {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MokaStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MokaStore").field("max_bytes", &self.max_bytes).finish_non_exhaustive()
    }
}

impl Store for MokaStore {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        Box::pin(async {
            Ok(keys
                .iter()
                .map(|key| self.records.get(key).map(|kept| kept.record.to_vec()))
                .collect())
        })
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        Box::pin(async { Ok(writes.iter().map(|write| self.apply(write)).collect()) })
    }

    fn can_list(&self) -> bool {
        true
    }

    // moka cannot resume an iteration, so there is one page.
    fn list<'a>(&'a self, prefix: &'a str, _: Option<&'a [u8]>) -> StoreFuture<'a, Page> {
        let keys = || {
            self.records
                .iter()
                .filter(|(key, _)| key.starts_with(prefix))
                .map(|(key, _)| key.to_string())
        };
        let keys = keys().collect();
        Box::pin(async { Ok(Page::new(keys, None)) })
    }

    fn backplane(&self) -> Option<Arc<dyn Backplane>> {
        Some(self.channels.clone())
    }

    fn max_record_bytes(&self) -> usize {
        usize::try_from(self.max_bytes / 2).unwrap_or(usize::MAX)
    }
}

struct OwnTtl;

impl Expiry<String, Kept> for OwnTtl {
    fn expire_after_create(&self, _: &String, kept: &Kept, _: Instant) -> Option<Duration> {
        kept.ttl
    }

    fn expire_after_update(
        &self,
        _: &String,
        kept: &Kept,
        _: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        kept.ttl
    }
}

#[derive(Default)]
struct Channels(Mutex<HashMap<String, broadcast::Sender<String>>>);

impl Backplane for Channels {
    fn publish<'a>(&'a self, channel: &'a str, message: &'a str) -> StoreFuture<'a, ()> {
        Box::pin(async move {
            let mut channels = lock_registry(&self.0);
            if channels.get(channel).is_some_and(|sender| sender.send(message.to_owned()).is_err())
            {
                channels.remove(channel);
            }
            Ok(())
        })
    }

    fn subscribe<'a>(&'a self, channel: &'a str) -> StoreFuture<'a, Box<dyn Subscription>> {
        Box::pin(async move {
            let mut channels = lock_registry(&self.0);
            let sender = channels
                .entry(channel.to_owned())
                .or_insert_with(|| broadcast::Sender::new(CHANNEL_CAPACITY));
            Ok(Box::new(Messages(sender.subscribe())) as _)
        })
    }
}

struct Messages(broadcast::Receiver<String>);

impl Subscription for Messages {
    fn next(&mut self) -> StoreFuture<'_, String> {
        Box::pin(async { self.0.recv().await.map_err(Error::unavailable) })
    }
}
