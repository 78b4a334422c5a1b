//! The room of a function with `max_entries`.
//!
//! Its entries lie in the shards with all others, so hits and evictions know nothing of rooms. But
//! they count toward no shard's limits. Each has a *seat* in its room instead, and when too many are
//! taken a hand goes round them, as it goes round a shard's lasting entries.
//!
//! A room's lock may be taken under a shard's, and nothing is locked under it.

use std::collections::HashMap;
use std::sync::Arc;

use smol_str::SmolStr;

use crate::options::RoomId;
use crate::sync::Mutex;

pub(super) struct Rooms {
    all: Mutex<HashMap<RoomId, Arc<Room>, foldhash::fast::RandomState>>,
    /// For each.
    max_bytes: u64,
}

pub(crate) struct Room {
    max_entries: u64,
    max_bytes: u64,
    seats: Mutex<Seats>,
}

/// A place in [`Seats::all`].
type Number = u32;

#[derive(Default)]
struct Seats {
    /// The key and the bytes of each one's entry.
    all: Vec<Option<(SmolStr, u64)>>,
    free: Vec<Number>,
    hand: usize,
    bytes: u64,
}

/// An entry's place in a room. Dropping it frees that.
pub(crate) struct Seat {
    pub(super) room: Arc<Room>,
    /// `None` unless the entry is in its shard.
    number: Option<Number>,
}

impl Rooms {
    pub(super) fn new(max_bytes: u64) -> Self {
        Self { all: Mutex::default(), max_bytes }
    }

    pub(super) fn seat(&self, id: RoomId) -> Seat {
        let (max_entries, max_bytes) = (id.max_entries, self.max_bytes);
        let new = || Arc::new(Room { max_entries, max_bytes, seats: Mutex::default() });
        Seat { room: self.all.lock().entry(id).or_insert_with(new).clone(), number: None }
    }

    pub(super) fn drop_empty(&self) {
        self.all.lock().retain(|_, room| Arc::strong_count(room) > 1);
    }
}

impl Room {
    fn is_overfull(&self, seats: &Seats) -> bool {
        (seats.all.len() - seats.free.len()) as u64 > self.max_entries
            || seats.bytes > self.max_bytes
    }

    /// If the room is overfull, the next key but `spared` that the hand comes to.
    pub(super) fn next_in_turn(&self, spared: &str) -> Option<SmolStr> {
        let mut seats = self.seats.lock();
        if !self.is_overfull(&seats) {
            return None;
        }
        (0..seats.all.len()).find_map(|_| {
            seats.hand = (seats.hand + 1) % seats.all.len();
            Some(seats.all[seats.hand].as_ref().filter(|(key, _)| key != spared)?.0.clone())
        })
    }
}

impl Seats {
    fn vacate(&mut self, number: Number) {
        self.bytes -= self.all[number as usize].take().map_or(0, |(_, bytes)| bytes);
        self.free.push(number);
    }
}

impl Seat {
    pub(super) fn take(&mut self, key: &str, bytes: u64) {
        let mut seats = self.room.seats.lock();
        let number = seats.free.pop().unwrap_or_else(|| {
            seats.all.push(None);
            (seats.all.len() - 1) as Number
        });
        seats.all[number as usize] = Some((key.into(), bytes));
        seats.bytes += bytes;
        self.number = Some(number);
    }

    pub(super) fn leave(&mut self) {
        self.number.take().into_iter().for_each(|number| self.room.seats.lock().vacate(number));
    }

    /// In one step, so that two callers do not both make room for one entry.
    pub(super) fn leave_if_overfull(&mut self) -> bool {
        let mut seats = self.room.seats.lock();
        let number = self.number.take_if(|_| self.room.is_overfull(&seats));
        number.map(|number| seats.vacate(number)).is_some()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.leave();
    }
}
