const MIB: u64 = 1 << 20;

const DEFAULT_BYTES: u64 = 256 * MIB;

/// The share of a shard for entries that were used again. quick_cache's own 0.97 leaves new ones so
/// little time that on real traces a small cache loses to LRU.
pub(super) const HOT_SHARE: f64 = 0.85;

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
    pub(super) least_weight: u64,
}

impl Limits {
    /// The number of shards, a power of two, and the limits of each.
    pub(super) fn split(self) -> (usize, ShardLimits) {
        let roomy = |entries: u64| entries.saturating_mul(4096).max(DEFAULT_BYTES);
        let bytes = self.max_bytes.or(self.max_entries.map(roomy)).unwrap_or(DEFAULT_BYTES);
        let bytes = bytes.clamp(1, MOST_BYTES);
        let entries = self.max_entries.unwrap_or(bytes / 256).clamp(1, bytes);
        // More shards contend less, but a value must fit in one, and small ones fill unevenly.
        let by_bytes = (bytes / (16 * MIB)).max((bytes / MIB).min(8));
        let shards = 1 << (entries / 256).min(by_bytes).clamp(1, 256).ilog2();
        let least_weight = bytes / entries;
        let limits = ShardLimits {
            // A shard admits nothing that would fill it, so one for a single entry gets some room.
            weight: (least_weight * entries / shards).max(least_weight + least_weight / 2),
            least_weight,
        };
        (shards as usize, limits)
    }
}

impl ShardLimits {
    /// The heaviest entry that quick_cache admits: what fits in the hot part of a shard.
    pub(super) fn heaviest(self) -> u64 {
        (self.weight as f64 * HOT_SHARE) as u64
    }
}
