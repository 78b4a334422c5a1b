//! What a body has read, and so what its value is built from.

use std::sync::Arc;

use crate::names::{Cell, Dependencies};
use crate::remote::format::journal::Position;
use crate::remote::{Certificate, Session};

#[derive(Clone, Default)]
pub(crate) struct Reads {
    /// Nothing guarded these while the body ran, so a journal must be asked about them.
    pub(crate) names: Dependencies,
    /// Each stands for all that an entry in process was built from.
    pub(crate) cells: Vec<Arc<Cell>>,
    /// It read an expired value, or one that nobody could vouch for, or called `do_not_store`. So its own is
    /// not stored.
    pub(crate) is_tainted: bool,
    /// It read a value that the outermost call had kept, which is older than this body.
    pub(crate) has_reused: bool,
    /// Those of the entries that it used without asking the store, since its caller could not wait.
    pub(crate) certificates: Vec<Certificate>,
    /// From where on the store's journal has yet to be asked about those entries' names.
    pub(crate) since: Vec<Position>,
}

impl Reads {
    pub(crate) fn of_names(names: Dependencies) -> Self {
        Self { names, ..Self::default() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.names.is_empty() && self.cells.is_empty() && !self.is_tainted && !self.has_reused
    }

    pub(crate) fn add_cell(&mut self, cell: &Arc<Cell>) {
        push_distinct(&mut self.cells, cell.clone(), |cell| Arc::as_ptr(cell).addr());
    }

    pub(crate) fn add_certificate(&mut self, certificate: &Certificate) {
        push_distinct(&mut self.certificates, certificate.clone(), Certificate::address);
    }

    pub(crate) fn add_position(&mut self, position: Position) {
        if !self.since.contains(&position) {
            self.since.push(position);
        }
    }

    pub(crate) fn add_all(&mut self, other: &Self) {
        self.names.add_all(&other.names);
        other.cells.iter().for_each(|cell| self.add_cell(cell));
        other.certificates.iter().for_each(|certificate| self.add_certificate(certificate));
        other.since.iter().for_each(|&position| self.add_position(position));
        self.add_marks(other);
    }

    /// What even an `untracked` call passes on.
    pub(super) fn add_marks(&mut self, other: &Self) {
        self.is_tainted |= other.is_tainted;
        self.has_reused |= other.has_reused;
    }

    /// Adds the names beneath the cells, as a record must list them. It stops once there are too many.
    pub(crate) fn list_all_names(&mut self) {
        for name in Cell::all_names(&self.cells) {
            match name.filter(|_| !self.names.is_far_too_large()) {
                Some(name) => self.names.add(name, None),
                None => return self.names.note_too_many(),
            }
        }
    }

    /// For a value in another service, which knows neither these cells nor these versions.
    pub(crate) fn as_bare_names(&self) -> Self {
        let mut all = self.clone();
        all.list_all_names();
        all.names.forget_versions();
        Self { cells: Vec::new(), certificates: Vec::new(), since: Vec::new(), ..all }
    }

    /// Has the store vouch for the entries that were used unchecked, and taints this if it does not.
    pub(crate) async fn check_certificates(&mut self, store: Session<'_>) {
        self.is_tainted |= store.vouch(&self.certificates).await.is_err();
        for certificate in std::mem::take(&mut self.certificates) {
            match certificate.inherited() {
                Some((names, _)) => self.names.add_all(&names),
                None => self.is_tainted = true,
            }
        }
        self.since.clear();
    }
}

/// Drops the repeats whenever `items` is full, so that a loop over one call takes no room.
fn push_distinct<T>(items: &mut Vec<T>, item: T, address: impl Fn(&T) -> usize) {
    if items.len() == items.capacity() {
        items.sort_unstable_by_key(&address);
        items.dedup_by_key(|item| address(item));
        items.reserve(items.len() / 2);
    }
    items.push(item);
}
