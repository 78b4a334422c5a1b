//! Promises 2 and 7: a body runs only when it has to.

use std::collections::BTreeMap;

use super::history::History;
use super::{FILL, Findings, Promise};
use crate::simulation::Report;
use crate::simulation::database::{Entry, Place, View};
use crate::simulation::log::{Answer, Load, Manner, Read, Span, Timeline, Within};
use crate::simulation::service::lifetime;

/// A load needs a reason not to have used the one before: an eviction, its age, trouble, or a
/// `refresh`, whose lease counts among the two that a caller waits for.
/// Where it has one, it must be the only load on its node for that reason.
pub(super) fn loads_have_a_cause(
    findings: &mut Findings<'_>,
    history: &History<'_>,
    all: &BTreeMap<Entry, History<'_>>,
) {
    let mut loads: Vec<&Load> = history.log.loads.iter().collect();
    loads.sort_by_key(|load| load.number);
    let forced = loads.iter().filter(|load| load.manner == Manner::Forced);
    let refreshes = Timeline::new(forced.map(|load| Span { from: load.asked, ..load.span }));
    let is_local = findings.world.is_local(history.entry);
    let lifetime = lifetime(findings.world, history.entry);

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
        if history.troubles.touches(between) || history.unstorable.touches(between) || !is_single {
            continue;
        }
        findings.report.calm_loads += 1;
        // A `local` entry that was loaded for a caller is loaded once more for the store.
        let is_for_store =
            is_local && load.within == Within::SharedLoad && findings.world.cluster.is_some();
        if load.span.from >= before.span.from + lifetime
            || (is_for_store && before.within != Within::SharedLoad)
        {
            continue;
        }
        let mut has_cause = history.evictions.touches(between)
            || refreshes.touches(between)
            || history.gave_up_waiting(before);
        if !has_cause && load.asked <= before.span.to + FILL {
            let setback = setback_beneath(history.entry, [before, load], all);
            findings.report.loads_beside += u64::from(setback.is_some());
            if setback == Some(Setback::Trouble) {
                continue;
            }
            has_cause = setback.is_some();
        }
        evictions_used += 1;
        let (promise, check) = if load.asked <= before.span.to {
            (Promise::OneLoadPerMiss, "a second load for one miss")
        } else {
            (Promise::NeverMuchWorseThanNoCache, "an entry lost that nobody evicted")
        };
        findings.require(has_cause, promise, check, (history.entry, before, load));
    }

    let evictions = history.evictions.touching(Span { from: 0, to: u64::MAX }).count();
    let forced = loads.iter().filter(|load| load.manner == Manner::Forced).count();
    findings.require(
        evictions_used
            <= (evictions + forced) * findings.world.nodes.len() + history.loads_refused_in_turn(),
        Promise::OneLoadPerMiss,
        "more than one load for each eviction on each node",
        (history.entry, evictions_used, evictions),
    );
}

#[derive(Clone, Copy, PartialEq)]
enum Setback {
    /// Or a refresh. The load counts among those that each eviction allows.
    Eviction,
    /// Or a value that could not be stored.
    Trouble,
}

/// Waits are budgeted for the outermost call, and those inside a load count for its waiters too. So
/// whatever makes a wait vain for an entry beneath that call is a cause for `load`, beside `before`.
fn setback_beneath(
    entry: Entry,
    [before, load]: [&Load; 2],
    all: &BTreeMap<Entry, History<'_>>,
) -> Option<Setback> {
    let (outermost, asked) = load.outermost.unwrap_or((entry, load.asked));
    let is_beneath = |it: &&History<'_>| {
        it.entry.id == outermost.id && outermost.view.may_rest_on(it.entry.view)
    };
    let beneath =
        Some(Vec::from_iter(all.values().filter(is_beneath))).filter(|it| it.len() > 1)?;
    let loads = || beneath.iter().flat_map(|history| &history.log.loads);

    // Either may have waited for a load that began earlier.
    let asked = asked.min(before.asked);
    let under_way = loads().filter(|other| other.asked <= asked && asked <= other.span.to + FILL);
    let from = under_way.map(|other| other.asked).min().unwrap_or(asked);
    let so_far = Span { from, to: load.span.from };

    if beneath.iter().any(|it| it.troubles.touches(so_far) || it.unstorable.touches(so_far)) {
        return Some(Setback::Trouble);
    }
    let is_refresh = |it: &Load| {
        it.manner == Manner::Forced && Span { from: it.asked, ..it.span }.touches(so_far)
    };
    let is_evicted = beneath.iter().any(|it| it.evictions.touches(so_far));
    (is_evicted || loads().any(is_refresh)).then_some(Setback::Eviction)
}

/// A hit is possible if an earlier read has ended, and nothing has happened to the entry since
/// that read began.
pub(super) fn count_hits(findings: &mut Findings<'_>, history: &History<'_>, queueing: &Timeline) {
    if lifetime(findings.world, history.entry) < 1_000
        || findings.world.place(history.entry) != Place::Service
    {
        return;
    }
    let is_answered = |read: &&Read| matches!(read.answer, Answer::Row(_));
    let reads: Vec<_> = history.log.reads.iter().filter(is_answered).collect();
    for read in reads.iter().filter(|read| read.manner == Manner::Single) {
        let ended = &reads[..reads.partition_point(|other| other.span.to < read.span.from)];
        let Some(before) = ended.last() else { continue };
        let since = Span { from: before.span.from, to: read.span.to };
        if [&history.evictions, &history.troubles, &history.unstorable]
            .iter()
            .any(|it| it.touches(since))
        {
            continue;
        }
        let store_call =
            findings.world.scenario.round_trip() + queueing.longest_touching(read.span);
        findings.report.possible_hits += 1;
        findings.report.hits += u64::from(read.span.length() <= 2 * store_call);
    }
}

/// The rest are entries that expired, and reads that took a voided load's value.
pub(super) fn most_hits_are_had(findings: &mut Findings<'_>) {
    let Report { hits, possible_hits, .. } = findings.report;
    let is_near = hits + 10 >= possible_hits * 9 / 10;
    let check = "a hit rate far below what the workload allows";
    findings.require(is_near, Promise::NeverMuchWorseThanNoCache, check, (hits, possible_hits));
}
