//! `set_if_absent` has one winner, and is a write like any other under promise 1.

use super::excuses::FAILING_FILL;
use super::{Findings, Promise};
use crate::simulation::locks::{Attempt, LOCK_TTL, LockLog, Look, Outcome, Through};
use crate::simulation::log::{Log, Span, Timeline};
use crate::simulation::scenario::{OUTAGE_TTL, STORE_TIMEOUT};
use crate::simulation::store::LATE;
use crate::simulation::writer::LANDING;

struct Lock<'a> {
    log: &'a LockLog,
    /// By their start.
    winners: Vec<&'a Attempt>,
    /// The times at which the key may have been removed.
    removals: Timeline,
    faults: Timeline,
}

pub(super) fn all(findings: &mut Findings<'_>, whole: &Log) {
    for log in whole.locks.values() {
        let lock = Lock::of(whole, log);
        lock.has_one_winner(findings);
        lock.losers_have_a_cause(findings);
        log.looks.iter().for_each(|look| lock.shows_its_holder(findings, look));
    }
}

impl Attempt {
    /// The latest time at which its value may have reached the store.
    fn landed(&self) -> u64 {
        self.span.to + if self.outcome == Outcome::Unknown { LATE } else { 0 }
    }
}

impl<'a> Lock<'a> {
    fn of(whole: &Log, log: &'a LockLog) -> Self {
        let mut winners: Vec<_> =
            log.attempts.iter().filter(|attempt| attempt.outcome == Outcome::Won).collect();
        winners.sort_by_key(|winner| winner.span.from);

        let releases = log.releases.iter().map(|release| match release.is_acknowledged {
            true => release.span,
            false => whole.until_retried(release.span.extended(LANDING)),
        });
        let wipes = whole.wipes.iter().map(|&wipe| whole.until_retried(wipe));
        let faults = Timeline::new(whole.faults.iter().copied());
        Self { log, winners, removals: Timeline::new(releases.chain(wipes)), faults }
    }

    fn may_have_gone(&self, winner: &Attempt, by: u64) -> bool {
        by >= winner.span.from + LOCK_TTL || self.removals.touches(Span { to: by, ..winner.span })
    }

    /// The acknowledged releases and wins that began after `attempt` had landed, each with its node.
    fn changes_after(&self, attempt: &Attempt) -> impl Iterator<Item = (usize, Span)> {
        let releases = self.log.releases.iter().filter(|release| release.is_acknowledged);
        let wins = self.winners.iter().map(|winner| (winner.node, winner.span));
        let changes = releases.map(|release| (release.node, release.span)).chain(wins);
        changes.filter(|(_, span)| span.from > attempt.landed())
    }

    fn has_one_winner(&self, findings: &mut Findings<'_>) {
        for pair in self.winners.windows(2) {
            let is_apart = self.may_have_gone(pair[0], pair[0].span.to.max(pair[1].span.to));
            findings.require(is_apart, Promise::OneLoadPerMiss, "two winners of one key", pair);
        }
    }

    fn losers_have_a_cause(&self, findings: &mut Findings<'_>) {
        let (losers, others): (Vec<&Attempt>, Vec<_>) =
            self.log.attempts.iter().partition(|attempt| attempt.outcome == Outcome::Lost);
        for loser in losers {
            let may_hold = |other: &&Attempt| {
                other.span.from <= loser.span.to
                    && loser.span.from <= other.landed() + LOCK_TTL
                    && self.changes_after(other).all(|(_, span)| span.to >= loser.span.from)
            };
            let has_cause = others.iter().any(may_hold);
            findings.require(has_cause, Promise::OneLoadPerMiss, "a loser with no winner", loser);
        }
    }

    fn shows_its_holder(&self, findings: &mut Findings<'_>, look: &Look) {
        let scenario = findings.world.scenario;
        let may_be_kept = scenario.has_outage_ttl
            && look.through == Through::Dependent
            && self.faults.touches(look.span);
        // It was kept at the end of a load, which read the key at its start.
        let kept_for = STORE_TIMEOUT + scenario.body + FAILING_FILL + OUTAGE_TTL;
        let lag = findings.world.tier_lag() + if may_be_kept { kept_for } else { 0 };
        let binds =
            |node, span: Span| span.to + if node == look.node { 0 } else { lag } < look.span.from;
        let Some(token) = look.holder else {
            let winner = self.winners.iter().rfind(|winner| binds(winner.node, winner.span));
            let is_free = winner.is_none_or(|winner| self.may_have_gone(winner, look.span.to));
            let check = "a key that was won is read as absent";
            return findings.require(is_free, Promise::EvictedMeansGone, check, (look, winner));
        };

        let attempt = self.log.attempts.iter().find(|attempt| attempt.token == token);
        let holder = attempt.filter(|attempt| attempt.outcome != Outcome::Lost);
        let check = "a loser's value is read";
        findings.require(holder.is_some(), Promise::EvictedMeansGone, check, (look, attempt));

        let change = holder
            .and_then(|holder| self.changes_after(holder).find(|&(node, span)| binds(node, span)));
        let check = "an earlier winner's value is read";
        findings.require(
            change.is_none(),
            Promise::EvictedMeansGone,
            check,
            (look, holder, change),
        );
    }
}
