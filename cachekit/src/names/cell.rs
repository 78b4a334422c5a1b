//! What entries in process were built from, as a graph.
//!
//! Each name that anything in process holds has one *cell*, and evicting the name kills it. An entry
//! holds a *bundle* of the cells of what its body read directly. Among those are the bundles of the
//! entries that it read, so it costs the same however much lies beneath.
//!
//! A bundle starts *loose*: to see whether it lives, one looks at its parts. So evicting a name costs
//! the same for ten entries as for a million. When a bundle becomes a part of another it is *linked*:
//! its parts then know of it, and pass their death on. A check thus never goes more than one level
//! down, and a death follows each link once. Nothing here recurses.
//!
//! A linked bundle whose entry has gone is an *orphan*, which no entry's weight pays for. Past their
//! allowance, a new orphan is *cut* from its parts. It then cannot tell what concerns it, and dies with
//! the next eviction of any name.

use std::collections::HashSet;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::sync::{Arc, Weak};

use smallvec::SmallVec;
use smol_str::SmolStr;

use super::{Doubts, Sequence};
use crate::sync::{AtomicU64, Mutex, RwLock};

const ALIVE: Sequence = Sequence::MAX;

/// A name's cell, and its share of a table that may have just doubled.
const NAME_BYTES: usize = 240;
const BUNDLE_BYTES: usize = 128;
/// A bundle's pointer to a part, and the link back.
const PART_BYTES: usize = 24;

/// The bits of [`Bundle::state`]. The rest count the entries that hold it.
const LINKED: u32 = 1;
const ORPHAN: u32 = 2;
const ONE_ENTRY: u32 = 4;

/// Which evictions of a name concern its holder.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Key,
    Tag,
    /// Those of the key and those of the tag.
    Dependency,
}

pub(crate) struct Cell {
    /// A call that began before this may still have what was built on it.
    died_at: AtomicU64,
    content: Content,
    /// The linked bundles that it is a part of.
    links: Mutex<Links>,
}

type Links = SmallVec<[Weak<Cell>; 2]>;

#[cfg_attr(test, allow(clippy::large_enum_variant, reason = "shuttle's locks are large"))]
enum Content {
    Name(Role, SmolStr),
    Bundle(Bundle),
}

struct Bundle {
    /// Empty once it has been cut.
    parts: RwLock<Box<[Arc<Cell>]>>,
    graph: Arc<Graph>,
    /// The graph's deaths when all the parts were last seen alive.
    alive_at: AtomicU64,
    state: AtomicU32,
    /// The number of the last doubts that were found to cover no name beneath it.
    cleared_of: AtomicU32,
}

/// What the cells of one service share.
pub(crate) struct Graph {
    /// Counts a death once it has been passed on.
    deaths: AtomicU64,
    /// The bundles that were cut. It is held while a death is passed on, so that an eviction that
    /// meets another's trail waits for it.
    cut: Mutex<Links>,
    /// Spares an eviction that lock.
    has_cut: AtomicBool,
    orphan_bytes: AtomicUsize,
    orphan_allowance: usize,
}

impl Graph {
    pub(crate) fn new(orphan_allowance: usize) -> Arc<Self> {
        Arc::new(Self {
            deaths: AtomicU64::new(0),
            orphan_bytes: AtomicUsize::new(0),
            orphan_allowance,
            cut: Mutex::default(),
            has_cut: AtomicBool::new(false),
        })
    }

    pub(crate) fn deaths(&self) -> u64 {
        self.deaths.load(SeqCst)
    }

    /// One cell that dies with any of `parts`.
    pub(crate) fn bundle(self: &Arc<Self>, mut parts: Vec<Arc<Cell>>) -> Option<Arc<Cell>> {
        if parts.len() <= 1 {
            return parts.pop();
        }
        parts.iter().for_each(Cell::link);
        let bundle = Bundle {
            parts: RwLock::new(parts.into()),
            graph: self.clone(),
            alive_at: AtomicU64::new(u64::MAX),
            state: AtomicU32::new(0),
            cleared_of: AtomicU32::new(0),
        };
        Some(Cell::new(Content::Bundle(bundle), ALIVE))
    }

    pub(crate) fn kill(&self, cell: &Cell, at: Sequence) {
        cell.died_at.fetch_min(at, SeqCst);
        if !cell.links.lock().is_empty() {
            let _spreading = self.cut.lock();
            let links = std::mem::take(&mut *cell.links.lock());
            spread(links, at);
        }
        self.deaths.fetch_add(1, SeqCst);
    }

    /// Every eviction does this, after it has killed the cells of its names.
    #[inline]
    pub(crate) fn kill_cut(&self, at: impl Fn() -> Sequence) {
        if self.has_cut.load(SeqCst) {
            let mut cut = self.cut.lock();
            spread(std::mem::take(&mut cut), at());
            self.deaths.fetch_add(1, SeqCst);
            self.has_cut.store(false, SeqCst);
        }
    }
}

/// Kills these bundles, and all that they are parts of.
fn spread(mut open: Links, at: Sequence) {
    while let Some(next) = open.pop() {
        if let Some(bundle) = next.upgrade() {
            bundle.died_at.fetch_min(at, SeqCst);
            open.extend(std::mem::take(&mut *bundle.links.lock()));
        }
    }
}

impl Cell {
    fn new(content: Content, died_at: Sequence) -> Arc<Self> {
        Arc::new(Self { died_at: AtomicU64::new(died_at), content, links: Mutex::default() })
    }

    pub(crate) fn living(role: Role, name: &SmolStr) -> Arc<Self> {
        Self::new(Content::Name(role, name.clone()), ALIVE)
    }

    /// For a name that was evicted before its holder came to ask for its cell.
    pub(crate) fn dead(role: Role, name: &SmolStr, at: Sequence) -> Arc<Self> {
        Self::new(Content::Name(role, name.clone()), at)
    }

    /// `None` for a bundle.
    #[inline]
    pub(crate) fn name(&self) -> Option<(Role, &SmolStr)> {
        match &self.content {
            Content::Name(role, name) => Some((*role, name)),
            Content::Bundle(_) => None,
        }
    }

    #[inline]
    fn as_bundle(&self) -> Option<&Bundle> {
        match &self.content {
            Content::Name(..) => None,
            Content::Bundle(bundle) => Some(bundle),
        }
    }

    /// Its parts, or for a name itself.
    pub(crate) fn parts(self: &Arc<Self>) -> SmallVec<[Arc<Self>; 4]> {
        match self.as_bundle() {
            Some(bundle) => bundle.parts.read().iter().cloned().collect(),
            None => SmallVec::from_iter([self.clone()]),
        }
    }

    /// Whether it is that tag's cell, or has it as a part.
    pub(crate) fn has_tag(&self, tag: &str) -> bool {
        let is_tag = |cell: &Self| cell.name().is_some_and(|it| it.0 == Role::Tag && it.1 == tag);
        self.as_bundle().map_or(is_tag(self), |it| it.parts.read().iter().any(|it| is_tag(it)))
    }

    #[inline]
    pub(crate) fn is_alive(&self) -> bool {
        let is_unchanged = |bundle: &Bundle| bundle.alive_at.load(SeqCst) == bundle.graph.deaths();
        self.died_at.load(SeqCst) == ALIVE
            && (self.as_bundle().is_none_or(is_unchanged) || self.died_at() == ALIVE)
    }

    /// [`Sequence::MAX`] while it lives.
    pub(crate) fn died_at(&self) -> Sequence {
        let Some(bundle) = self.as_bundle() else { return self.died_at.load(SeqCst) };
        let (deaths, parts) = (bundle.graph.deaths(), bundle.parts.read());
        let all = parts.iter().map(|part| &**part).chain([self]);
        let died_at = all.fold(ALIVE, |first, cell| first.min(cell.died_at.load(SeqCst)));
        if died_at == ALIVE {
            bundle.alive_at.store(deaths, SeqCst);
        }
        died_at
    }

    /// What an entry is charged for holding it. It pays in full for names that it shares.
    pub(crate) fn bytes(&self) -> usize {
        let of_name = |cell: &Self| cell.name().map_or(0, |(_, name)| NAME_BYTES + name.len());
        let Some(Bundle { parts, .. }) = self.as_bundle() else { return of_name(self) };
        BUNDLE_BYTES + parts.read().iter().map(|part| PART_BYTES + of_name(part)).sum::<usize>()
    }

    /// The names beneath `cells`, however deep, some of them more than once. `None` stands for those
    /// that were cut off.
    pub(crate) fn all_names(cells: &[Arc<Self>]) -> impl Iterator<Item = Option<SmolStr>> + use<> {
        let (mut open, mut seen) = (cells.to_vec(), HashSet::new());
        std::iter::from_fn(move || {
            loop {
                let cell = open.pop()?;
                match &cell.content {
                    Content::Name(_, name) => return Some(Some(name.clone())),
                    Content::Bundle(bundle) if seen.insert(Arc::as_ptr(&cell)) => {
                        match &**bundle.parts.read() {
                            [] => return Some(None),
                            parts => open.extend_from_slice(parts),
                        }
                    }
                    Content::Bundle(_) => {}
                }
            }
        })
    }

    /// Whether `doubts` cover a name beneath it, or may. A bundle that they do not is searched only once.
    pub(crate) fn is_in_doubt(self: &Arc<Self>, doubts: &Doubts) -> bool {
        // A bundle comes up again once all its parts have been searched.
        let mut open = vec![(self.clone(), false)];
        while let Some((cell, is_searched)) = open.pop() {
            match &cell.content {
                Content::Name(_, name) if doubts.cover(name) => return true,
                Content::Bundle(it) if is_searched => it.cleared_of.store(doubts.number, Relaxed),
                Content::Bundle(it) if it.cleared_of.load(Relaxed) != doubts.number => {
                    let parts = it.parts.read();
                    if parts.is_empty() {
                        return true;
                    }
                    open.push((cell.clone(), true));
                    open.extend(parts.iter().map(|part| (part.clone(), false)));
                }
                _ => {}
            }
        }
        false
    }

    /// Its parts were linked when it was made, so this goes one level down.
    fn link(self: &Arc<Self>) {
        let Some(bundle) = self.as_bundle() else { return };
        // Whoever finds it linked must find that done, even in order to cut it.
        let (linking, parts) = (self.links.lock(), bundle.parts.read());
        if bundle.state.fetch_or(LINKED, SeqCst) & LINKED != 0 {
            return;
        }
        for part in parts.iter() {
            self.add_to(&mut part.links.lock());
            self.died_at.fetch_min(part.died_at.load(SeqCst), SeqCst);
        }
        drop((linking, parts));
        self.charge_if_orphan(bundle);
    }

    fn add_to(self: &Arc<Self>, links: &mut Links) {
        if links.len() == links.capacity() {
            links.retain(|link| link.strong_count() > 0);
            links.reserve(links.len() / 2);
        }
        links.push(Arc::downgrade(self));
    }

    fn charge_if_orphan(self: &Arc<Self>, bundle: &Bundle) {
        let Graph { orphan_bytes, orphan_allowance, cut, has_cut, .. } = &*bundle.graph;
        if bundle.state.compare_exchange(LINKED, LINKED | ORPHAN, SeqCst, SeqCst).is_err() {
            return;
        }
        let bytes = self.bytes();
        if orphan_bytes.fetch_add(bytes, Relaxed) + bytes > *orphan_allowance {
            // First, so that an eviction that finds its names gone finds it here.
            let mut cut = cut.lock();
            self.add_to(&mut cut);
            has_cut.store(true, SeqCst);
            drop(cut);
            let _parts = std::mem::take(&mut *bundle.parts.write());
            orphan_bytes.fetch_sub(bytes - BUNDLE_BYTES, Relaxed);
        }
    }

    /// Gives up its parts and its charge.
    fn dismantle(&mut self) -> Vec<Arc<Self>> {
        let bytes = self.bytes();
        let Content::Bundle(bundle) = &mut self.content else { return Vec::new() };
        if std::mem::take(bundle.state.get_mut()) & ORPHAN != 0 {
            bundle.graph.orphan_bytes.fetch_sub(bytes, Relaxed);
        }
        std::mem::take(&mut *bundle.parts.write()).into()
    }
}

impl Drop for Cell {
    fn drop(&mut self) {
        let mut open = self.dismantle();
        while let Some(part) = open.pop() {
            if let Some(mut part) = Arc::into_inner(part) {
                open.append(&mut part.dismantle());
            }
        }
    }
}

/// An entry's hold on what it was built from.
pub(crate) struct Basis(Arc<Cell>);

impl Basis {
    pub(crate) fn new(cell: Arc<Cell>) -> Self {
        if let Some(bundle) = cell.as_bundle() {
            bundle.state.fetch_add(ONE_ENTRY, SeqCst);
        }
        Self(cell)
    }

    #[inline]
    pub(crate) fn cell(&self) -> &Arc<Cell> {
        &self.0
    }
}

impl Drop for Basis {
    fn drop(&mut self) {
        let Some(bundle) = self.0.as_bundle() else { return };
        bundle.state.fetch_sub(ONE_ENTRY, SeqCst);
        self.0.charge_if_orphan(bundle);
    }
}

#[cfg(test)]
mod tests;
