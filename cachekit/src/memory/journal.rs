//! "What changed since my load began?", in process.
//!
//! Every write and eviction leaves its mark here, and in the same step kills the cells of its
//! names. Whoever will want to know takes a [`Position`] first: a load, a put, or a read whose
//! result is to be copied from the store. Afterwards it holds the cells of its names and then reads
//! the marks. So it either sees the mark, or holds a cell that is dead or about to be.
//!
//! A service's tiers share one journal, since an entry in one may be built from an entry in another.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use smol_str::SmolStr;

use super::flags::Flags;
use super::tags::{Kind, TagCell, TagTable};
use crate::names::{Eviction, Mark, Names};
use crate::sync::{AtomicBool, AtomicU64, Mutex};

/// A position further back than this counts as changed.
const CAPACITY: usize = 65_536;

pub(crate) struct Journal {
    tags: Arc<TagTable>,
    dependencies: Arc<TagTable>,
    /// The latest marks.
    marks: Mutex<VecDeque<Mark>>,
    /// How many there have ever been. It changes under the lock, once the cells are dead.
    count: AtomicU64,
    has_dead_cells: AtomicBool,
}

/// A point in a journal.
#[derive(Clone, Copy, Default)]
pub(crate) struct Position(u64);

impl Journal {
    pub(super) fn new() -> Arc<Self> {
        let flags = Arc::<Flags>::default();
        Arc::new(Self {
            tags: TagTable::new(Kind::Tag, flags.clone()),
            dependencies: TagTable::new(Kind::Dependency, flags),
            marks: Mutex::default(),
            count: AtomicU64::new(0),
            has_dead_cells: AtomicBool::new(false),
        })
    }

    pub(crate) fn position(&self) -> Position {
        Position(self.count.load(SeqCst))
    }

    /// Whether none of `names` was evicted or written `since`. Hold their cells first.
    pub(crate) fn has_no_change(&self, since: Position, names: Names<'_>) -> bool {
        let marks = self.marks.lock();
        let added = usize::try_from(self.count.load(SeqCst) - since.0).unwrap_or(usize::MAX);
        let first = marks.len().checked_sub(added);
        first.is_some_and(|first| names.are_untouched_by(marks.range(first..).copied()))
    }

    pub(crate) fn cells<'a>(
        &self,
        tags: impl IntoIterator<Item = &'a SmolStr>,
        dependencies: impl IntoIterator<Item = &'a SmolStr>,
    ) -> Vec<Arc<TagCell>> {
        let tags = tags.into_iter().map(|tag| self.tags.cell(tag));
        tags.chain(dependencies.into_iter().map(|name| self.dependencies.cell(name))).collect()
    }

    /// Marks the evictions, and kills all that is tagged with them or depends on them.
    pub(super) fn note(&self, evictions: &[Eviction]) {
        let mut marks = self.marks.lock();
        let mut has_killed = false;
        for eviction in evictions {
            has_killed |= match eviction {
                Eviction::Key(key) => self.dependencies.invalidate(key),
                Eviction::Tag(tag) => self.tags.invalidate(tag) | self.dependencies.invalidate(tag),
                Eviction::Matching(pattern) => {
                    let matches = pattern.matcher();
                    (eviction.invalidates_tags() && self.tags.invalidate_matching(&matches))
                        | self.dependencies.invalidate_matching(&matches)
                }
            };
            push(&mut marks, Mark::of(eviction));
        }
        self.count.fetch_add(evictions.len() as u64, SeqCst);
        if has_killed {
            self.has_dead_cells.store(true, SeqCst);
        }
    }

    /// Keeps a copy of `key` that is on its way from being kept.
    pub(super) fn note_replaced(&self, key: &str) {
        let mut marks = self.marks.lock();
        push(&mut marks, Mark::of_copy(key));
        self.count.fetch_add(1, SeqCst);
    }

    /// Whether any cell has been killed since the last call.
    pub(super) fn take_dead_cells(&self) -> bool {
        self.has_dead_cells.swap(false, SeqCst)
    }

    pub(super) fn shrink(&self) {
        self.tags.shrink();
        self.dependencies.shrink();
    }
}

fn push(marks: &mut VecDeque<Mark>, mark: Mark) {
    if marks.len() == CAPACITY {
        marks.pop_front();
    }
    marks.push_back(mark);
}

#[cfg(test)]
mod tests {
    use crate::clock::Lifespan;
    use crate::memory::{Entry, Limits, Tier};
    use crate::value::{self, Fingerprint};

    /// The room for names after 200 entries with 20 each have been stored, and after they expired.
    fn room_for_names(max_entries: u64) -> [usize; 2] {
        let tier = Tier::new(Limits { max_entries: Some(max_entries), max_bytes: None });
        for id in 0..200 {
            let names = Vec::from_iter((0..20).map(|row| format!("row:{id}:{row}").into()));
            let (life, cells) = (Lifespan::new(0, 1_000, 0), tier.journal.cells([], &names));
            let entry = Entry::new(value::portable(id), 4, life, 0, Fingerprint::default(), &cells);
            assert!(tier.put(&format!("list:{id}").into(), entry, None));
        }
        let when_full = tier.journal.dependencies.capacity();
        tier.sweep(1_000);
        [when_full, tier.journal.dependencies.capacity()]
    }

    #[test]
    fn names_go_with_the_entries_that_expire_or_are_displaced() {
        let check = || {
            let ([all, expired], [displaced, _]) = (room_for_names(250), room_for_names(5));
            assert!(all >= 4_000 && expired == 0 && displaced < 500, "{all} {expired} {displaced}");
        };
        shuttle::check_random_with_seed(check, 0, 1);
    }
}
