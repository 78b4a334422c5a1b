//! The names of one shard: the cells that something holds, and the marks of the latest changes.

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::HashTable;
use smol_str::SmolStr;

use super::HISTORY;
use super::hashed::HashedKey;
use crate::names::{Cell, Role, Sequence};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    /// The key was evicted or written.
    Key,
    Tag,
    /// A load has replaced the key's value in the store, which concerns only its copies.
    Copy,
}

#[derive(Default)]
pub(super) struct NameTable {
    /// A cell that nothing else holds is garbage, which is collected whenever they have grown by a third.
    cells: HashTable<Arc<Cell>>,
    collect_at: usize,
    /// The oldest first. Each has its position, and a hash that ends in its kind of change. Two names
    /// with one hash cost a refused fill, never a stale one.
    marks: VecDeque<(Sequence, u64)>,
}

impl Change {
    const ALL: [Self; 3] = [Self::Key, Self::Tag, Self::Copy];

    pub(super) fn kills(self, role: Role) -> bool {
        match self {
            Self::Key => role != Role::Tag,
            Self::Tag => role != Role::Key,
            Self::Copy => false,
        }
    }

    fn mark(self, key: HashedKey<'_>) -> u64 {
        key.hash << 2 | self as u64
    }
}

impl NameTable {
    pub(super) fn cell(&mut self, key: HashedKey<'_>, role: Role, name: &SmolStr) -> Arc<Cell> {
        if let Some(cell) = self.cells.find(key.hash, |cell| cell.name() == Some((role, name))) {
            return cell.clone();
        }
        if self.cells.len() >= self.collect_at {
            self.collect_garbage();
        }
        self.cells.insert_unique(key.hash, Cell::living(role, name), hash_of).get().clone()
    }

    fn collect_garbage(&mut self) {
        self.cells.retain(|cell| Arc::strong_count(cell) > 1);
        // A pass over the table costs its capacity.
        self.collect_at =
            self.cells.len() + (self.cells.len() / 3).max(self.cells.capacity() / 16).max(16);
    }

    /// Those that `change` kills. It leaves out the ones that nothing holds.
    #[inline]
    pub(super) fn take_cells(
        &mut self,
        key: HashedKey<'_>,
        change: Change,
    ) -> impl Iterator<Item = Arc<Cell>> {
        let is_killed = move |cell: &Arc<Cell>| {
            cell.name().is_some_and(|(role, name)| name == key.text && change.kills(role))
        };
        let next = move || Some(self.cells.find_entry(key.hash, is_killed).ok()?.remove().0);
        std::iter::from_fn(next).filter(|cell| Arc::strong_count(cell) > 1)
    }

    pub(super) fn take_matching(
        &mut self,
        is_killed: impl Fn(Role, &str) -> bool,
    ) -> Vec<Arc<Cell>> {
        let is_killed =
            |cell: &mut Arc<Cell>| cell.name().is_some_and(|(role, name)| is_killed(role, name));
        self.cells.extract_if(is_killed).collect()
    }

    #[inline]
    pub(super) fn mark(&mut self, key: HashedKey<'_>, change: Change, at: Sequence) {
        self.forget_marks(at);
        self.marks.push_back((at, change.mark(key)));
    }

    #[inline]
    fn forget_marks(&mut self, position: Sequence) {
        while self.marks.front().is_some_and(|&(at, _)| at + HISTORY <= position) {
            self.marks.pop_front();
        }
    }

    /// The position of the first change of `key` after `since` that `concerns` the asker.
    pub(super) fn first_mark(
        &self,
        key: HashedKey<'_>,
        concerns: impl Fn(Change) -> bool,
        since: Sequence,
    ) -> Option<Sequence> {
        let wanted = Change::ALL.map(|change| concerns(change).then(|| change.mark(key)));
        let later = self.marks.iter().rev().take_while(|&&(at, _)| at > since);
        later.filter(|&&(_, mark)| wanted.contains(&Some(mark))).map(|&(at, _)| at).last()
    }

    /// Gives back the room of old marks, and if `has_garbage` of the cells that nothing holds.
    pub(super) fn tidy(&mut self, position: Sequence, has_garbage: bool) {
        self.forget_marks(position);
        if self.marks.capacity() > 4 * self.marks.len().max(64) {
            self.marks.shrink_to_fit();
        }
        if has_garbage {
            self.collect_garbage();
            self.cells.shrink_to(2 * self.cells.len(), hash_of);
        }
    }

    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        self.cells.capacity()
    }
}

fn hash_of(cell: &Arc<Cell>) -> u64 {
    cell.name().map_or(0, |(_, name)| HashedKey::new(name).hash)
}
