//! The entries of one shard, within its share of the limits.
//!
//! Each is in one of two rings, and a use gives it a credit. A new entry is on *probation*, unless the
//! *lasting* ring still has room. To make room, the oldest on probation goes, or with a credit joins
//! the lasting ones. When those pass their share, a hand goes round them, taking a credit from each,
//! and the first that has none goes.

use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::entry::Entry;
use super::hashed::HashedKey;
use super::limits::ShardLimits;
use super::returns::{Returns, Tick};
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
    limits: ShardLimits,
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
    is_lasting: bool,
    previous: Index,
    next: Index,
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
        Self {
            index: HashTable::new(),
            slots: Vec::new(),
            free: None,
            probation: Ring::default(),
            lasting: Ring::default(),
            limits,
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
        entry: Entry,
        displaced: &mut Displaced,
    ) {
        let (weight, old) =
            (self.limits.weigh(&key, &entry), self.find(HashedKey { hash, text: &key }));
        if weight > self.limits.heaviest {
            return displaced.extend(old.and_then(|old| self.take(old)).into_iter().chain([entry]));
        }
        self.next_sweep = self.next_sweep.min(entry.life().kept_until);
        self.now = self.now.wrapping_add(1);
        let credit = u8::from(self.returns.lets_in(hash, self.now));
        if let Some(index) = old {
            return self.replace(index, entry, credit, displaced);
        }

        let is_lasting = self.lasting.weight + weight <= self.limits.heaviest;
        if let Some(index) =
            self.probation.head.filter(|&it| !is_lasting && self.must_go_for(it, weight))
        {
            // The ring turns by one, so the oldest's slot becomes the newest.
            self.note_displaced(index);
            self.unindex(index);
            let slot = &mut self.slots[index as usize];
            (slot.key, slot.hash, self.probation.head) = (key, hash, Some(slot.next));
            (*slot.used.get_mut(), *slot.credits.get_mut()) = (self.now, credit);
            slot.entry.replace(entry).into_iter().for_each(|entry| displaced.push(entry));
            self.index.insert_unique(hash, index, |&index| self.slots[index as usize].hash);
            return;
        }

        self.make_room(weight, displaced);
        let (used, credits) = (self.now.into(), credit.into());
        let slot =
            Slot { key, entry: Some(entry), hash, used, credits, is_lasting, previous: 0, next: 0 };
        let index = if let Some(index) = self.free {
            let next = std::mem::replace(self.slot(index), slot).next;
            self.free = (next != index).then_some(next);
            index
        } else {
            self.slots.push(slot);
            self.slots.len() as Index - 1
        };
        self.index.insert_unique(hash, index, |&index| self.slots[index as usize].hash);
        self.link(index, weight);
    }

    /// Whether it alone must go for an entry of this weight, which is its own. In a full cache of small
    /// values that is the rule.
    #[inline]
    fn must_go_for(&self, oldest: Index, weight: u64) -> bool {
        self.weight() + weight > self.limits.weight
            && self.slots[oldest as usize].credits.load(Relaxed) == 0
            && self.weight_of(oldest) == weight
    }

    /// It keeps its place, and the write counts as a use.
    fn replace(&mut self, index: Index, entry: Entry, credit: u8, displaced: &mut Displaced) {
        let (before, now) = (self.weight_of(index), self.now);
        let slot = self.slot(index);
        displaced.extend(slot.entry.replace(entry));
        *slot.used.get_mut() = now;
        *slot.credits.get_mut() = (*slot.credits.get_mut() + 1 + credit).min(MOST_CREDITS);
        let after = self.weight_of(index);
        let ring = self.ring_of(index);
        ring.weight = ring.weight - before + after;
        self.make_room(0, displaced);
    }

    #[inline]
    fn make_room(&mut self, weight: u64, displaced: &mut Displaced) {
        while self.weight() + weight > self.limits.weight {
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
            let own_weight = self.unlink(oldest);
            let slot = self.slot(oldest);
            (*slot.credits.get_mut(), slot.is_lasting) = (*slot.credits.get_mut() - 1, true);
            self.link(oldest, own_weight);
            while self.lasting.weight > self.limits.heaviest && self.displace_lasting(displaced) {}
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
        let next_free = self.free.replace(index).unwrap_or(index);
        let slot = self.slot(index);
        (slot.key, slot.next) = (KeptKey::default(), next_free);
        slot.entry.take()
    }

    #[inline]
    fn ring_of(&mut self, index: Index) -> &mut Ring {
        if self.slot(index).is_lasting { &mut self.lasting } else { &mut self.probation }
    }

    #[inline]
    fn weight_of(&self, index: Index) -> u64 {
        let Slot { key, entry, .. } = &self.slots[index as usize];
        entry.as_ref().map_or(0, |entry| self.limits.weigh(key, entry))
    }

    /// Makes it the newest of its ring.
    #[inline]
    fn link(&mut self, index: Index, weight: u64) {
        let ring = self.ring_of(index);
        ring.weight += weight;
        let head = *ring.head.get_or_insert(index);
        let newest = if head == index { index } else { self.slot(head).previous };
        (self.slot(newest).next, self.slot(head).previous) = (index, index);
        let slot = self.slot(index);
        (slot.previous, slot.next) = (newest, head);
    }

    /// Gives its weight.
    #[inline]
    fn unlink(&mut self, index: Index) -> u64 {
        let (weight, &mut Slot { previous, next, .. }) = (self.weight_of(index), self.slot(index));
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

    #[inline]
    pub(super) fn weight(&self) -> u64 {
        self.probation.weight + self.lasting.weight
    }
}
