//! Tags in process. Entries share one cell per tag, so invalidating a tag is one store.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use smol_str::SmolStr;

use crate::sync::{AtomicBool, Mutex};

pub(crate) struct TagCell {
    pub(super) name: SmolStr,
    live: AtomicBool,
    table: Weak<TagTable>,
}

impl TagCell {
    #[inline]
    pub(super) fn is_live(&self) -> bool {
        self.live.load(SeqCst)
    }
}

impl Drop for TagCell {
    fn drop(&mut self) {
        let Some(table) = self.table.upgrade() else { return };
        let mut cells = table.0.lock();
        if cells.get(&self.name).is_some_and(|cell| cell.strong_count() == 0) {
            cells.remove(&self.name);
        }
    }
}

/// The live cell of each tag that an entry or a load holds.
#[derive(Default)]
pub(super) struct TagTable(Mutex<HashMap<SmolStr, Weak<TagCell>, foldhash::fast::RandomState>>);

impl TagTable {
    pub(super) fn cell(self: &Arc<Self>, name: &SmolStr) -> Arc<TagCell> {
        let mut cells = self.0.lock();
        cells.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let table = Arc::downgrade(self);
            let cell = Arc::new(TagCell { name: name.clone(), live: AtomicBool::new(true), table });
            cells.insert(name.clone(), Arc::downgrade(&cell));
            cell
        })
    }

    /// Returns whether anything held the tag.
    pub(super) fn invalidate(&self, name: &str) -> bool {
        let mut cells = self.0.lock();
        let cell = cells.remove(name).and_then(|cell| cell.upgrade());
        // Under the lock, so that a second invalidation cannot return while the cell is live.
        cell.iter().for_each(|cell| cell.live.store(false, SeqCst));
        drop(cells);
        cell.is_some()
    }
}
