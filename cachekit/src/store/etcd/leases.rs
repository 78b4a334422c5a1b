//! Expiry. Deadlines are rounded up to a sixteenth of their TTL, and records with the same
//! deadline share one etcd lease.

use std::collections::BTreeMap;
use std::time::Duration;

use etcd_client::Client;
use tokio::sync::Mutex;

use super::link::Called;
use crate::clock::{self, Millis};

/// Lease ids by their deadline, in uptime.
#[derive(Default)]
pub(super) struct Leases(Mutex<BTreeMap<Millis, i64>>);

impl Leases {
    pub(super) async fn lasting(&self, client: &Client, ttl: Duration) -> Called<i64> {
        let mut leases = self.0.lock().await;
        // At least a second, so that the lease is still there when the write arrives.
        let (now, ttl) = (clock::uptime(), clock::millis(ttl).max(1000));
        let deadline = (now + ttl).next_multiple_of(1000 << (ttl / 16_000).max(1).ilog2());
        if let Some(&id) = leases.get(&deadline) {
            return Ok(id);
        }
        let id =
            client.lease_client().grant((deadline - now).div_ceil(1000) as i64, None).await?.id();
        *leases = leases.split_off(&now);
        leases.insert(deadline, id);
        Ok(id)
    }
}
