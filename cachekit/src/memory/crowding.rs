//! Making room in other shards than the one that has just got an entry. Only one is locked at a time.
//!
//! A room's entries may be in any shard. And a large entry would fill its own, so that bears only a
//! part of its weight, and all the shards share the rest.

use std::cmp::Reverse;
use std::sync::Arc;

use smol_str::SmolStr;

use super::entries::Displaced;
use super::hashed::HashedKey;
use super::room::Room;
use super::{Entry, Tier};
use crate::clock::Millis;

/// After the hand has spared this many of a room's entries, the next goes however much it is used.
const MOST_SPARED: usize = 1024;

/// What an insert has left to be done once its shard's lock is released.
pub(super) struct Crowding {
    /// `None` for a large entry.
    pub(super) room: Option<Arc<Room>>,
    /// The key of the entry, which stays.
    pub(super) newcomer: SmolStr,
    /// When that was written, which spares a look at the clock.
    pub(super) now: Millis,
}

impl Tier {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn relieve(&self, crowding: Option<Box<Crowding>>) {
        if let Some(crowding) = crowding {
            self.make_room(crowding);
        }
    }

    #[cold]
    #[allow(clippy::boxed_local, reason = "so that the callers do not drop it")]
    fn make_room(&self, crowding: Box<Crowding>) {
        match &crowding.room {
            Some(room) => self.make_room_in(room, &crowding.newcomer, crowding.now),
            None => self.share_excess(Some(&crowding.newcomer)),
        }
    }

    fn make_room_in(&self, room: &Arc<Room>, newcomer: &str, now: Millis) {
        let mut spared = 0;
        while let Some(key) = room.next_in_turn(newcomer).filter(|_| spared < 2 * MOST_SPARED) {
            let key = HashedKey::new(&key);
            let may_stay = |entry: &Entry| spared < MOST_SPARED && entry.is_valid(now);
            let displaced = self.shard(key.hash).write().entries.unseat(key, room, may_stay);
            spared = if displaced.is_some() { 0 } else { spared + 1 };
        }
    }

    /// Tells each shard what the large entries in the others weigh, and has it make room for that.
    pub(super) fn share_excess(&self, newcomer: Option<&str>) {
        let (newcomer, mut displaced) = (newcomer.map(HashedKey::new), Displaced::new());
        let _alone = self.sharing.lock();
        let mut shards = Vec::from_iter(self.shards().map(|it| (it, it.read().entries.excess())));
        let mut total: u64 = shards.iter().map(|(_, excess)| excess).sum();

        // Where an older large entry has to go, the small ones in the other shards need not.
        shards.sort_by_key(|&(_, excess)| Reverse(excess));
        for (shard, excess) in shards {
            let (others, entries) = (total - excess, &mut shard.write().entries);
            entries.bear(others, newcomer, &mut displaced);
            total = others + entries.excess();
        }
    }
}
