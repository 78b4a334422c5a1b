//! Entries that do not come from a load: sets, puts, and copies of a store's records.

use smol_str::SmolStr;

use super::entries::Entries;
use super::entry::Entry;
use super::hashed::HashedKey;
use super::{Position, Tier};
use crate::names::Eviction;

impl Tier {
    /// Stores `entry`, unless its key, one of its tags or one of its dependencies has changed `since`.
    pub(crate) fn put(&self, key: &SmolStr, entry: Entry, since: Option<Position>) -> bool {
        self.replace_if(key, entry, |_, entry| {
            since.is_none_or(|since| self.journal.has_no_change(since, entry.all_names(key)))
        })
    }

    /// Stores `entry` unless the key holds one that `counts`.
    pub(crate) fn put_if_absent(
        &self,
        key: &SmolStr,
        entry: Entry,
        counts: impl Fn(&Entry) -> bool,
    ) -> bool {
        self.replace_if(key, entry, |entries, _| {
            !entries.peek(HashedKey::new(key)).is_some_and(counts)
        })
    }

    /// Keeps a copy of a value that was read `since`, unless an eviction may have overtaken the read.
    pub(crate) fn keep_copy(&self, key: &SmolStr, entry: Entry, since: Position) {
        let hashed = HashedKey::new(key);
        let mut entries = self.shard(hashed).entries.write();
        if self.journal.has_no_change(since, entry.all_names(key).copy_of(key)) {
            let _garbage = entries.insert(hashed, key.clone(), entry);
            drop(entries);
        }
    }

    /// To everybody else, a write is an eviction.
    fn replace_if(
        &self,
        key: &SmolStr,
        entry: Entry,
        may_replace: impl FnOnce(&Entries, &Entry) -> bool,
    ) -> bool {
        let hashed = HashedKey::new(key);
        let shard = self.shard(hashed);
        let (mut flights, mut entries) = (shard.flights.lock(), shard.entries.write());
        if !may_replace(&entries, &entry) {
            return false;
        }
        self.journal.note(&[Eviction::Key(key.clone())]);
        flights.void(hashed);
        let _garbage = entries.insert(hashed, key.clone(), entry);
        drop((entries, flights));
        true
    }
}
