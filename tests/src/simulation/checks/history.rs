//! What the log says of one entry.

use super::{FILL, POLL};
use crate::simulation::database::{Entry, Place, View};
use crate::simulation::log::{EntryLog, Load, Log, Manner, Span, Timeline};
use crate::simulation::service::lifetime;
use crate::simulation::world::World;

/// One entry's log, with what bears on it arranged by time.
pub(super) struct History<'a> {
    whole: &'a Log,
    pub(super) entry: Entry,
    pub(super) log: &'a EntryLog,
    pub(super) evictions: Timeline,
    /// The bulk evictions, if its loads ask the journal.
    overruns: Timeline,
    pub(super) troubles: Timeline,
    pub(super) unstorable: Timeline,
    pub(super) loads: Timeline,
}

impl<'a> History<'a> {
    pub(super) fn of(world: &World, whole: &'a Log, entry: Entry, log: &'a EntryLog) -> Self {
        // A nested call's trouble is also that of the calls around it, and the reverse. The extra
        // views log theirs under the entry that they were calling.
        let is_related = |other: &Entry| match (entry.view, other.view) {
            (View::Path, View::Path) => true,
            (View::Web | View::Path, _) | (_, View::Web | View::Path) => *other == entry,
            (own, its) => other.id == entry.id && (own.is_extra() || !its.is_extra()),
        };
        let related = whole.entries.iter().filter(|(other, _)| is_related(other));
        let mut troubles: Vec<_> = related.flat_map(|(_, log)| log.troubles.clone()).collect();
        if entry.view != View::Item && entry.view.may_rest_on(View::Item) {
            // What is built from an expired value is not stored.
            let item = View::Item.of(entry.id);
            let reloads = whole.entries.get(&item).filter(|_| lifetime(world, item) < 1_000);
            troubles.extend(reloads.iter().flat_map(|log| &log.loads).map(|load| load.span));
        }
        let troubles = troubles.into_iter().map(|span| span.extended(POLL));
        // A fault counts as trouble, so it adds no lag. Between faults a message takes its usual time.
        let lag = match (world.scenario.has_store_faults, world.place(entry)) {
            (false, _) => world.lag(entry),
            (true, Place::Service) => 0,
            (true, Place::Local | Place::Request) => world.scenario.round_trip(),
        };
        let loads = Timeline::new(log.loads.iter().map(|load| load.span));
        let backlogs = Timeline::new(whole.backlogs.iter().copied());
        let retried = |&span: &Span| Span {
            to: backlogs.touching(span).fold(span.to, |to, it| to.max(it.to)),
            ..span
        };
        let calls = Timeline::new(
            log.loads.iter().map(|load| Span { from: load.asked, to: load.span.to + FILL }),
        );
        // A node's own journal hears of a pattern only when the message arrives.
        let heard_late = if world.place(entry) == Place::Service { 0 } else { lag };
        let patterns = whole.patterns.iter().filter(|span| {
            world.asks_journal_by_key(entry) && calls.touches(retried(span).extended(heard_late))
        });
        let own =
            whole.entries.get(&entry.evicted_with()).into_iter().flat_map(|log| &log.evictions);
        let evictions = own.chain(&whole.wipes).chain(patterns);
        let in_effect = |span: Span| match entry.evicted_with().view {
            // A load learns that a late name was evicted only when it ends, and waiters after that.
            View::Web | View::Page | View::Joined | View::Site => {
                let voided = loads.touching(span).map(|load| load.to + FILL).max();
                Span { to: voided.unwrap_or(0).max(span.to + lag), ..span }
            }
            _ => span.extended(lag),
        };
        Self {
            whole,
            entry,
            log,
            evictions: Timeline::new(evictions.map(retried).map(in_effect)),
            overruns: Timeline::new(
                whole.backlogs.iter().copied().filter(|_| world.asks_journal(entry)),
            ),
            troubles: Timeline::new(troubles.chain(whole.faults.iter().copied())),
            unstorable: Timeline::new(log.unstorable.iter().map(|span| span.extended(FILL))),
            loads,
        }
    }

    /// A batch that has waited for a value that could not be stored loads all its keys beside any
    /// other loads of them, and so may hold no lease.
    pub(super) fn gave_up_waiting(&self, load: &Load) -> bool {
        let waited = Span { from: load.asked, to: load.span.from };
        self.whole.entries.values().any(|other| {
            matches!(load.manner, Manner::Batch(_))
                && other
                    .unstorable
                    .iter()
                    .any(|span| span.extended(FILL).touches(waited) && span.from < load.asked)
                && other.loads.iter().any(|same| same.number == load.number)
        })
    }

    /// A bulk eviction overruns the journal again and again, and so refuses one load after another.
    /// That is no cause for a load beside another on the same node, so those are left out.
    pub(super) fn loads_refused_in_turn(&self) -> usize {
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
