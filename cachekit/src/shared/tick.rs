//! Letting one node run each tick of a schedule. Its record holds the last tick taken, and a
//! lease while that run goes on.

use std::pin::pin;
use std::time::Duration;

use super::Session;
use super::lease::{LEASE, RENEWAL};
use crate::Error;
use crate::clock::{self, Millis};
use crate::key::{self, Hex};
use crate::record::{self, Counter, Lease, Record};
use crate::store::{Condition, Write};

/// Longer than any node's clock should lag.
const MEMORY: Duration = Duration::from_secs(3_600);

impl Session<'_> {
    pub(crate) async fn run_once(
        self,
        name: &str,
        tick: Millis,
        run: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let key = self.keyspace().bookkeeping(&format!("schedule:{}", Hex(&key::sha256(name))));
        let seen = self.read_one(&key).await?;
        let Record { counter, lease, .. } =
            seen.as_deref().and_then(Record::decode).unwrap_or_default();
        if counter.is_some_and(|last| last.value >= tick.into())
            || lease.is_some_and(|lease| self.wall() < lease.lapses)
        {
            return Ok(());
        }
        let stamp = record::fresh_stamp();
        let write = |lasting: Option<Millis>, condition| {
            let lease =
                lasting.map(|lasting| Lease { lapses: self.wall() + lasting, tags: Vec::new() });
            let record = Record {
                lease,
                counter: Some(Counter { value: tick.into(), expires: clock::NEVER }),
                ..Record::default()
            };
            self.write_one(Write::put(&key, record.encode(stamp), Some(MEMORY)).only_if(condition))
        };
        if !write(Some(LEASE), Condition::unchanged(seen.as_deref())).await? {
            return Ok(());
        }
        let mut run = pin!(run);
        while tokio::time::timeout(RENEWAL, &mut run).await.is_err() {
            // A failure is counted, and the next round tries again.
            let _ = write(Some(LEASE), Condition::Stamp(stamp)).await;
        }
        write(None, Condition::Stamp(stamp)).await.map(drop)
    }
}
