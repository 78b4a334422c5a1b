//! Promises 6 and 7: how long a call may take.

use super::history::History;
use super::{FILL, Findings, POLL, Promise};
use crate::simulation::database::View;
use crate::simulation::log::{Log, Manner, Span, Timeline};
use crate::simulation::scenario::{MAX_WAIT, STORE_TIMEOUT};

/// The store calls that one read may make besides its polls: three rounds of a lookup, tags and a
/// lease, and then a fill with its checks.
const STORE_CALLS: u64 = 16;

pub(super) fn calls_are_quick(
    findings: &mut Findings<'_>,
    history: &History<'_>,
    queueing: &Timeline,
) {
    for read in &history.log.reads {
        let (took, seen) = (read.span.length(), (history.entry, read));
        // A caller can still be waiting for a load whose body has just ended.
        let from = read.span.from.saturating_sub(FILL);
        let body = history.loads.longest_touching(Span { from, ..read.span });
        let store_call =
            findings.world.scenario.round_trip() + queueing.longest_touching(read.span);

        if history.troubles.touches(read.span) {
            let own = history.log.loads.iter().filter(|load| load.asked == read.span.from);
            let own = own.map(|load| load.span.length()).max().unwrap_or(0);
            let store_call =
                if findings.world.scenario.has_store_faults { STORE_TIMEOUT } else { store_call };
            // One key of a batch may be a hit while the body runs for the others.
            let is_bounded = took <= MAX_WAIT + own + STORE_CALLS * store_call + POLL
                || matches!(read.manner, Manner::Batch(_));
            findings.require(
                is_bounded,
                Promise::EverythingIsBounded,
                "a wait past max_wait",
                seen,
            );
            continue;
        }

        if read.manner == Manner::Single {
            findings.report.calm_calls += 1;
            let is_quick = took <= 3 * body + STORE_CALLS * store_call;
            let check = "a call longer than three bodies";
            findings.require(is_quick, Promise::NeverMuchWorseThanNoCache, check, (seen, body));
        }
        if let View::Layer(layer) = history.entry.view {
            // A load that was seen includes its nested waits, so only the uncached call is a measure.
            let (tower, body) = (findings.world.scenario.tower(), findings.world.scenario.body);
            let store_calls = tower.uncached(layer, 0, STORE_CALLS * store_call);
            let bound = 3 * tower.uncached(layer, body, 0) + store_calls;
            let check = "a call longer than three uncached runs";
            findings.require(
                took <= bound,
                Promise::NeverMuchWorseThanNoCache,
                check,
                (seen, bound),
            );
        }
        // A stall inside a body makes that body long, so the bound above cannot show it.
        let is_own_trouble =
            matches!(read.manner, Manner::Batch(_)) && findings.world.scenario.has_hung_bodies;
        let check = "a stall";
        findings.require(
            took < MAX_WAIT || is_own_trouble,
            Promise::NeverMuchWorseThanNoCache,
            check,
            seen,
        );
    }
}

pub(super) fn writes_are_quick(findings: &mut Findings<'_>, log: &Log) {
    for span in &log.writes {
        let is_bounded = span.length() <= findings.world.scenario.body + 100 * STORE_TIMEOUT;
        findings.require(is_bounded, Promise::EverythingIsBounded, "a write that hung", span);
    }
}
