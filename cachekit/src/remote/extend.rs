//! Giving an entry another lifespan: by `touch`, or because one with an idle period has been used.
//!
//! The record is written again, on condition that it is still there, so no evicted one comes back. It
//! keeps its generation and its tags' versions, so it voids no load and stays as evictable as it was.
//!
//! As a rule it keeps its whole stamp too, and so disturbs no other write. A touch changes that only where a
//! write that has read the record before it could undo it: a renewal, or near the expiry a `set_if_absent`.

use std::collections::{BTreeSet, HashSet};
use std::sync::Mutex;

use super::format::record::{Content, Record};
use super::format::versions::Turns;
use super::{Fetched, LEASE, Session};
use crate::clock::{self, Lifespan, Millis};
use crate::store::{Stamp, Write};
use crate::sync::lock_registry;
use crate::{Error, task};

/// A touch that would add less than a thousandth of its TTL, and less than this, writes nothing. So a
/// busy key is not sent back for each.
const SLIGHT: Millis = 100;

/// The stamps of the records that this node is renewing.
pub(super) type Renewals = Mutex<HashSet<Stamp>>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Touched {
    Absent,
    Extended,
    /// Copies of it may now outlive it.
    Shortened,
}

impl Session<'_> {
    pub(crate) async fn touch(self, key: &str, ttl: Millis) -> Result<Touched, Error> {
        let (seen, now) = (self.look_at(key, &[]).await?.unwrap_or_default(), self.wall());
        let Some((content, record)) = seen.unexpired(now).zip(seen.entry.as_deref()) else {
            return Ok(Touched::Absent);
        };
        let (before, life) = (content.life, content.life.touched(now, ttl));
        let is_slight = |before: Lifespan, after: Lifespan| {
            let added = after.expires.checked_sub(before.expires);
            added.is_some_and(|added| added <= SLIGHT.min(after.expires.saturating_sub(now) / 1000))
        };
        if is_slight(before, life) && is_slight(before.at_most(), life.at_most()) {
            return Ok(Touched::Extended);
        }

        let may_be_undone = before.idle.is_some() || before.expires < now + LEASE;
        let stamp =
            Turns::of(record).filter(|_| may_be_undone).map_or(Stamp::of(record), Turns::stamp);
        let extending = self.extend_versions(content.tags.clone(), life.kept_until);
        let write = self.rewrite(key, &seen, Content { life, ..content }, stamp);
        let (written, extended) = task::join(self.write_one(write), extending).await;
        if written? && extended? {
            let is_shorter = life.expires < before.expires;
            return Ok(if is_shorter { Touched::Shortened } else { Touched::Extended });
        }
        // If it is still there, another write has set its lifespan. This counts as made just before that.
        let seen = self.look_at(key, &[]).await?.unwrap_or_default();
        Ok(seen.unexpired(self.wall()).map_or(Touched::Absent, |_| Touched::Extended))
    }

    /// Notes that these entries have been used. A failure is counted, and the next hit tries again.
    pub(crate) async fn renew(self, used: Vec<(&str, &Fetched)>) {
        let (now, under_way) = (self.wall(), &self.remote.renewals);
        let mut own = scopeguard::guard(Vec::new(), |own| {
            own.iter().for_each(|stamp| _ = lock_registry(under_way).remove(stamp));
        });
        let (mut writes, mut versions, mut until) = (Vec::new(), BTreeSet::new(), 0);
        for (key, seen) in used {
            let (Some(content), Some(stamp)) =
                (seen.unexpired(now), seen.entry.as_deref().map(Stamp::of))
            else {
                continue;
            };
            if lock_registry(under_way).insert(stamp) {
                own.push(stamp);
                let life = content.life.used(now);
                versions.extend(content.tags.iter().cloned());
                writes.push(self.rewrite(key, seen, Content { life, ..content }, stamp));
                until = until.max(life.kept_until);
            }
        }
        let extending = self.extend_versions(Vec::from_iter(versions), until);
        drop(task::join(self.write(&writes), extending).await);
    }

    fn rewrite(self, key: &str, seen: &Fetched, content: Content<'_>, stamp: Stamp) -> Write {
        let ttl = clock::time_left(self.wall(), content.life.kept_until);
        let record = Record { content: Some(content), ..Record::default() };
        Write::put(self.keyspace().entry(key), record.encode(stamp), ttl).only_if(seen.unchanged())
    }
}
