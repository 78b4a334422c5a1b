//! Tags and dependencies in process. The entries that have one share its cell, so evicting it is
//! one store, however many they are.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use smol_str::SmolStr;

use super::flags::{Bits, FlagSet, Flags};
use crate::sync::{AtomicBool, Mutex};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Tag,
    Dependency,
}

pub(crate) struct TagCell {
    pub(super) name: SmolStr,
    pub(super) kind: Kind,
    live: AtomicBool,
    /// Says the same, for an entry that has many cells.
    bit: Bits,
    flags: Arc<Flags>,
    table: Weak<TagTable>,
}

impl TagCell {
    #[inline]
    pub(super) fn is_live(&self) -> bool {
        self.live.load(SeqCst)
    }

    /// For cells of one journal. `None` if there are not several.
    pub(super) fn flags_of(cells: &[Arc<Self>]) -> Option<FlagSet> {
        let [first, _, ..] = cells else { return None };
        Some(FlagSet::new(first.flags.clone(), cells.iter().map(|cell| &cell.bit)))
    }
}

impl Drop for TagCell {
    fn drop(&mut self) {
        let Some(table) = self.table.upgrade() else { return };
        let mut cells = table.cells.lock();
        if cells.get(&self.name).is_some_and(|cell| cell.strong_count() == 0) {
            cells.remove(&self.name);
        }
    }
}

/// The live cell of each name that an entry or a load holds.
pub(super) struct TagTable {
    kind: Kind,
    cells: Mutex<HashMap<SmolStr, Weak<TagCell>, foldhash::fast::RandomState>>,
    flags: Arc<Flags>,
}

impl TagTable {
    pub(super) fn new(kind: Kind, flags: Arc<Flags>) -> Arc<Self> {
        Arc::new(Self { kind, cells: Mutex::default(), flags })
    }

    pub(super) fn cell(self: &Arc<Self>, name: &SmolStr) -> Arc<TagCell> {
        let mut cells = self.cells.lock();
        cells.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (table, live) = (Arc::downgrade(self), AtomicBool::new(true));
            let (bit, flags) = (self.flags.take_bit(), self.flags.clone());
            let cell =
                Arc::new(TagCell { name: name.clone(), kind: self.kind, live, bit, flags, table });
            cells.insert(name.clone(), Arc::downgrade(&cell));
            cell
        })
    }

    /// Returns whether anything held the name.
    pub(super) fn invalidate(&self, name: &str) -> bool {
        let mut cells = self.cells.lock();
        let cell = cells.remove(name).and_then(kill);
        // A cell takes the lock when it is dropped.
        drop(cells);
        cell.is_some()
    }

    /// Returns whether anything held one of the names.
    pub(super) fn invalidate_matching(&self, matches: impl Fn(&str) -> bool) -> bool {
        let (mut cells, mut killed) = (self.cells.lock(), Vec::new());
        cells.retain(|name, cell| {
            let is_doomed = matches(name);
            if is_doomed {
                killed.extend(kill(cell.clone()));
            }
            !is_doomed
        });
        drop(cells);
        !killed.is_empty()
    }

    /// How many names it has room for.
    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        self.cells.lock().capacity()
    }

    /// Gives back the room of names that have gone.
    pub(super) fn shrink(&self) {
        let mut cells = self.cells.lock();
        if cells.capacity() > 4 * cells.len().max(64) {
            cells.shrink_to_fit();
        }
    }
}

fn kill(cell: Weak<TagCell>) -> Option<Arc<TagCell>> {
    let cell = cell.upgrade()?;
    cell.live.store(false, SeqCst);
    cell.flags.set(&cell.bit);
    Some(cell)
}
