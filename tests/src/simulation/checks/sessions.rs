//! A session lasts for as long as it is extended, no longer, and never past its logout.

use super::{Findings, Promise};
use crate::simulation::log::{Log, Span, Timeline};
use crate::simulation::sessions::{Action, SESSION_TTL, Step};

pub(super) fn all(findings: &mut Findings<'_>, log: &Log) {
    let wipes = log.wipes.iter().map(|&wipe| log.until_retried(wipe));
    let troubles = Timeline::new(wipes.chain(log.faults.iter().copied()));
    for steps in log.sessions.values() {
        let looks = steps.iter().filter(|it| !matches!(it.action, Action::LogIn | Action::LogOut));
        for look in looks {
            match look.found {
                Some(true) => was_still_there(findings, steps, look),
                Some(false) => had_cause_to_go(findings, steps, look, &troubles),
                None => {}
            }
        }
    }
}

fn extends(step: &&Step) -> bool {
    matches!(step.action, Action::LogIn | Action::Touch | Action::Replace)
}

fn was_still_there(findings: &mut Findings<'_>, steps: &[Step], look: &Step) {
    // A login that failed may land at any time.
    if steps[0].found.is_none() {
        return;
    }
    let lag = |other: &Step| match look.action {
        Action::Read if other.node != look.node => findings.world.tier_lag(),
        _ => 0,
    };
    let logout = steps.iter().find(|it| {
        it.action == Action::LogOut && it.found.is_some() && it.span.to + lag(it) < look.span.from
    });
    let check = "a session that came back from its logout";
    findings.require(logout.is_none(), Promise::EvictedMeansGone, check, (look, logout));

    let mut earlier = steps.iter().filter(extends).filter(|it| !std::ptr::eq(*it, look));
    let is_extended = earlier.any(|it| {
        it.found != Some(false)
            && it.span.from <= look.span.to
            && look.span.from <= it.span.to + SESSION_TTL
    });
    findings.require(
        is_extended,
        Promise::EverythingIsBounded,
        "a session past its TTL",
        (look, steps),
    );
}

fn had_cause_to_go(findings: &mut Findings<'_>, steps: &[Step], look: &Step, troubles: &Timeline) {
    let life = Span { from: steps[0].span.from, to: look.span.to };
    let is_evicted =
        steps.iter().any(|it| it.action == Action::LogOut && it.span.from <= look.span.to);
    // Of writes side by side, any may be the one that counts.
    let extension = steps.iter().filter(extends).find(|it| {
        let beside = steps.iter().filter(extends).filter(|other| other.span.touches(it.span));
        let from = beside.map(|other| other.span.from).min().unwrap_or(it.span.from);
        it.found == Some(true) && it.span.to < look.span.from && look.span.to < from + SESSION_TTL
    });
    let has_cause = extension.is_none() || is_evicted || troubles.touches(life);
    let check = "a session lost although it was extended";
    findings.require(has_cause, Promise::NeverMuchWorseThanNoCache, check, (look, extension));
}
