//! Entries that do not come from a load: sets, puts, and copies of a store's records.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use smol_str::SmolStr;

use super::Tier;
use super::entry::Entry;
use super::flight::Landing;
use super::shard::{HashedKey, Shard};

/// Notices writes and evictions of one key while a put's body runs.
pub(crate) struct Watch {
    tier: Arc<Tier>,
    key: SmolStr,
    changes: u64,
}

/// What must still hold for a value to be stored.
pub(crate) enum Proviso {
    None,
    KeyUnchanged(Watch),
    /// For a key that is not known in advance: nothing at all was written or evicted.
    TierUnchanged(u64),
}

/// The state of the tier before a store read, for [`Tier::keep_copy`].
#[derive(Clone, Copy)]
pub(crate) struct BeforeRead {
    changes: u64,
    tag_epoch: u64,
}

impl Tier {
    pub(crate) fn watch(self: &Arc<Self>, key: &SmolStr) -> Proviso {
        let mut shard = self.shard(HashedKey::new(key)).write();
        let watched = shard.watches.entry(key.clone()).or_default();
        watched.holders += 1;
        Proviso::KeyUnchanged(Watch {
            tier: self.clone(),
            key: key.clone(),
            changes: watched.changes,
        })
    }

    pub(crate) fn watch_all(&self) -> Proviso {
        Proviso::TierUnchanged(self.write_epoch.load(SeqCst))
    }

    /// Stores `entry` if the proviso holds, and otherwise evicts the key.
    pub(crate) fn put(&self, key: &SmolStr, entry: Entry, proviso: &Proviso) -> bool {
        let hashed = HashedKey::new(key);
        let mut shard = self.shard(hashed).write();
        let epoch = self.write_epoch.fetch_add(1, SeqCst);
        let holds = match proviso {
            Proviso::None => true,
            Proviso::KeyUnchanged(watch) => {
                shard.watches.get(key).is_some_and(|now| now.changes == watch.changes)
            }
            Proviso::TierUnchanged(before) => epoch == *before,
        };
        let voided = shard.note_change(key);
        let _garbage = match holds {
            true => Ok(shard.insert(key.clone(), entry)),
            false => Err((shard.entries.remove(&hashed), entry)),
        };
        drop(shard);
        voided.iter().for_each(|flight| flight.land(Landing::Retry));
        holds
    }

    /// Stores `entry` unless the key holds one that `counts`.
    pub(crate) fn put_if_absent(
        &self,
        key: &SmolStr,
        entry: Entry,
        counts: impl Fn(&Entry) -> bool,
    ) -> bool {
        let hashed = HashedKey::new(key);
        let mut shard = self.shard(hashed).write();
        if shard.entries.peek(&hashed).is_some_and(counts) {
            return false;
        }
        self.write_epoch.fetch_add(1, SeqCst);
        let voided = shard.note_change(key);
        let _garbage = shard.insert(key.clone(), entry);
        drop(shard);
        voided.iter().for_each(|flight| flight.land(Landing::Retry));
        true
    }

    pub(crate) fn before_read(&self, key: &str) -> BeforeRead {
        BeforeRead {
            changes: self.shard(HashedKey::new(key)).read().changes,
            tag_epoch: self.tag_epoch.load(SeqCst),
        }
    }

    /// Keeps a copy of a store's record, unless an invalidation may have overtaken the read.
    pub(crate) fn keep_copy(&self, key: &SmolStr, entry: Entry, before: BeforeRead) {
        let tags_unchanged =
            entry.tag_names().next().is_none() || self.tag_epoch.load(SeqCst) == before.tag_epoch;
        let mut shard = self.shard(HashedKey::new(key)).write();
        let _garbage = (tags_unchanged && shard.changes == before.changes)
            .then(|| shard.insert(key.clone(), entry));
        drop(shard);
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut shard = self.tier.shard(HashedKey::new(&self.key)).write();
        let Shard { watches, .. } = &mut *shard;
        if let Some(watched) = watches.get_mut(&self.key) {
            watched.holders -= 1;
            if watched.holders == 0 {
                watches.remove(&self.key);
            }
        }
    }
}
