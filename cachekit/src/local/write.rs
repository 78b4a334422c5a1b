//! Entries that do not come from a load: sets, puts, and copies of a store's records.

use smol_str::SmolStr;

use super::entry::Entry;
use super::shard::{Displaced, HashedKey, Shard};
use super::{Position, Tier};
use crate::eviction::Eviction;

impl Tier {
    /// Stores `entry`, unless its key, one of its tags or one of its dependencies has changed `since`.
    pub(crate) fn put(&self, key: &SmolStr, entry: Entry, since: Option<Position>) -> bool {
        let mut shard = self.shard(HashedKey::new(key)).write();
        if since.is_some_and(|since| !self.journal.has_no_change(since, entry.all_names(key))) {
            return false;
        }
        let _garbage = self.replace(&mut shard, key, entry);
        drop(shard);
        true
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
        let _garbage = self.replace(&mut shard, key, entry);
        drop(shard);
        true
    }

    /// Keeps a copy of a value that was read `since`, unless an eviction may have overtaken the read.
    pub(crate) fn keep_copy(&self, key: &SmolStr, entry: Entry, since: Position) {
        let mut shard = self.shard(HashedKey::new(key)).write();
        if self.journal.has_no_change(since, entry.all_names(key).copy_of(key)) {
            let _garbage = shard.insert(key.clone(), entry);
            drop(shard);
        }
    }

    /// To everybody else, a write is an eviction.
    fn replace(&self, shard: &mut Shard, key: &SmolStr, entry: Entry) -> Displaced {
        self.journal.note(&[Eviction::Key(key.clone())]);
        shard.void_flights(key);
        shard.insert(key.clone(), entry)
    }
}
