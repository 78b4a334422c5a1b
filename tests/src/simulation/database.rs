//! The ways in which each row of the database is cached.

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
    /// Has the option `request`, and reads the row itself, under the item's key.
    Asked,
    /// Has the option `local`, and is built from `Asked`.
    Digest,
    /// Has the option `request`, and is built from the item, the page or the digest.
    Memo,
    /// Built from `Asked` or the memo, in its caller's request scope or in one of its own.
    Report,
    /// A layer of the tower, from 1.
    Layer(u8),
}

/// Where an entry is kept.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    /// In the store, if there is one.
    Service,
    Local,
    Request,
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

    /// The item is layer 0.
    pub(super) fn layer(layer: u8) -> Self {
        if layer == 0 { Self::Item } else { Self::Layer(layer) }
    }

    pub(super) fn is_dependent(self) -> bool {
        Self::DEPENDENT.contains(&self)
    }

    /// Those that only some scenarios read. Each goes whenever its row's page does.
    pub(super) fn is_extra(self) -> bool {
        matches!(self, Self::Asked | Self::Digest | Self::Memo | Self::Report | Self::Layer(_))
    }

    /// Whether it is `other`, or its body may call that at any depth.
    pub(super) fn may_rest_on(self, other: Self) -> bool {
        let inner: &[Self] = match self {
            Self::Item | Self::Joined | Self::Web | Self::Path | Self::Asked => &[],
            Self::Page => &[Self::Item],
            Self::Site => &[Self::Page, Self::Joined],
            Self::Digest => &[Self::Asked],
            Self::Memo => &[Self::Page, Self::Digest],
            Self::Report => &[Self::Memo],
            Self::Layer(layer) => &[Self::layer(layer - 1)],
        };
        self == other || inner.iter().any(|inner| inner.may_rest_on(other))
    }

    pub(super) fn of(self, id: u64) -> Entry {
        Entry { view: self, id }
    }
}

impl Entry {
    /// The entry under which writers log the evictions of this one.
    pub(super) fn evicted_with(self) -> Self {
        if self.view.is_extra() { View::Page.of(self.id) } else { self }
    }
}
