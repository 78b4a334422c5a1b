//! A `request` entry is shared within its request, and with no other.

use super::history::History;
use super::{Findings, Promise};
use crate::simulation::log::{Answer, Load, Span, Within};

pub(super) fn entries_last_for_their_request(findings: &mut Findings<'_>, history: &History<'_>) {
    let mut loads: Vec<&Load> = history.log.loads.iter().collect();
    loads.sort_by_key(|load| (load.scope.map(|scope| scope.number), load.number));

    for read in history.log.reads.iter().filter(|read| matches!(read.answer, Answer::Row(_))) {
        let is_own = |load: &&Load| load.scope == read.scope && load.span.to <= read.span.to;
        let (promise, check) = (Promise::KeysStayApart, "another request's value");
        findings.require(loads.iter().any(is_own), promise, check, (history.entry, read));
    }

    // A load for the store skips the scopes that were opened before it.
    loads.retain(|load| load.scope.is_some() && load.within != Within::SharedLoad);
    for pair in loads.windows(2).filter(|pair| pair[0].scope == pair[1].scope) {
        let between = Span { from: pair[0].asked, to: pair[1].span.from };
        let has_cause = history.evictions.touches(between) || history.troubles.touches(between);
        let (promise, check) = (Promise::OneLoadPerMiss, "a second load in one request");
        findings.require(has_cause, promise, check, (history.entry, pair));
    }
}
