use super::Entry;

const MIB: u64 = 1 << 20;

const DEFAULT_BYTES: u64 = 256 * MIB;

/// The share of a shard for entries that were used again. Much more leaves new ones so little time
/// that on real traces a small cache loses to LRU.
const LASTING_SHARE: f64 = 0.85;

/// A shard bears no more of one entry than one part in this many of its own limit.
const LARGE: u64 = 16;

/// Keeps sums of weights far from overflow.
const MOST_BYTES: u64 = 1 << 56;

/// The bounds of a tier. Where one is not given, it follows from the other.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    pub(crate) max_entries: Option<u64>,
    pub(crate) max_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct ShardLimits {
    pub(super) weight: u64,
    /// No entry weighs less than `max_bytes / max_entries`, so one budget enforces both limits.
    least_weight: u64,
    /// What an entry weighs beyond this is its *excess*, of which each shard bears an equal part.
    pub(super) most_borne: u64,
    /// What any one entry may weigh.
    pub(super) heaviest: u64,
    shards: u64,
}

impl Limits {
    pub(super) fn bytes(self) -> u64 {
        let roomy = |entries: u64| entries.saturating_mul(4096).max(DEFAULT_BYTES);
        let bytes = self.max_bytes.or(self.max_entries.map(roomy)).unwrap_or(DEFAULT_BYTES);
        bytes.clamp(1, MOST_BYTES)
    }

    pub(super) fn room(self) -> usize {
        usize::try_from(self.bytes()).unwrap_or(usize::MAX)
    }

    /// The number of shards, a power of two, and the limits of each.
    pub(super) fn split(self) -> (usize, ShardLimits) {
        let bytes = self.bytes();
        let entries = self.max_entries.unwrap_or(bytes / 256).clamp(1, bytes);
        // More shards contend less, but small ones fill unevenly.
        let by_bytes = (bytes / (16 * MIB)).max((bytes / MIB).min(8));
        let shards = 1 << (entries / 256).min(by_bytes).clamp(1, 256).ilog2();
        let least_weight = bytes / entries;
        // A shard admits nothing that would fill it, so one for a single entry gets some room.
        let weight = (least_weight * entries / shards).max(least_weight + least_weight / 2);
        (shards as usize, ShardLimits::new(weight, least_weight, shards))
    }
}

impl ShardLimits {
    fn new(weight: u64, least_weight: u64, shards: u64) -> Self {
        // A shard counts its entries in 32 bits.
        let weight = weight.min(least_weight.saturating_mul(u32::MAX.into()));
        let most_borne = if shards == 1 { weight } else { weight / LARGE };
        // An entry counts its bytes in 32 bits.
        let heaviest =
            lasting_share(weight * shards).min(least_weight.max(u64::from(u32::MAX) - 1));
        Self { weight, least_weight, most_borne, heaviest, shards }
    }

    /// What a shard's entries may weigh, in all and the lasting ones, beside the tier's `excess`.
    pub(super) fn beside(self, excess: u64) -> (u64, u64) {
        let weight = self.weight.saturating_sub(excess.div_ceil(self.shards));
        (weight, lasting_share(weight))
    }

    /// Those of one shard that stands for them all.
    pub(super) fn unsharded(self) -> Self {
        Self::new(self.weight * self.shards, self.least_weight, 1)
    }

    #[inline]
    pub(super) fn weigh(&self, key: &str, entry: &Entry) -> u64 {
        entry.bytes().map_or(0, |bytes| bytes + key.len() as u64).max(self.least_weight)
    }
}

fn lasting_share(weight: u64) -> u64 {
    (weight as f64 * LASTING_SHARE) as u64
}
