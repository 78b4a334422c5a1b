//! Leases: records that tell other nodes that somebody is at work, for a load or a schedule's tick.
//!
//! A lease lapses four seconds after it was last written, so a node that dies holds nobody up for
//! long. A task renews it each second, but never to beyond `max_wait` from its start. From then on
//! its record is only kept alive, and anybody may take the next turn.
//!
//! A renewal keeps the stamp, so that it and the fill need not know of each other.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::time::Instant;

use super::session::WRITES_PER_CALL;
use super::{HeldTags, Lane, Remote, Session};
use crate::clock::{self, Millis};
use crate::stats::UPKEEP;
use crate::store::journal::Position;
use crate::store::record::{self, Counter, Record, TagVersion};
use crate::store::versions::{Generation, Turns};
use crate::store::{Condition, Stamp, Write};
use crate::sync::lock_registry;
use crate::task::{self, OwnedTask};
use crate::{Error, ErrorKind};

/// How long a lease outlives its holder.
pub(crate) const LEASE: Millis = 4_000;

const RENEWAL: Millis = 1_000;

/// How often a node reads the journal while one of its loads runs.
const JOURNAL_POLL: Duration = Duration::from_millis(250);

/// A cancelled write of a lease may reach the store after its release. So a release that finds no
/// lease is tried again after each of these.
const LATE_LEASE_PAUSES: [Millis; 3] = [10, 100, 500];

/// How long an old value's record is kept for the sake of a load that outlasts it.
const OLD_VALUE_KEPT: Duration = Duration::from_secs(300);

pub(super) struct Lease {
    /// The store key of its record.
    pub(super) key: String,
    pub(super) turns: Turns,
    pub(super) stamp: Stamp,
    pub(super) tags: Vec<TagVersion>,
    pub(super) after_failure: bool,
    pub(super) counter: Option<Counter>,
    /// How long the record is kept from each renewal, and from its release.
    pub(super) kept_while_held: Millis,
    pub(super) kept_afterwards: Millis,
    pub(super) old_value: Option<OldValue>,
}

/// The record that a side lease's load will fill over. If it expired from the store meanwhile,
/// that would look like an eviction, so shortly before it is written once more with a longer life.
pub(super) struct OldValue {
    pub(super) key: String,
    pub(super) bytes: Vec<u8>,
    pub(super) kept_until: Millis,
}

/// Why a lease ends without a fill.
#[derive(Clone, Copy)]
pub(crate) enum Release {
    /// A waiter takes over.
    Abandoned,
    /// Waiters load side by side, and no refresh is due for this long.
    Failed { pause: Millis },
    /// A name that the load learnt late was evicted. To waiters it looks like any other eviction.
    Evicted,
}

impl Lease {
    fn hold(&self, now: Millis, overdue: Instant) -> Write {
        let lapses = now + clock::millis(overdue - Instant::now()).min(LEASE);
        let record = Record {
            lease: Some(record::Lease { lapses, tags: self.tags.clone() }),
            ..self.without_lease()
        };
        self.write(record.encode(self.stamp), self.kept_while_held)
    }

    /// The record stays, with its generation, since other loads of the key may be under way.
    fn release(&self, release: Release, now: Millis) -> Write {
        let mut record = self.without_lease();
        match release {
            Release::Abandoned => {}
            Release::Failed { pause } => {
                record.after_failure = true;
                record.counter = (pause > 0).then_some(Counter { value: 0, expires: now + pause });
            }
            Release::Evicted => {
                return Write::delete(&self.key).only_if(Condition::Stamp(self.stamp));
            }
        }
        self.write(record.encode(self.turns.stamp()), self.kept_afterwards)
    }

    /// The write that keeps the old value, if that might be gone before the next renewal but one.
    fn keep_old_value(&mut self, now: Millis) -> Option<Write> {
        let OldValue { key, bytes, .. } =
            self.old_value.take_if(|value| value.kept_until < now + 2 * RENEWAL)?;
        let unchanged = Condition::unchanged(Some(&bytes));
        Some(Write::put(key, bytes, Some(OLD_VALUE_KEPT)).only_if(unchanged))
    }

    fn without_lease(&self) -> Record<'static> {
        Record { after_failure: self.after_failure, counter: self.counter, ..Record::default() }
    }

    fn write(&self, bytes: Vec<u8>, kept: Millis) -> Write {
        Write::put(&self.key, bytes, clock::time_left(0, kept))
            .only_if(Condition::Stamp(self.stamp))
    }
}

#[derive(Default)]
pub(super) struct Held {
    leases: Vec<Lease>,
    /// The write of some of them has had no answer, and may still be on its way.
    is_unanswered: bool,
    pub(super) tags: HeldTags,
    /// It is a load, and so takes a position in the journal with its leases.
    pub(super) needs_journal: bool,
    position: Option<Position>,
    /// The store keys of the entries without a value that the load has a turn for.
    pub(super) generations: Vec<(String, Generation)>,
}

/// The leases of one load. They are renewed while this lives, and released when it is dropped.
pub(crate) struct Leases {
    remote: Arc<Remote>,
    pub(super) held: Arc<Mutex<Held>>,
    overdue: Instant,
    _upkeep: OwnedTask,
}

impl Leases {
    pub(crate) fn new(session: Session<'_>, max_wait: Duration) -> Self {
        let (remote, held, began) = (session.remote.clone(), Arc::default(), Instant::now());
        let (weak, kept, overdue) = (Arc::downgrade(&remote), Arc::clone(&held), began + max_wait);
        let upkeep = remote.spawn(async move {
            // Most loads end before this, and never pay for the rest.
            tokio::time::sleep_until(overdue.min(began + JOURNAL_POLL)).await;
            let renewing = renew(&weak, &kept, began, overdue);
            Box::pin(task::race(renewing, follow_journal(&weak, &kept))).await;
        });
        Self { remote, held, overdue, _upkeep: upkeep.into() }
    }

    /// The journal's position from before the body, if [`acquire`](Self::acquire) learnt it.
    pub(crate) fn position(&self) -> Option<Position> {
        lock_registry(&self.held).position
    }

    pub(crate) fn tags(&self) -> HeldTags {
        lock_registry(&self.held).tags.clone()
    }

    /// Writes each lease under its condition, and says which were won. Call it once.
    ///
    /// It stops after a batch in which one was refused, so the answer may be short. Of two nodes
    /// that want many of the same keys, the one behind then gets out of the way.
    pub(super) async fn acquire(
        &self,
        session: Session<'_>,
        wanted: Vec<(Lease, Condition)>,
    ) -> Result<Vec<bool>, Error> {
        let (mut wanted, mut won, mut written) = (wanted.into_iter().peekable(), vec![], vec![]);
        let mut needs_position = lock_registry(&self.held).needs_journal;
        while needs_position || (wanted.peek().is_some() && !won.contains(&false)) {
            // The writes, and where those of each lease lie among them.
            let (mut writes, mut ranges, now) = (Vec::new(), Vec::new(), session.wall());
            for (mut lease, over) in wanted.by_ref().take(WRITES_PER_CALL) {
                let first = writes.len();
                writes.push(lease.hold(now, self.overdue).only_if(over));
                writes.extend(lease.keep_old_value(now));
                ranges.push(first..writes.len());
                // Held before the answer comes: a cancelled or failed write may have been applied.
                lock_registry(&self.held).leases.push(lease);
            }
            lock_registry(&self.held).is_unanswered = true;
            let applied = if std::mem::take(&mut needs_position) {
                let (applied, position) = session.write_at_position(&writes).await?;
                lock_registry(&self.held).position = position;
                applied
            } else {
                session.write(&writes).await?
            };
            written.extend(ranges.iter().map(|range| applied[range.start]));
            won.extend(ranges.into_iter().map(|range| !applied[range].contains(&false)));
        }
        // A lease that was written must be released, even if its old value could not be kept.
        let (mut held, mut written) = (lock_registry(&self.held), written.into_iter());
        held.leases.retain(|_| written.next() == Some(true));
        held.is_unanswered = false;
        Ok(won)
    }

    /// Makes the records stay for at least this long once they are released.
    pub(crate) fn keep_afterwards(&self, kept: Millis) {
        for lease in &mut lock_registry(&self.held).leases {
            lease.kept_afterwards = lease.kept_afterwards.max(kept);
        }
    }

    /// Fills have ended the leases, apart from those with these stamps.
    pub(crate) fn end_all_but(&self, unended: &HashSet<Stamp>) {
        lock_registry(&self.held).leases.retain(|lease| unended.contains(&lease.stamp));
    }

    /// A lease that cannot be released lapses.
    pub(crate) async fn release(self, release: Release) {
        let writes = self.releases(release);
        if writes.is_empty() {
            return;
        }
        let _errand = self.remote.errand();
        send_releases(&self.remote, writes).await;
        lock_registry(&self.held).leases.clear();
    }

    /// Releases the leases without waiting, and drops `afterwards` once that is done.
    pub(crate) fn release_soon(&self, release: Release, afterwards: impl Send + 'static) {
        let (writes, remote) = (self.releases(release), self.remote.clone());
        lock_registry(&self.held).leases.clear();
        if writes.is_empty() || remote.breaker.is_open() {
            return;
        }
        let (errand, is_unanswered) = (remote.errand(), lock_registry(&self.held).is_unanswered);
        self.remote.spawn(async move {
            let mut not_found = send_releases(&remote, writes).await;
            drop((afterwards, errand));
            for pause in LATE_LEASE_PAUSES {
                if !is_unanswered || not_found.is_empty() {
                    break;
                }
                tokio::time::sleep(Duration::from_millis(pause)).await;
                not_found = send_releases(&remote, not_found).await;
            }
        });
    }

    fn releases(&self, release: Release) -> Vec<Write> {
        let now = self.remote.clock.wall();
        lock_registry(&self.held).leases.iter().map(|lease| lease.release(release, now)).collect()
    }
}

impl Drop for Leases {
    fn drop(&mut self) {
        self.release_soon(Release::Abandoned, ());
    }
}

/// Returns the releases that did not find their lease.
async fn send_releases(remote: &Arc<Remote>, releases: Vec<Write>) -> Vec<Write> {
    let session = remote.session(&UPKEEP, Lane::Fill);
    match session.write(&releases).await {
        Ok(applied) => {
            let not_found = releases.into_iter().zip(applied).filter(|&(_, applied)| !applied);
            return not_found.map(|(release, _)| release).collect();
        }
        // A full store refuses to rewrite the records, but it still deletes them.
        Err(error) if error.kind() == ErrorKind::Store => {
            let delete =
                |release: &Write| Write::delete(release.key()).only_if(release.condition());
            let _ = session.write(&Vec::from_iter(releases.iter().map(delete))).await;
        }
        Err(_) => {}
    }
    Vec::new()
}

async fn renew(remote: &Weak<Remote>, held: &Mutex<Held>, began: Instant, overdue: Instant) {
    let mut last = began;
    loop {
        // One renewal falls on the moment at which the lease is overdue, and says so.
        let next = last + Duration::from_millis(RENEWAL);
        tokio::time::sleep_until(if last < overdue { overdue.min(next) } else { next }).await;

        let Some(remote) = remote.upgrade() else { return };
        let session = remote.session(&UPKEEP, Lane::Fill);
        let now = session.wall();
        let (mut writes, tags) = (Vec::new(), lock_registry(held).tags.clone());
        for lease in &mut lock_registry(held).leases {
            writes.push(lease.hold(now, overdue));
            writes.extend(lease.keep_old_value(now));
        }

        // Failures are counted, and the next round tries again.
        let applied = session.write(&writes).await.unwrap_or_default();
        let renewed = writes.iter().zip(applied).filter(|&(_, applied)| applied);
        let renewed: HashSet<_> = renewed.map(|(write, _)| write.key()).collect();
        let mut others = lock_registry(held).generations.clone();
        others.retain(|(key, _)| !renewed.contains(key.as_str()));
        let _ = keep_generations(session, others).await;
        let _ = session.extend_tags(&tags, now + LEASE).await;
        last = Instant::now();
    }
}

/// Keeps the journal alive for a slow load, and reads it before it is overrun.
async fn follow_journal(remote: &Weak<Remote>, held: &Mutex<Held>) {
    while let Some(remote) = remote.upgrade() {
        let is_recent =
            remote.history.last_read().is_some_and(|(at, _)| at.elapsed() < JOURNAL_POLL / 2);
        if !is_recent && lock_registry(held).needs_journal {
            // A failure is counted, and at worst the fill is refused.
            let _ = remote.session(&UPKEEP, Lane::Fill).position(LEASE).await;
        }
        drop(remote);
        tokio::time::sleep(JOURNAL_POLL).await;
    }
}

/// A load that shares a lease, or whose own was taken over, still needs the key's record in order
/// to fill it. If that lease ends first, nobody else keeps the record from expiring.
async fn keep_generations(
    session: Session<'_>,
    generations: Vec<(String, Generation)>,
) -> Result<(), Error> {
    let (keys, generations): (Vec<_>, Vec<_>) = generations.into_iter().unzip();
    let (records, now) = (session.read(&keys).await?, session.wall());
    let keep = |((key, generation), bytes): ((String, Generation), Option<Vec<u8>>)| {
        let bytes = bytes
            .filter(|bytes| Turns::of(bytes).is_some_and(|turns| turns.generation == generation))?;
        let Record { content, lease, .. } = Record::decode(&bytes)?;
        let is_kept =
            content.is_some() || lease.is_some_and(|lease| lease.lapses > now + 2 * RENEWAL);
        let unchanged = Condition::unchanged(Some(&bytes));
        (!is_kept).then(|| Write::put(key, bytes, clock::time_left(0, LEASE)).only_if(unchanged))
    };
    let writes: Vec<_> = keys.into_iter().zip(generations).zip(records).filter_map(keep).collect();
    session.write(&writes).await.map(drop)
}
