//! The stale reads that docs/consistency.md allows while the store is out of reach.

use crate::simulation::database::{Entry, Flavour, View};
use crate::simulation::log::{Answer, EntryLog, Load, Log, Read};
use crate::simulation::row::Row;
use crate::simulation::scenario::{LOCAL_TTL, OUTAGE_TTL, STORE_TIMEOUT};
use crate::simulation::world::World;

/// The longest that a fill takes to fail, which is when its value is kept.
pub(super) const FAILING_FILL: u64 = 4 * STORE_TIMEOUT;

/// A read that missed another node's eviction.
struct Stale<'a> {
    world: &'a World,
    log: &'a Log,
    entry: Entry,
    read: &'a Read,
    row: Row,
    /// When the first eviction that it missed was acknowledged.
    missed: u64,
}

/// No node may miss an eviction of its own, nor another's while the store is healthy.
pub(super) fn apply(world: &World, log: &Log, entry: Entry, read: &Read, row: Row) -> bool {
    let heard = log.entries[&entry.evicted_with()].acknowledgements.iter();
    let missed = heard.filter(|heard| heard.version > row.version).find_map(|heard| heard.at);
    let Some(missed) = missed else { return false };
    let stale = Stale { world, log, entry, read, row, missed };
    let is_unstored = || {
        stale.rests_on_a_local_layer()
            || stale.rests_on_its_request()
            || stale.was_kept_for_the_outage()
    };
    // A fault may hold up the message that a `local` entry needs.
    row.version >= read.floor.own
        && log.faults.iter().any(|fault| fault.touches(read.span))
        && (world.is_local(entry) || (!read.had_the_store && is_unstored()))
}

impl Stale<'_> {
    fn has_local_below(&self, entry: Entry) -> bool {
        matches!(entry.view, View::Layer(layer) if self.world.scenario.tower().has_local_below(layer))
    }

    /// A load that cannot be stored may use `local` entries as they are.
    fn rests_on_a_local_layer(&self) -> bool {
        let is_for_this_call = |load: &Load| {
            load.node == self.read.node
                && load.gave.is_some_and(|row| row.is_exactly(self.row))
                && self.read.span.from <= load.span.from
                && load.span.to <= self.read.span.to
        };
        self.has_local_below(self.entry)
            && self.log.entries[&self.entry].loads.iter().any(is_for_this_call)
    }

    /// A load that cannot be stored may use its caller's request scope.
    fn rests_on_its_request(&self) -> bool {
        let heard = self.missed + self.world.lag(View::Memo.of(self.entry.id));
        self.entry.view == View::Report
            && self.read.scope.is_some_and(|scope| scope.opened <= heard)
    }

    /// This node kept the entry, or one that it is built from, from a load that was not stale
    /// itself. So nothing that is built on a kept value is excused for longer than that value.
    fn was_kept_for_the_outage(&self) -> bool {
        let of_row = self.log.entries.iter().filter(|(other, _)| other.id == self.entry.id);
        let mut sources = of_row.filter(|(other, _)| self.entry.view.may_rest_on(other.view));
        self.world.scenario.has_outage_ttl
            && sources
                .any(|(&entry, log)| log.loads.iter().any(|load| self.is_kept(entry, log, load)))
    }

    fn is_kept(&self, entry: Entry, log: &EntryLog, load: &Load) -> bool {
        let lag = if self.has_local_below(entry) { LOCAL_TTL } else { self.world.lag(entry) };
        let is_its_source = load.node == self.read.node
            && load.gave.is_some_and(|row| row.is_exactly(self.row))
            && load.span.from <= self.missed + lag;
        if !is_its_source {
            return false;
        }

        let reads = || log.reads.iter().filter(|read| read.node == load.node);
        let calls =
            reads().map(|read| (read.node, read.span)).chain(log.nested_calls.iter().copied());
        let callers = calls.filter(|&(node, span)| node == load.node && span.from == load.asked);
        let is_in_background =
            entry.view == View::Item && self.world.flavour(entry.id) == Flavour::Background;
        let returned = callers.map(|(_, span)| span.to).max().filter(|_| !is_in_background);
        let kept = returned.unwrap_or(load.span.to + FAILING_FILL);

        // It is dropped as soon as the store answers for its key.
        let is_dropped = reads().any(|read| {
            let is_newer =
                matches!(read.answer, Answer::Row(row) if row.version > self.row.version);
            is_newer && kept < read.span.from && read.span.to < self.read.span.from
        });
        self.read.span.from <= kept + OUTAGE_TTL && !is_dropped
    }
}
