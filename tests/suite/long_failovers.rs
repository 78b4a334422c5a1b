//! The history checker through failovers. These belong to the longer checks.

use cachekit_tests::history::{self, Failover, Subject};

use crate::history::program;

macro_rules! failovers {
    ($($name:ident: $failover:ident;)*) => {$(
        #[test]
        #[ignore = "needs a server"]
        fn $name() {
            let verdict = history::fail_over(program(), Subject::Cachekit, 1, Failover::$failover);
            assert!(verdict.tally.stale_reads.is_empty() && verdict.tally.hits > 0, "{verdict}");
        }
    )*};
}

failovers! {
    only_lost_writes_make_reads_stale_when_a_cluster_primary_is_killed_on_redis: ClusterPrimaryKilled;
    only_lost_writes_make_reads_stale_when_a_cluster_primary_is_frozen_on_redis: ClusterPrimaryFrozen;
    no_read_is_stale_when_a_cluster_primary_is_added_on_redis: ClusterPrimaryAdded;
    only_lost_writes_make_reads_stale_when_sentinel_replaces_a_dead_primary_on_redis: SentinelPrimaryKilled;
    only_lost_writes_make_reads_stale_when_sentinel_replaces_a_frozen_primary_on_redis: SentinelPrimaryFrozen;
    only_lost_writes_make_reads_stale_when_sentinel_deposes_a_live_primary_on_redis: SentinelPrimaryDeposed;
}
