//! Leases. A load writes one under its key first and fills only over that lease's stamp, so an
//! eviction in between, which deletes the lease, makes the fill fail.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use super::session::WRITES_PER_CALL;
use super::{HeldTags, Session, Shared, Sighting};
use crate::Error;
use crate::clock::{self, Millis};
use crate::record::{self, Content, Record, TagVersion};
use crate::stats::{Site, UPKEEP};
use crate::store::{Condition, Stamp, Write};
use crate::sync::lock_registry;
use crate::task::OwnedTask;

/// How long a lease outlives its holder.
pub(crate) const LEASE: Millis = 4_000;
pub(crate) const RENEWAL: Duration = Duration::from_secs(1);

/// Long enough for every waiter's next poll to see that the load stored nothing.
const FAILURE_NOTICE: Millis = 1_000;

pub(crate) struct LeaseRequest<'a> {
    pub(crate) key: &'a str,
    pub(crate) tags: Vec<TagVersion>,
    pub(crate) seen: Sighting,
}

pub(crate) struct Lease {
    key: String,
    pub(crate) stamp: Stamp,
    tags: Vec<TagVersion>,
    /// The record replaced, whose value readers may still be served.
    seen: Sighting,
}

/// Why a lease ends without a fill.
#[derive(Clone, Copy)]
pub(crate) enum Release {
    /// The old value stays, and a waiter takes over.
    Abandoned,
    /// The old value stays, with its age counted from no earlier than this.
    Failed { aged_from: Millis },
    /// The load succeeded with nothing to store, so the old value goes.
    Emptied,
}

impl Lease {
    fn carried(&self, now: Millis) -> Record<'_> {
        let seen = self.seen.record().unwrap_or_default();
        let content = seen.content.filter(|content| now < content.life.kept_until);
        Record {
            content,
            after_failure: seen.after_failure && seen.lease.is_none(),
            ..Record::default()
        }
    }

    fn write(&self, record: &Record<'_>, stamp: Stamp, now: Millis, at_least: Millis) -> Write {
        let kept_until = record.content.as_ref().map_or(0, |content| content.life.kept_until);
        let ttl = clock::time_left(now, kept_until.max(now + at_least));
        Write::put(&self.key, record.encode(stamp), ttl).only_if(Condition::Stamp(self.stamp))
    }

    /// Keeps the stamp, so that a renewal and the fill need not know of each other.
    fn renewal(&self, now: Millis) -> Write {
        let lease = Some(record::Lease { lapses: now + LEASE, tags: self.tags.clone() });
        self.write(&Record { lease, ..self.carried(now) }, self.stamp, now, LEASE)
    }

    pub(crate) fn fill(&self, content: Content<'_>, now: Millis) -> Write {
        self.write(
            &Record { content: Some(content), ..Record::default() },
            record::fresh_stamp(),
            now,
            0,
        )
    }

    pub(crate) fn release(&self, release: Release, now: Millis) -> Write {
        let mut record =
            Record { after_failure: !matches!(release, Release::Abandoned), ..self.carried(now) };
        match (release, &mut record.content) {
            (Release::Abandoned, None) => {
                return Write::delete(&self.key).only_if(Condition::Stamp(self.stamp));
            }
            (Release::Failed { aged_from }, Some(content)) => {
                content.life.aged_from = content.life.aged_from.max(aged_from);
            }
            (Release::Emptied, content) => *content = None,
            _ => {}
        }
        self.write(&record, record::fresh_stamp(), now, FAILURE_NOTICE)
    }
}

#[derive(Default)]
struct Held {
    leases: Vec<Arc<Lease>>,
    tags: HeldTags,
}

/// The leases of one load. They are renewed while this lives, and released when it is dropped.
pub(crate) struct Leases {
    shared: Arc<Shared>,
    site: &'static Site,
    held: Arc<Mutex<Held>>,
    _renewal: OwnedTask,
}

impl Leases {
    pub(crate) fn new(session: Session<'_>, tags: HeldTags) -> Self {
        let held = Arc::new(Mutex::new(Held { leases: Vec::new(), tags }));
        let renewing = renew(Arc::downgrade(session.shared), held.clone());
        // The lease of a hung load lapses, so that another can fill the key.
        let hung_after = session.shared.tiers.hung_after();
        let renewal = session
            .shared
            .spawn(async move { tokio::time::timeout(hung_after, renewing).await.unwrap_or(()) });
        Self { shared: session.shared.clone(), site: session.site, held, _renewal: renewal.into() }
    }

    pub(crate) fn tags(&self) -> HeldTags {
        lock_registry(&self.held).tags.clone()
    }

    /// Answers the requests in order, stopping after a batch in which one was refused: of two
    /// nodes that want many of the same keys, the one behind then gets out of the way.
    pub(crate) async fn acquire(
        &self,
        requests: Vec<LeaseRequest<'_>>,
    ) -> Result<Vec<Option<Arc<Lease>>>, Error> {
        let session = self.shared.session(self.site);
        let lease = |LeaseRequest { key, tags, seen }| {
            Arc::new(Lease {
                key: session.keyspace().entry(key),
                stamp: record::fresh_stamp(),
                tags,
                seen,
            })
        };
        let leases: Vec<_> = requests.into_iter().map(lease).collect();
        let mut answers = Vec::with_capacity(leases.len());
        for leases in leases.chunks(WRITES_PER_CALL) {
            let now = session.wall();
            let writes: Vec<_> = leases
                .iter()
                .map(|lease| lease.renewal(now).only_if(lease.seen.unchanged()))
                .collect();
            // Held before the answer comes: a cancelled or failed write may have been applied.
            lock_registry(&self.held).leases.extend_from_slice(leases);
            let applied = session.write(&writes).await?;
            let won =
                leases.iter().zip(&applied).map(|(lease, applied)| applied.then(|| lease.clone()));
            let mut held = lock_registry(&self.held);
            let before = held.leases.len() - leases.len();
            held.leases.truncate(before);
            held.leases.extend(won.clone().flatten());
            answers.extend(won);
            if applied.contains(&false) {
                break;
            }
        }
        Ok(answers)
    }

    /// Ends the leases with these writes, one for each.
    pub(crate) async fn settle(self, writes: &[Write]) -> Result<Vec<bool>, Error> {
        let applied = self.shared.session(self.site).write(writes).await?;
        lock_registry(&self.held).leases.clear();
        Ok(applied)
    }

    pub(crate) async fn release(self, release: Release) {
        let writes = self.releases(release);
        let _ = self.settle(&writes).await;
    }

    fn releases(&self, release: Release) -> Vec<Write> {
        let now = self.shared.clock.wall();
        lock_registry(&self.held).leases.iter().map(|lease| lease.release(release, now)).collect()
    }

    /// Releases the leases without waiting, and drops `afterwards` once that is done.
    pub(crate) fn release_soon(&self, release: Release, afterwards: impl Send + 'static) {
        let (writes, shared) = (self.releases(release), self.shared.clone());
        lock_registry(&self.held).leases.clear();
        if !writes.is_empty() && !shared.health.is_open() {
            self.shared.spawn(async move {
                // A lease that cannot be released lapses.
                let _ = shared.session(&UPKEEP).write(&writes).await;
                drop(afterwards);
            });
        }
    }
}

impl Drop for Leases {
    fn drop(&mut self) {
        self.release_soon(Release::Abandoned, ());
    }
}

async fn renew(shared: Weak<Shared>, held: Arc<Mutex<Held>>) {
    loop {
        tokio::time::sleep(RENEWAL).await;
        let Some(shared) = shared.upgrade() else { return };
        let session = shared.session(&UPKEEP);
        let (leases, tags) = {
            let held = lock_registry(&held);
            (held.leases.clone(), held.tags.clone())
        };
        // Failures are counted, and the next round tries again.
        for leases in leases.chunks(WRITES_PER_CALL) {
            let now = session.wall();
            let _ = session
                .write(&leases.iter().map(|lease| lease.renewal(now)).collect::<Vec<_>>())
                .await;
        }
        let _ = session.extend_tags(&tags, session.wall() + LEASE).await;
    }
}
