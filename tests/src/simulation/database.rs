//! The rows behind the cache, and the ways in which each is cached.

use serde::{Deserialize, Serialize};

/// What every cached function returns.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Serialize, Deserialize)]
pub(super) struct Row {
    pub(super) id: u64,
    pub(super) version: u64,
}

/// A row's group gives its entries their prefix and their tag.
pub(super) fn group(id: u64) -> u64 {
    id / 8
}

/// The options that a row's item is cached with.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Flavour {
    Plain,
    Refreshing,
    Background,
    Local,
}

/// The functions through which a row is read. Each has an entry of its own.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum View {
    Item,
    /// Built from the item, by a nested call.
    Page,
    /// Reads the row itself, and names the item as a dependency from its result.
    Joined,
    /// Built from the page or the joined row, so three deep.
    Site,
    /// An HTTP response, whose tag is known only once it has been built.
    Web,
    /// A link in a chain of nested calls, single and batched. It is never written.
    Path,
}

/// One cache entry.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    pub(super) view: View,
    pub(super) id: u64,
}

impl View {
    /// Those that no writer evicts, since they depend on the item.
    pub(super) const DEPENDENT: [Self; 3] = [Self::Page, Self::Joined, Self::Site];

    pub(super) fn is_dependent(self) -> bool {
        Self::DEPENDENT.contains(&self)
    }

    pub(super) fn of(self, id: u64) -> Entry {
        Entry { view: self, id }
    }
}
