//! Whether an entry that was displaced, and has come back, deserves a lasting place.
//!
//! A new entry is on probation: it is kept for long only if it is used again soon. That
//! alone would shut out whatever is used at longer intervals, however idle the lasting entries are.
//! But letting in all that come back fails on a loop that does not fit, where each pushes out one
//! that is about to be used.
//!
//! So the two are compared, as LIRS does. An entry is let in if it came back in well under the time
//! for which the last lasting entry to go had been idle. That time is learnt only when one goes, so
//! now and then an entry is let in regardless.

/// Time in a shard, counted in inserts. It wraps, which at worst misjudges one entry.
pub(super) type Tick = u32;

/// How many displaced keys are remembered for each entry. It bounds the loops that can be seen.
const SLOTS_PER_ENTRY: usize = 4;

#[derive(Default)]
pub(super) struct Returns {
    /// Each key has one slot, which a later one takes from it. Empty until the shard has been full.
    slots: Box<[Slot]>,
    /// For how long the last lasting entry to be displaced had been idle.
    idle: Tick,
    last_let_in: Tick,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    /// Never zero for a key.
    fingerprint: u32,
    used: Tick,
}

impl Returns {
    /// It first grows or shrinks to suit a full shard of this many `entries`, which forgets its keys.
    #[inline]
    pub(super) fn note_displaced(&mut self, hash: u64, used: Tick, entries: usize) {
        let wanted = entries.max(1) * SLOTS_PER_ENTRY;
        if !(wanted / 2..=wanted + wanted / 2).contains(&self.slots.len()) {
            self.slots = vec![Slot::default(); wanted].into();
        }
        let index = self.index(hash);
        if let Some(slot) = self.slots.get_mut(index) {
            *slot = Slot { fingerprint: fingerprint(hash), used };
        }
    }

    pub(super) fn note_idle(&mut self, idle: Tick) {
        self.idle = idle;
    }

    #[inline]
    pub(super) fn lets_in(&mut self, hash: u64, now: Tick) -> bool {
        let slot = self.slots.get(self.index(hash));
        let Some(slot) = slot.filter(|slot| slot.fingerprint == fingerprint(hash)) else {
            return false;
        };
        let away = now.wrapping_sub(slot.used);
        let is_let_in = away < self.idle / 2 || now.wrapping_sub(self.last_let_in) > away / 2;
        if is_let_in {
            self.last_let_in = now;
        }
        is_let_in
    }

    fn index(&self, hash: u64) -> usize {
        (((hash & 0xffff_ffff) * self.slots.len() as u64) >> 32) as usize
    }
}

fn fingerprint(hash: u64) -> u32 {
    (hash >> 32) as u32 | 1
}
