//! What a service keeps in process. Nothing here waits, or knows of a runtime.
//!
//! All that concerns one name lies in one shard, under one lock: its entry, its flights, its cells and
//! the marks of its evictions. So a miss locks once to begin and once to fill, and an eviction once.
//!
//! A load learns some of its names only while its body runs. It notes the memory's *position* first,
//! and afterwards [holds](Memory::hold) those names. That gives it a dead cell for a name that has
//! been marked since, and otherwise a living one, which any later eviction will kill.

mod claim;
mod crowding;
mod entries;
mod entry;
mod hashed;
mod limits;
mod names;
mod patterns;
mod returns;
mod room;
mod tier;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use smol_str::SmolStr;

pub(crate) use self::claim::{Claim, Locked, Ticket};
use self::entries::Displaced;
pub(crate) use self::entry::{Entry, MaxAge, Reader};
pub(crate) use self::hashed::HashedKey;
pub(crate) use self::limits::Limits;
use self::names::Change;
use self::patterns::Patterns;
use self::room::Rooms;
use self::tier::Contents;
pub(crate) use self::tier::Tier;
use crate::clock::{Clock, Millis, NEVER};
use crate::janitor::{Chore, Round};
use crate::key::KeptKey;
use crate::names::{Cell, Eviction, Graph, Pattern, Role, Sequence};
use crate::options::RoomId;
use crate::remote::Mirror;
use crate::sync::AtomicU64;

/// Marks are kept for this many positions. A load that began earlier counts as overtaken.
const HISTORY: Sequence = 65_536;

/// Remembered errors get this many bytes of their own, or `max_bytes` if that is less.
const ERROR_BYTES: u64 = 16 << 20;

pub(crate) struct Memory {
    pub(crate) main: Tier,
    /// What `error_ttl` remembers. Like a request's tier, it is visited by no eviction.
    pub(crate) errors: Tier,
    rooms: Rooms,
    /// Values that were loaded while the store was out of reach, where `outage_ttl` is set.
    pub(crate) outage: Option<Box<Memory>>,
    graph: Arc<Graph>,
    /// Counts a change once it has taken effect.
    position: AtomicU64,
    patterns: Patterns,
    /// The uptime until which it is known to have heard other nodes' evictions.
    trusted_until: AtomicU64,
    deaths_at_last_sweep: AtomicU64,
    limits: Limits,
    clock: Clock,
}

/// What a write requires.
pub(crate) enum Precondition {
    None,
    /// The key has not been evicted or written since this position.
    Unchanged(Sequence),
    /// The key has no entry that is valid at this time.
    Absent(Millis),
    /// It has one.
    Present(Millis),
}

impl Memory {
    pub(crate) fn new(limits: Limits, clock: Clock) -> Self {
        Self {
            main: Tier::new(limits),
            errors: Tier::unsharded(Limits {
                max_entries: None,
                max_bytes: Some(limits.bytes().min(ERROR_BYTES)),
            }),
            rooms: Rooms::new(limits.bytes()),
            outage: None,
            graph: Graph::new(limits.room() / 2),
            position: AtomicU64::new(0),
            patterns: Patterns::default(),
            trusted_until: AtomicU64::new(NEVER),
            deaths_at_last_sweep: AtomicU64::new(0),
            limits,
            clock,
        }
    }

    /// A tier for one request. No eviction visits it: each of its entries is guarded by its key's cell.
    pub(crate) fn request_tier(&self) -> Tier {
        Tier::unsharded(self.limits)
    }

    /// For an entry that is to go into `main`.
    #[cold]
    pub(crate) fn put_in_room(&self, entry: &mut Entry, room: RoomId) {
        entry.reserve(self.rooms.seat(room));
    }

    pub(crate) fn max_bytes(&self) -> usize {
        self.limits.room()
    }

    #[inline]
    pub(crate) fn position(&self) -> Sequence {
        self.position.load(SeqCst)
    }

    #[inline]
    pub(crate) fn is_trusted(&self, uptime: Millis) -> bool {
        uptime < self.trusted_until.load(SeqCst)
    }

    /// The number of entries and their estimated bytes, apart from those of requests.
    pub(crate) fn size(&self) -> (u64, u64) {
        let (own, outage) = (self.main.size(), self.outage.as_ref().map_or((0, 0), |it| it.size()));
        (own.0 + outage.0, own.1 + outage.1)
    }

    /// The cells of `names`. With `since`, that of a name that has changed since then is dead.
    pub(crate) fn hold<'a>(
        &self,
        role: Role,
        names: impl IntoIterator<Item = &'a SmolStr>,
        since: Option<Sequence>,
    ) -> impl Iterator<Item = Arc<Cell>> {
        names.into_iter().map(move |name| {
            let key = HashedKey::new(name);
            let mut contents = self.main.shard(key.hash).write();
            match since.and_then(|since| self.changed_at(&contents, key, role, &[], since)) {
                Some(at) => Cell::dead(role, name, at),
                None => contents.names.cell(key, role, name),
            }
        })
    }

    /// One cell that dies with any of `cells`.
    pub(crate) fn bundle(&self, cells: impl IntoIterator<Item = Arc<Cell>>) -> Option<Arc<Cell>> {
        self.graph.bundle(Vec::from_iter(cells))
    }

    /// The first change `since` that concerns a holder of `key`, or is among `others`.
    fn changed_at(
        &self,
        contents: &Contents,
        key: HashedKey<'_>,
        role: Role,
        others: &[Change],
        since: Sequence,
    ) -> Option<Sequence> {
        if self.position() - since > HISTORY {
            return Some(since + 1);
        }
        let concerns = |change: Change| change.kills(role) || others.contains(&change);
        let by_name = contents.names.first_mark(key, concerns, since);
        by_name.into_iter().chain(self.patterns.first(key.text, role, since)).min()
    }

    pub(crate) fn evict(&self, evictions: &[Eviction]) {
        for eviction in evictions {
            match eviction {
                Eviction::Key(key) => self.change(key, Change::Key),
                Eviction::Tag(tag) => self.change(tag, Change::Tag),
                Eviction::Matching(pattern) => self.evict_matching(pattern),
            }
        }
        if let Some(outage) = &self.outage {
            outage.evict(evictions);
        }
    }

    /// Drops what is under `key` and nothing that was built from it.
    pub(crate) fn drop_copy(&self, key: &str) {
        self.change(key, Change::Copy);
    }

    fn change(&self, name: &str, change: Change) {
        let key = HashedKey::new(name);
        let mut contents = self.main.shard(key.hash).write();
        let _garbage = (change != Change::Tag).then(|| contents.entries.remove(key));
        self.note(&mut contents, key, change);
        drop(contents);
    }

    /// The position moves last. So a load that begins after that finds all of the change done.
    #[inline]
    fn note(&self, contents: &mut Contents, key: HashedKey<'_>, change: Change) {
        if change != Change::Tag {
            contents.flights.void_before(key.hash, key.text, u64::MAX);
        }
        for cell in contents.names.take_cells(key, change) {
            self.graph.kill(&cell, self.position() + 1);
        }
        if change != Change::Copy {
            self.graph.kill_cut(|| self.position() + 1);
        }
        contents.names.mark(key, change, self.position.fetch_add(1, SeqCst) + 1);
    }

    fn evict_matching(&self, pattern: &Pattern) {
        let sweep = self.patterns.begin(pattern, &self.position);
        for shard in self.main.shards() {
            shard.remove_matching(pattern);
            let mut contents = shard.write();
            for cell in contents.names.take_matching(|role, name| sweep.covers(name, role)) {
                self.graph.kill(&cell, sweep.began);
            }
        }
        self.graph.kill_cut(|| sweep.began);
        self.patterns.end(&sweep, &self.position);
    }

    /// Stores an entry that does not come from a load, in `main` or in a request's `tier`. To everybody
    /// else, that is an eviction.
    pub(crate) fn put(
        &self,
        tier: &Tier,
        name: &SmolStr,
        mut entry: Entry,
        only_if: Precondition,
    ) -> bool {
        let key = HashedKey::new(name);
        let (kept, mut displaced) = (KeptKey::new(name), Displaced::new());
        let mut request = (!std::ptr::eq(tier, &self.main)).then(|| tier.shard(key.hash).write());
        let mut main = self.main.shard(key.hash).write();
        let is_taken = |now| {
            let other = request.as_ref().unwrap_or(&main).entries.peek(key);
            other.is_some_and(|other| other.is_valid(now))
        };
        let holds = match only_if {
            Precondition::None => true,
            Precondition::Unchanged(since) => {
                entry.is_alive() && self.changed_at(&main, key, Role::Key, &[], since).is_none()
            }
            Precondition::Absent(now) => !is_taken(now),
            Precondition::Present(now) => is_taken(now),
        };
        if !holds {
            return false;
        }

        self.note(&mut main, key, Change::Key);
        let crowding = if let Some(request) = &mut request {
            let tags = entry.guard.iter().flat_map(Cell::parts);
            entry.guard = self.bundle(tags.chain([main.names.cell(key, Role::Key, name)]));
            displaced.extend(main.entries.remove(key));
            request.entries.insert(key.hash, kept, entry, &mut displaced)
        } else {
            main.entries.insert(key.hash, kept, entry, &mut displaced)
        };
        drop((main, request));
        tier.relieve(crowding);
        self.outage.iter().for_each(|outage| outage.change(name, Change::Key));
        true
    }

    /// Keeps a copy of a value that was read `since`, unless a change may have overtaken the read.
    pub(crate) fn keep_copy<'a>(
        &self,
        name: &str,
        mut entry: Entry,
        (tags, dependencies): (
            impl IntoIterator<Item = &'a SmolStr>,
            impl IntoIterator<Item = &'a SmolStr>,
        ),
        since: Sequence,
    ) {
        let guard = self.bundle(self.hold(Role::Tag, tags, Some(since)));
        let basis = self.bundle(self.hold(Role::Dependency, dependencies, Some(since)));
        entry.build_on(guard, basis);
        let (key, kept, mut displaced) =
            (HashedKey::new(name), KeptKey::new(name), Displaced::new());
        let mut contents = self.main.shard(key.hash).write();
        let is_overtaken =
            self.changed_at(&contents, key, Role::Key, &[Change::Copy], since).is_some();
        if entry.is_alive() && !is_overtaken {
            let crowding = contents.entries.insert(key.hash, kept, entry, &mut displaced);
            drop(contents);
            self.main.relieve(crowding);
        }
    }
}

impl Mirror for Memory {
    fn evict(&self, evictions: &[Eviction]) {
        Memory::evict(self, evictions);
    }

    fn drop_copies(&self, keys: &[Eviction]) {
        for eviction in keys {
            match eviction {
                Eviction::Key(key) => {
                    self.drop_copy(key);
                    self.outage.iter().for_each(|outage| outage.drop_copy(key));
                }
                // A key that was too long for a message.
                widened => self.evict(std::slice::from_ref(widened)),
            }
        }
    }

    fn trust_until(&self, uptime: Millis) {
        self.trusted_until.store(uptime, SeqCst);
    }
}

/// Drops what can never be served again.
impl Chore for Memory {
    fn run(&self, round: Round) {
        if round != Round::Full {
            return;
        }
        let deaths = self.graph.deaths();
        let has_dead_entries = self.deaths_at_last_sweep.swap(deaths, SeqCst) != deaths;
        for tier in [&self.main, &self.errors] {
            tier.sweep(self.clock.now(), has_dead_entries, self.position());
        }
        self.rooms.drop_empty();
        self.outage.iter().for_each(|outage| outage.run(round));
    }
}

#[cfg(test)]
mod tests;
