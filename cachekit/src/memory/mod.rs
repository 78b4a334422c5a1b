//! What a service keeps in process: typed values, with no serialization on a hit, and the loads
//! that are under way.

mod entries;
mod entry;
mod flags;
mod flight;
mod frame;
mod hashed;
mod journal;
mod limits;
mod remove;
mod returns;
mod shard;
mod tags;
mod tiers;
mod waiter;
mod write;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use smol_str::SmolStr;

pub(crate) use self::entry::{Certificate, Entry, Identity, MaxAge, Reader};
pub(crate) use self::flight::{Claim, Destination, Flight, Handover, Outcome, Sequence, Start};
pub(crate) use self::frame::{Frame, ServiceId};
use self::hashed::HashedKey;
use self::journal::Journal;
pub(crate) use self::journal::Position;
pub(crate) use self::limits::Limits;
use self::limits::ShardLimits;
use self::shard::Shard;
pub(crate) use self::tags::TagCell;
pub(crate) use self::tiers::Tiers;
pub(crate) use self::waiter::{Heard, Heir, Patience, Waiter};
use crate::clock::{Millis, NEVER};
use crate::sync::AtomicU64;
use crate::{Error, codec};

pub(crate) struct Tier {
    shards: Box<[Shard]>,
    limits: ShardLimits,
    /// The uptime until which this tier is known to have heard other nodes' evictions.
    trusted_until: AtomicU64,
    pub(crate) journal: Arc<Journal>,
}

impl Tier {
    fn new(limits: Limits) -> Self {
        let (shards, limits) = limits.split();
        Self::with_shards(shards, limits, Journal::new())
    }

    /// A tier with the same bounds that is cheap to create, for one request.
    fn unsharded(limits: Limits, journal: Arc<Journal>) -> Self {
        let (shards, mut limits) = limits.split();
        limits.weight *= shards as u64;
        Self::with_shards(1, limits, journal)
    }

    fn with_shards(shards: usize, limits: ShardLimits, journal: Arc<Journal>) -> Self {
        Self {
            shards: (0..shards).map(|_| Shard::new(limits)).collect(),
            limits,
            trusted_until: AtomicU64::new(NEVER),
            journal,
        }
    }

    #[inline]
    fn shard(&self, key: HashedKey<'_>) -> &Shard {
        // The middle bits: the table inside the shard uses the lowest and the highest.
        &self.shards[(key.hash >> 32) as usize & (self.shards.len() - 1)]
    }

    /// Shows `read` the entry under `key`, whatever its state.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn read<R>(&self, key: &str, read: impl FnOnce(&Entry) -> Option<R>) -> Option<R> {
        let key = HashedKey::new(key);
        read(self.shard(key).entries.read().get(key)?)
    }

    /// [`read`](Self::read), without counting as a use of the entry.
    pub(crate) fn peek<R>(&self, key: &str, read: impl FnOnce(&Entry) -> Option<R>) -> Option<R> {
        let key = HashedKey::new(key);
        read(self.shard(key).entries.read().peek(key)?)
    }

    /// The keys that pass `test`, a shard at a time.
    pub(crate) fn keys(&self, shard: usize, test: impl Fn(&str) -> bool) -> Option<Vec<SmolStr>> {
        let entries = self.shards.get(shard)?.entries.read();
        Some(entries.iter().map(|(key, _)| key).filter(|key| test(key)).cloned().collect())
    }

    pub(crate) fn check_fits(&self, key: &str, entry: &Entry) -> Result<(), Error> {
        let ShardLimits { least_weight, .. } = self.limits;
        match (entries::weight(key, entry, least_weight), self.limits.heaviest()) {
            (weight, heaviest) if weight <= heaviest => Ok(()),
            (weight, heaviest) => Err(codec::too_large(weight as usize, heaviest as usize)),
        }
    }

    #[inline]
    pub(crate) fn is_trusted(&self, uptime: Millis) -> bool {
        uptime < self.trusted_until.load(SeqCst)
    }

    pub(crate) fn trust_until(&self, uptime: Millis) {
        self.trusted_until.store(uptime, SeqCst);
    }

    /// The number of entries and their estimated bytes.
    pub(crate) fn size(&self) -> (u64, u64) {
        let shards = self.shards.iter().map(|shard| shard.entries.read());
        shards.fold((0, 0), |(count, bytes), it| (count + it.count(), bytes + it.weight()))
    }
}
