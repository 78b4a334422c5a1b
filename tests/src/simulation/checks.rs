//! The seven promises, checked against the log.
//!
//! Right answers are demanded always. The bounds on loads and waits are strict for what no trouble
//! touched, and for the rest are those that hold whatever happens.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use cachekit::BreakerState;

use super::caller::{Caller, REPEATS};
use super::database::{Entry, View};
use super::log::{Answer, EntryLog, Load, Log, Manner, Read, Span, Timeline};
use super::scenario::{MAX_WAIT, STORE_TIMEOUT};
use super::service::lifetime;
use super::troubles::RECOVERY;
use super::world::{BYSTANDERS, World};
use super::{Report, sleep};

/// The store calls that one read may make besides its polls: three rounds of a lookup, tags and a
/// lease, and then a fill with its checks.
const STORE_CALLS: u64 = 16;

/// The longest that a healthy store takes to hold a late tag, read the journal and end a lease.
const FILL: u64 = 20;

/// The longest that a waiter sleeps between two polls of another node's lease.
const POLL: u64 = 150;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    EvictedMeansGone = 1,
    OneLoadPerMiss,
    NeverBreaksTheFunction,
    KeysStayApart,
    SameResultsOnEveryStore,
    EverythingIsBounded,
    NeverMuchWorseThanNoCache,
}

#[derive(Debug)]
pub struct Violation {
    pub seed: u64,
    pub promise: Promise,
    pub check: &'static str,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, promise, check, detail } = self;
        write!(f, "promise {}, {check}; seed {seed}: {detail}", *promise as u8)
    }
}

struct Checker<'a> {
    world: &'a Arc<World>,
    report: Report,
}

/// One entry's log, with what bears on it arranged by time.
struct History<'a> {
    entry: Entry,
    log: &'a EntryLog,
    evictions: Timeline,
    /// The bulk evictions, if its loads ask the journal.
    overruns: Timeline,
    troubles: Timeline,
    loads: Timeline,
}

pub(super) async fn all(world: &Arc<World>, operations: u64) -> Report {
    let mut checker = Checker { world, report: Report { operations, ..Report::default() } };
    sleep(RECOVERY + 3 * MAX_WAIT + REPEATS[2]).await;
    checker.nodes_have_recovered().await;

    let log = std::mem::take(&mut *world.recorder.log());
    checker.report.digest = BuildHasherDefault::<DefaultHasher>::default().hash_one(&log);
    let queueing = Timeline::new(log.queueing.iter().copied());
    for (&entry, entry_log) in &log.entries {
        let history = History::of(world, &log, entry, entry_log);
        checker.answers_are_right(&history);
        checker.loads_have_a_cause(&history);
        checker.calls_are_quick(&history, &queueing);
        checker.count_hits(&history, &queueing);
    }
    checker.most_hits_are_had();
    checker.writes_are_quick(&log);
    checker.bystanders_remain(&log).await;
    checker.bookkeeping_goes().await;
    checker.report
}

impl<'a> History<'a> {
    fn of(world: &World, whole: &'a Log, entry: Entry, log: &'a EntryLog) -> Self {
        // A nested call's trouble is also that of the calls around it, and the reverse.
        let is_related = |other: &Entry| match (entry.view, other.view) {
            (View::Path, View::Path) => true,
            (View::Web | View::Path, _) | (_, View::Web | View::Path) => *other == entry,
            _ => other.id == entry.id,
        };
        let related = whole.entries.iter().filter(|(other, _)| is_related(other));
        let mut troubles: Vec<_> = related.flat_map(|(_, log)| log.troubles.clone()).collect();
        if matches!(entry.view, View::Page | View::Site) {
            // What is built from an expired value is not stored.
            let item = View::Item.of(entry.id);
            let reloads = whole.entries.get(&item).filter(|_| lifetime(world, item) < 1_000);
            troubles.extend(reloads.iter().flat_map(|log| &log.loads).map(|load| load.span));
        }
        let troubles = troubles.into_iter().map(|span| span.extended(POLL));
        let lag = if world.scenario.has_store_faults { 0 } else { world.lag(entry) };
        let loads = Timeline::new(log.loads.iter().map(|load| load.span));
        let backlogs = Timeline::new(whole.backlogs.iter().copied());
        let retried = |&span: &Span| Span {
            to: backlogs.touching(span).fold(span.to, |to, it| to.max(it.to)),
            ..span
        };
        let calls = Timeline::new(
            log.loads.iter().map(|load| Span { from: load.asked, to: load.span.to + FILL }),
        );
        let patterns = whole
            .patterns
            .iter()
            .filter(|span| world.asks_journal_by_key(entry) && calls.touches(retried(span)));
        let evictions = log.evictions.iter().chain(&whole.wipes).chain(patterns);
        let in_effect = |span: Span| match entry.view {
            // A load learns that a late name was evicted only when it ends, and waiters after that.
            View::Web | View::Page | View::Joined | View::Site => {
                let voided = loads.touching(span).map(|load| load.to + FILL).max();
                Span { to: voided.unwrap_or(0).max(span.to + lag), ..span }
            }
            _ => span.extended(lag),
        };
        Self {
            entry,
            log,
            evictions: Timeline::new(evictions.map(retried).map(in_effect)),
            overruns: Timeline::new(
                whole.backlogs.iter().copied().filter(|_| world.asks_journal(entry)),
            ),
            troubles: Timeline::new(troubles.chain(whole.faults.iter().copied())),
            loads,
        }
    }

    /// A bulk eviction overruns the journal again and again, and so refuses one load after another.
    /// That is no cause for a load beside another on the same node, so those are left out.
    fn loads_refused_in_turn(&self) -> usize {
        let loads = &self.log.loads;
        let is_refused = |load: &&Load| {
            self.overruns.touches(Span { from: load.asked, to: load.span.to + FILL })
        };
        let is_alone = |load: &&Load| {
            let mut earlier = loads.iter().filter(|other| other.number < load.number);
            !earlier.any(|other| other.node == load.node && load.span.from < other.span.to)
        };
        loads.iter().filter(is_refused).filter(is_alone).count()
    }
}

impl Checker<'_> {
    fn require(
        &mut self,
        holds: bool,
        promise: Promise,
        check: &'static str,
        seen: impl fmt::Debug,
    ) {
        if !holds {
            let (seed, detail) = (self.world.scenario.seed, format!("{seen:?}"));
            self.report.violations.push(Violation { seed, promise, check, detail });
        }
    }

    fn round_trip(&self) -> u64 {
        self.world.scenario.store.map_or(0, |store| 2 * store.latency)
    }

    fn answers_are_right(&mut self, history: &History<'_>) {
        let newest = self.world.read(history.entry.id).version;
        for read in &history.log.reads {
            let seen = (history.entry, read);
            match read.answer {
                Answer::Row(row) => {
                    let is_current = row.version >= read.floor;
                    self.require(is_current, Promise::EvictedMeansGone, "a stale read", seen);
                    let is_its_own = row.id == history.entry.id;
                    self.require(is_its_own, Promise::KeysStayApart, "another key's value", seen);
                    let check = "a value that the database never held";
                    self.require(
                        row.version <= newest,
                        Promise::SameResultsOnEveryStore,
                        check,
                        seen,
                    );
                }
                Answer::Failed(failed, own) => {
                    let check = "another call's error";
                    self.require(failed == own, Promise::NeverBreaksTheFunction, check, seen);
                }
                Answer::Cancelled => {}
            }
        }
    }

    /// A load needs a reason not to have used the one before: an eviction, its age, trouble, or a
    /// `refresh`, whose lease counts among the two that a caller waits for.
    /// Where it has one, it must be the only load on its node for that reason.
    fn loads_have_a_cause(&mut self, history: &History<'_>) {
        let mut loads: Vec<&Load> = history.log.loads.iter().collect();
        loads.sort_by_key(|load| load.number);
        let forced = loads.iter().filter(|load| load.manner == Manner::Forced);
        let refreshes = Timeline::new(forced.map(|load| Span { from: load.asked, ..load.span }));
        let is_local = self.world.is_local(history.entry);
        let lifetime = lifetime(self.world, history.entry);

        let mut evictions_used = 0;
        for (index, load) in loads.iter().enumerate() {
            let mut earlier = loads[..index].iter().rev();
            let Some(before) = earlier.find(|before| !is_local || before.node == load.node) else {
                continue;
            };
            // A fill that is on its way can still lose its lease to trouble or an eviction.
            let between = Span { from: before.asked.min(load.asked), to: load.span.from };
            // Batches and chains load beside others rather than wait for a third time or in a circle.
            let is_single = load.manner == Manner::Single && history.entry.view != View::Path;
            if history.troubles.touches(between) || !is_single {
                continue;
            }
            self.report.calm_loads += 1;
            // A `local` entry that was loaded for a caller is loaded once more for the store.
            let is_for_store = is_local && load.is_nested && self.world.cluster.is_some();
            if load.span.from >= before.span.from + lifetime || (is_for_store && !before.is_nested)
            {
                continue;
            }
            evictions_used += 1;
            let (promise, check) = if load.asked <= before.span.to {
                (Promise::OneLoadPerMiss, "a second load for one miss")
            } else {
                (Promise::NeverMuchWorseThanNoCache, "an entry lost that nobody evicted")
            };
            let has_cause = history.evictions.touches(between) || refreshes.touches(between);
            self.require(has_cause, promise, check, (history.entry, before, load));
        }

        let evictions = history.evictions.touching(Span { from: 0, to: u64::MAX }).count();
        let forced = loads.iter().filter(|load| load.manner == Manner::Forced).count();
        self.require(
            evictions_used
                <= (evictions + forced) * self.world.nodes.len() + history.loads_refused_in_turn(),
            Promise::OneLoadPerMiss,
            "more than one load for each eviction on each node",
            (history.entry, evictions_used, evictions),
        );
    }

    fn calls_are_quick(&mut self, history: &History<'_>, queueing: &Timeline) {
        for read in &history.log.reads {
            let (took, seen) = (read.span.length(), (history.entry, read));
            // A caller can still be waiting for a load whose body has just ended.
            let from = read.span.from.saturating_sub(FILL);
            let body = history.loads.longest_touching(Span { from, ..read.span });
            let store_call = self.round_trip() + queueing.longest_touching(read.span);

            if history.troubles.touches(read.span) {
                let own = history.log.loads.iter().filter(|load| load.asked == read.span.from);
                let own = own.map(|load| load.span.length()).max().unwrap_or(0);
                let store_call =
                    if self.world.scenario.has_store_faults { STORE_TIMEOUT } else { store_call };
                // One key of a batch may be a hit while the body runs for the others.
                let is_bounded = took <= MAX_WAIT + own + STORE_CALLS * store_call + POLL
                    || matches!(read.manner, Manner::Batch(_));
                self.require(
                    is_bounded,
                    Promise::EverythingIsBounded,
                    "a wait past max_wait",
                    seen,
                );
                continue;
            }

            if read.manner == Manner::Single {
                self.report.calm_calls += 1;
                let is_quick = took <= 3 * body + STORE_CALLS * store_call;
                let check = "a call longer than three bodies";
                self.require(is_quick, Promise::NeverMuchWorseThanNoCache, check, (seen, body));
            }
            // A stall inside a body makes that body long, so the bound above cannot show it.
            let is_own_trouble = matches!(read.manner, Manner::Batch(_)) && self.any_can_hang();
            let check = "a stall";
            self.require(
                took < MAX_WAIT || is_own_trouble,
                Promise::NeverMuchWorseThanNoCache,
                check,
                seen,
            );
        }
    }

    fn any_can_hang(&self) -> bool {
        self.world.scenario.has_hung_bodies
    }

    /// A hit is possible if an earlier read has ended, and nothing has happened to the entry since
    /// that read began.
    fn count_hits(&mut self, history: &History<'_>, queueing: &Timeline) {
        if lifetime(self.world, history.entry) < 1_000 || self.world.is_local(history.entry) {
            return;
        }
        let is_answered = |read: &&Read| matches!(read.answer, Answer::Row(_));
        let reads: Vec<_> = history.log.reads.iter().filter(is_answered).collect();
        for read in reads.iter().filter(|read| read.manner == Manner::Single) {
            let ended = &reads[..reads.partition_point(|other| other.span.to < read.span.from)];
            let Some(before) = ended.last() else { continue };
            let since = Span { from: before.span.from, to: read.span.to };
            if history.evictions.touches(since) || history.troubles.touches(since) {
                continue;
            }
            let store_call = self.round_trip() + queueing.longest_touching(read.span);
            self.report.possible_hits += 1;
            self.report.hits += u64::from(read.span.length() <= 2 * store_call);
        }
    }

    /// The rest are entries that expired, and reads that took a voided load's value.
    fn most_hits_are_had(&mut self) {
        let Report { hits, possible_hits, .. } = self.report;
        let is_near = hits + 10 >= possible_hits * 9 / 10;
        let check = "a hit rate far below what the workload allows";
        self.require(is_near, Promise::NeverMuchWorseThanNoCache, check, (hits, possible_hits));
    }

    fn writes_are_quick(&mut self, log: &Log) {
        for span in &log.writes {
            let is_bounded = span.length() <= self.world.scenario.body + 100 * STORE_TIMEOUT;
            self.require(is_bounded, Promise::EverythingIsBounded, "a write that hung", span);
        }
    }

    async fn nodes_have_recovered(&mut self) {
        for node in &self.world.nodes {
            let stats = node.stats();
            let state = (stats.pending_evictions, stats.breaker, node.shutdown().await.incomplete);
            let is_idle = state == (0, BreakerState::Closed, false);
            self.require(is_idle, Promise::EverythingIsBounded, "a queue that never drains", state);

            let errors = (stats.store_errors, stats.codec_errors);
            let has_cause =
                errors.1 == 0 && (errors.0 == 0 || self.world.scenario.has_store_faults);
            self.require(
                has_cause,
                Promise::NeverBreaksTheFunction,
                "errors with no fault",
                errors,
            );
        }

        // The checks of the log see whether these are right, and whether the repeats hit.
        for id in (0..8).flat_map(|id| [id; 3]) {
            for view in [View::Item, View::Page, View::Joined, View::Site, View::Web] {
                Caller::new(self.world, u64::MAX).read(view.of(id)).await;
            }
        }
    }

    async fn bystanders_remain(&mut self, log: &Log) {
        let values = self.world.nodes[0].get_many::<u8>(BYSTANDERS).await.unwrap();
        let remain = values.iter().all(Option::is_some) || !log.wipes.is_empty();
        self.require(remain, Promise::NeverMuchWorseThanNoCache, "a wiped namespace", values);
    }

    /// Every entry but the bystanders has a TTL, so in the end nothing else is left.
    async fn bookkeeping_goes(&mut self) {
        let Some(cluster) = &self.world.cluster else { return };
        sleep(400_000).await;
        let mut keys = cluster.keys();
        keys.retain(|key| !key.contains(":other:") && !key.ends_with("#everything"));
        self.require(keys.is_empty(), Promise::EverythingIsBounded, "records left behind", keys);
    }
}
