//! The entries of one shard, within its share of the limits.
//!
//! Each is in one of two rings, and a use gives it a credit. A new entry is on *probation*, unless the
//! *lasting* ring still has room. To make room, the oldest on probation goes, or with a credit joins
//! the lasting ones. When those pass their share, a hand goes round them, taking a credit from each,
//! and the first that has none goes.
//!
//! Those that have a [room](super::room) of their own are in a third ring, which has no limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::crowding::Crowding;
use super::entry::Entry;
use super::hashed::HashedKey;
use super::limits::ShardLimits;
use super::returns::{Returns, Tick};
use super::room::{Room, Seat};
use crate::clock::{Millis, NEVER};
use crate::key::KeptKey;

const MOST_CREDITS: u8 = 2;

/// A place in [`Entries::slots`].
type Index = u32;

pub(super) struct Entries {
    index: HashTable<Index>,
    slots: Vec<Slot>,
    /// The first empty slot, whose `next` is the second.
    free: Option<Index>,
    probation: Ring,
    lasting: Ring,
    seated: Ring,
    limits: ShardLimits,
    /// The excess of its own large entries, and that of the other shards' as it last heard.
    excess: u64,
    others_excess: u64,
    /// What those leave of the limit.
    max_weight: u64,
    max_lasting_weight: u64,
    now: Tick,
    returns: Returns,
    /// No entry needs dropping before this.
    pub(super) next_sweep: Millis,
}

/// It fills two cache lines.
#[repr(align(64))]
struct Slot {
    key: KeptKey,
    entry: Option<Entry>,
    hash: u64,
    used: AtomicU32,
    credits: AtomicU8,
    place: Place,
    previous: Index,
    next: Index,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Probation,
    Lasting,
    Seated,
}

#[derive(Default)]
struct Ring {
    /// The oldest, whose `previous` is the newest.
    head: Option<Index>,
    weight: u64,
}

/// What an insert pushed out. Users' destructors run when it is dropped, so release the lock first.
pub(super) type Displaced = SmallVec<[Entry; 1]>;

impl Slot {
    #[inline]
    fn has(&self, key: HashedKey<'_>) -> bool {
        self.hash == key.hash && *self.key == *key.text
    }
}

impl Entries {
    pub(super) fn new(limits: ShardLimits) -> Self {
        let (max_weight, max_lasting_weight) = limits.beside(0);
        Self {
            index: HashTable::new(),
            slots: Vec::new(),
            free: None,
            probation: Ring::default(),
            lasting: Ring::default(),
            seated: Ring::default(),
            limits,
            excess: 0,
            others_excess: 0,
            max_weight,
            max_lasting_weight,
            now: 0,
            returns: Returns::default(),
            next_sweep: NEVER,
        }
    }

    #[inline]
    fn slot(&mut self, index: Index) -> &mut Slot {
        &mut self.slots[index as usize]
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn find(&self, key: HashedKey<'_>) -> Option<Index> {
        self.index.find(key.hash, |&index| self.slots[index as usize].has(key)).copied()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn get(&self, key: HashedKey<'_>) -> Option<&Entry> {
        let slot = &self.slots[self.find(key)? as usize];
        // Reading first keeps the cache line shared between cores.
        if slot.used.load(Relaxed) != self.now {
            slot.used.store(self.now, Relaxed);
        }
        if let credits @ ..MOST_CREDITS = slot.credits.load(Relaxed) {
            slot.credits.store(credits + 1, Relaxed);
        }
        slot.entry.as_ref()
    }

    /// [`get`](Self::get), without counting as a use of the entry.
    #[inline]
    pub(super) fn peek(&self, key: HashedKey<'_>) -> Option<&Entry> {
        self.slots[self.find(key)? as usize].entry.as_ref()
    }

    pub(super) fn peek_mut(&mut self, key: HashedKey<'_>) -> Option<&mut Entry> {
        self.slot(self.find(key)?).entry.as_mut()
    }

    /// An entry that does not fit displaces only itself and the one that it was to replace.
    #[inline]
    pub(super) fn insert(
        &mut self,
        hash: u64,
        key: KeptKey,
        mut entry: Entry,
        displaced: &mut Displaced,
    ) -> Option<Box<Crowding>> {
        let (weight, old) =
            (self.limits.weigh(&key, &entry), self.find(HashedKey { hash, text: &key }));
        self.next_sweep = self.next_sweep.min(entry.kept_until());
        self.now = self.now.wrapping_add(1);
        let credit = u8::from(self.returns.lets_in(hash, self.now));
        let is_lasting = self.lasting.weight + weight <= self.max_lasting_weight;
        let turns = |&oldest: &Index| {
            !is_lasting && weight <= self.limits.most_borne && self.must_go_for(oldest, weight)
        };
        let is_ordinary = old.is_none() && entry.seat().is_none();
        let Some(index) = self.probation.head.filter(|it| is_ordinary && turns(it)) else {
            return self.add(hash, key, entry, old, credit, displaced);
        };

        // The ring turns by one, so the oldest's slot becomes the newest.
        self.note_displaced(index);
        self.unindex(index);
        let slot = &mut self.slots[index as usize];
        (slot.key, slot.hash, self.probation.head) = (key, hash, Some(slot.next));
        (*slot.used.get_mut(), *slot.credits.get_mut()) = (self.now, credit);
        slot.entry.replace(entry).into_iter().for_each(|entry| displaced.push(entry));
        self.index.insert_unique(hash, index, |&index| self.slots[index as usize].hash);
        None
    }

    /// Whether it alone must go for an entry of this weight, which is its own. In a full cache of small
    /// values that is the rule.
    #[inline]
    fn must_go_for(&self, oldest: Index, weight: u64) -> bool {
        self.borne() + weight > self.max_weight
            && self.slots[oldest as usize].credits.load(Relaxed) == 0
            && self.weight_of(oldest) == weight
    }

    /// An entry that replaces an `old` one stays in its ring, and the write counts as a use.
    #[inline]
    fn add(
        &mut self,
        hash: u64,
        key: KeptKey,
        mut entry: Entry,
        old: Option<Index>,
        mut credits: u8,
        displaced: &mut Displaced,
    ) -> Option<Box<Crowding>> {
        let (weight, mut was) = (self.limits.weigh(&key, &entry), None);
        if let Some(old) = old {
            let slot = self.slot(old);
            credits = (*slot.credits.get_mut() + 1 + credits).min(MOST_CREDITS);
            was = Some(slot.place);
            displaced.extend(self.take(old));
        }
        if weight > self.limits.heaviest {
            displaced.push(entry);
            return None;
        }

        let (borne, bytes) = (weight.min(self.limits.most_borne), entry.bytes_with(&key));
        let now = entry.life().aged_from;
        let crowd = |room| Some(Box::new(Crowding { room, newcomer: (&*key).into(), now }));
        let (place, crowding) = if let Some(seat) = entry.seat() {
            seat.take(&key, bytes);
            (Place::Seated, crowd(Some(seat.room.clone())))
        } else {
            let has_room = self.lasting.weight + borne <= self.max_lasting_weight;
            let is_lasting = was.map_or(has_room, |was| was == Place::Lasting);
            self.make_room(borne, displaced);
            let place = if is_lasting { Place::Lasting } else { Place::Probation };
            (place, if weight > borne { crowd(None) } else { None })
        };

        let (used, credits) = (self.now.into(), credits.into());
        let slot =
            Slot { key, entry: Some(entry), hash, used, credits, place, previous: 0, next: 0 };
        let index = if let Some(index) = self.free {
            let next = std::mem::replace(self.slot(index), slot).next;
            self.free = (next != index).then_some(next);
            index
        } else {
            self.slots.push(slot);
            self.slots.len() as Index - 1
        };
        self.index.insert_unique(hash, index, |&index| self.slots[index as usize].hash);
        self.link(index);
        crowding
    }

    /// Makes room for its part of the excess. The entry under `newcomer` stays.
    pub(super) fn bear(
        &mut self,
        others_excess: u64,
        newcomer: Option<HashedKey<'_>>,
        displaced: &mut Displaced,
    ) {
        let (own, newcomer) = (self.excess, newcomer.and_then(|key| self.find(key)));
        let borne = newcomer.map_or(0, |index| self.unlink(index));
        self.set_excess(self.excess, others_excess + own - self.excess);
        self.make_room(borne, displaced);
        self.set_excess(self.excess, others_excess);
        newcomer.into_iter().for_each(|index| self.link(index));
    }

    #[cold]
    fn set_excess(&mut self, own: u64, others: u64) {
        (self.excess, self.others_excess) = (own, others);
        (self.max_weight, self.max_lasting_weight) = self.limits.beside(own + others);
    }

    /// The hand of `room` has come to `key`. If that has a credit and `may_stay`, it loses only the credit.
    pub(super) fn unseat(
        &mut self,
        key: HashedKey<'_>,
        room: &Arc<Room>,
        may_stay: impl FnOnce(&Entry) -> bool,
    ) -> Option<Entry> {
        let index = self.find(key)?;
        let Slot { entry, credits, .. } = self.slot(index);
        let (entry, credits) = (entry.as_mut()?, credits.get_mut());
        if *credits > 0 && may_stay(entry) {
            *credits -= 1;
            return None;
        }
        let seat = entry.seat().filter(|seat| Arc::ptr_eq(&seat.room, room))?;
        if seat.leave_if_overfull() { self.take(index) } else { None }
    }

    #[inline]
    fn make_room(&mut self, weight: u64, displaced: &mut Displaced) {
        while self.borne() + weight > self.max_weight {
            let Some(oldest) = self.probation.head else {
                if self.displace_lasting(displaced) {
                    continue;
                }
                return;
            };
            if *self.slot(oldest).credits.get_mut() == 0 {
                self.displace(oldest, displaced);
                continue;
            }
            self.unlink(oldest);
            let slot = self.slot(oldest);
            (*slot.credits.get_mut(), slot.place) = (*slot.credits.get_mut() - 1, Place::Lasting);
            self.link(oldest);
            while self.lasting.weight > self.max_lasting_weight {
                self.displace_lasting(displaced);
            }
        }
    }

    /// False if there is none.
    fn displace_lasting(&mut self, displaced: &mut Displaced) -> bool {
        while let Some(hand) = self.lasting.head {
            let Slot { credits, used, next, .. } = self.slot(hand);
            let Some(left) = credits.get_mut().checked_sub(1) else {
                let used = *used.get_mut();
                self.returns.note_idle(self.now.wrapping_sub(used));
                self.displace(hand, displaced);
                return true;
            };
            *credits.get_mut() = left;
            self.lasting.head = Some(*next);
        }
        false
    }

    fn displace(&mut self, index: Index, displaced: &mut Displaced) {
        self.note_displaced(index);
        displaced.extend(self.take(index));
    }

    #[inline]
    fn note_displaced(&mut self, index: Index) {
        let Slot { hash, used, .. } = &self.slots[index as usize];
        self.returns.note_displaced(*hash, used.load(Relaxed), self.index.len());
    }

    #[inline]
    fn unindex(&mut self, index: Index) {
        let found = self.index.find_entry(self.slots[index as usize].hash, |&it| it == index);
        found.into_iter().for_each(|found| _ = found.remove());
    }

    #[inline]
    fn take(&mut self, index: Index) -> Option<Entry> {
        self.unindex(index);
        self.release(index)
    }

    /// Empties a slot that the index no longer has.
    #[inline]
    fn release(&mut self, index: Index) -> Option<Entry> {
        self.unlink(index);
        if self.slot(index).place == Place::Seated {
            self.leave_seat(index);
        }
        let next_free = self.free.replace(index).unwrap_or(index);
        let slot = self.slot(index);
        (slot.key, slot.next) = (KeptKey::default(), next_free);
        slot.entry.take()
    }

    /// At once, and not when the entry is dropped, or one that replaces it would make its room overfull.
    #[cold]
    fn leave_seat(&mut self, index: Index) {
        self.slot(index).entry.iter_mut().filter_map(Entry::seat).for_each(Seat::leave);
    }

    #[inline]
    fn ring_of(&mut self, index: Index) -> &mut Ring {
        match self.slot(index).place {
            Place::Probation => &mut self.probation,
            Place::Lasting => &mut self.lasting,
            Place::Seated => &mut self.seated,
        }
    }

    #[inline]
    fn weight_of(&self, index: Index) -> u64 {
        let Slot { key, entry, .. } = &self.slots[index as usize];
        entry.as_ref().map_or(0, |entry| self.limits.weigh(key, entry))
    }

    /// What it weighs in its ring, and its excess.
    #[inline]
    fn parts_of(&self, index: Index) -> (u64, u64) {
        let Slot { key, entry: Some(entry), place, .. } = &self.slots[index as usize] else {
            return (0, 0);
        };
        match (place, self.limits.weigh(key, entry), self.limits.most_borne) {
            (Place::Seated, ..) => (entry.bytes_with(key), 0),
            (_, weight, most) if weight > most => (most, weight - most),
            (_, weight, _) => (weight, 0),
        }
    }

    /// Makes it the newest of its ring.
    #[inline]
    fn link(&mut self, index: Index) {
        let (weight, excess) = self.parts_of(index);
        if excess > 0 {
            self.set_excess(self.excess + excess, self.others_excess);
        }
        let ring = self.ring_of(index);
        ring.weight += weight;
        let head = *ring.head.get_or_insert(index);
        let newest = if head == index { index } else { self.slot(head).previous };
        (self.slot(newest).next, self.slot(head).previous) = (index, index);
        let slot = self.slot(index);
        (slot.previous, slot.next) = (newest, head);
    }

    /// Gives what it weighed in its ring.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn unlink(&mut self, index: Index) -> u64 {
        let (weight, excess) = self.parts_of(index);
        if excess > 0 {
            self.set_excess(self.excess - excess, self.others_excess);
        }
        let &mut Slot { previous, next, .. } = self.slot(index);
        (self.slot(previous).next, self.slot(next).previous) = (next, previous);
        let ring = self.ring_of(index);
        ring.weight -= weight;
        if ring.head == Some(index) {
            ring.head = (next != index).then_some(next);
        }
        weight
    }

    #[inline]
    pub(super) fn remove_if(
        &mut self,
        key: HashedKey<'_>,
        is_doomed: impl FnOnce(&Entry) -> bool,
    ) -> Option<Entry> {
        let found = self.index.find_entry(key.hash, |&it| self.slots[it as usize].has(key)).ok()?;
        self.slots[*found.get() as usize].entry.as_ref().filter(|entry| is_doomed(entry))?;
        let index = found.remove().0;
        self.release(index)
    }

    #[inline]
    pub(super) fn remove(&mut self, key: HashedKey<'_>) -> Option<Entry> {
        self.remove_if(key, |_| true)
    }

    pub(super) fn take_all(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.limits))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&KeptKey, &Entry)> {
        self.slots.iter().filter_map(|slot| Some((&slot.key, slot.entry.as_ref()?)))
    }

    pub(super) fn count(&self) -> u64 {
        self.index.len() as u64
    }

    pub(super) fn excess(&self) -> u64 {
        self.excess
    }

    pub(super) fn bears_excess(&self) -> bool {
        self.excess + self.others_excess > 0
    }

    /// What counts toward its limit.
    #[inline]
    fn borne(&self) -> u64 {
        self.probation.weight + self.lasting.weight
    }

    pub(super) fn weight(&self) -> u64 {
        self.borne() + self.excess + self.seated.weight
    }
}
