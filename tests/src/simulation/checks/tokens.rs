//! A token or its error is served for as long as the options say, and fetched only when they say.

use super::excuses::FAILING_FILL;
use super::{FILL, Findings, POLL, Promise};
use crate::simulation::log::{Log, Span, Timeline};
use crate::simulation::scenario::{MAX_WAIT, OUTAGE_TTL};
use crate::simulation::tokens::{Ask, Fetch, IDLE, Refusal, TOKEN_TTL, TokenLog};
use crate::simulation::writer::LANDING;

struct Token<'a> {
    log: &'a TokenLog,
    faults: Timeline,
    /// Faults, evictions, cancelled calls and hung bodies, any of which may cost a fetch.
    disturbances: Timeline,
    queueing: Timeline,
}

pub(super) fn all(findings: &mut Findings<'_>, whole: &Log) {
    for log in whole.tokens.values() {
        let token = Token::of(findings, whole, log);
        for ask in &log.asks {
            match ask.answer {
                Some(Ok(serial)) => token.value_is_right(findings, ask, serial),
                Some(Err(refusal)) => token.error_is_right(findings, ask, refusal),
                None => {}
            }
        }
        (0..log.fetches.len()).for_each(|serial| token.fetch_has_a_cause(findings, serial));
    }
}

impl<'a> Token<'a> {
    fn of(findings: &Findings<'_>, whole: &Log, log: &'a TokenLog) -> Self {
        let revocations = log.revocations.iter().map(|it| match it.is_acknowledged {
            true => it.span,
            false => whole.until_retried(it.span.extended(LANDING)),
        });
        let wipes = whole.wipes.iter().map(|&wipe| whole.until_retried(wipe));
        let cancelled = log.asks.iter().filter(|ask| ask.answer.is_none()).map(|ask| ask.span);
        let hung = log.fetches.iter().map(|it| it.span).filter(|span| span.length() >= MAX_WAIT);
        let others = whole.faults.iter().chain(&whole.backlogs).copied();
        let lag = findings.world.scenario.round_trip() + POLL;
        let all = revocations.chain(wipes).chain(cancelled).chain(hung).chain(others);
        Self {
            log,
            faults: Timeline::new(whole.faults.iter().copied()),
            disturbances: Timeline::new(all.map(|span| span.extended(lag))),
            queueing: Timeline::new(whole.queueing.iter().copied()),
        }
    }

    /// By when what a fetch gave is in its place, and its flight is over.
    fn landed(&self, fetch: &Fetch) -> u64 {
        let filling = Span { from: fetch.span.to, to: fetch.span.to + FILL };
        match self.faults.touches(filling) {
            true => fetch.span.to + 2 * FAILING_FILL,
            false => filling.to + 4 * self.queueing.longest_touching(filling),
        }
    }

    /// Other nodes' revocations bind after `lag`.
    fn is_current(&self, ask: &Ask, fetch: &Fetch, lag: u64) -> bool {
        !self.log.revocations.iter().any(|it| {
            let lag = if it.node == ask.node { 0 } else { lag };
            it.is_acknowledged && it.secret > fetch.secret && it.span.to + lag < ask.span.from
        })
    }

    fn value_is_right(&self, findings: &mut Findings<'_>, ask: &Ask, serial: usize) {
        let (fetch, world) = (&self.log.fetches[serial], findings.world);
        let (seen, landed) = ((ask, fetch), self.landed(fetch));
        let is_in_outage = self.faults.touches(ask.span);
        let is_kept =
            world.scenario.has_outage_ttl && is_in_outage && ask.span.from <= landed + OUTAGE_TTL;
        let is_current =
            self.is_current(ask, fetch, if is_kept { u64::MAX / 2 } else { world.tier_lag() });
        findings.require(is_current, Promise::EvictedMeansGone, "a revoked token", seen);

        let is_shared = ask.span.from <= landed;
        let is_wanted = ask.rejected != Some(serial) || is_shared;
        findings.require(is_wanted, Promise::SameResultsOnEveryStore, "a rejected token", seen);

        let was_used = self.log.asks.iter().any(|other| {
            !std::ptr::eq(other, ask)
                && other.span.from <= ask.span.to
                && ask.span.from <= other.span.to + IDLE
        });
        let is_live = (is_shared || was_used) && ask.span.from <= landed + TOKEN_TTL;
        findings.require(is_live, Promise::EverythingIsBounded, "a token past its time", seen);
    }

    fn error_is_right(&self, findings: &mut Findings<'_>, ask: &Ask, refusal: Refusal) {
        let fetch = &self.log.fetches[refusal.serial];
        let seen = (ask, fetch);
        let check = "an error that an eviction should have ended";
        findings.require(self.is_current(ask, fetch, 0), Promise::EvictedMeansGone, check, seen);
        let is_live = fetch.node == ask.node
            && ask.span.from <= self.landed(fetch).max(fetch.span.to + refusal.retry_after);
        let check = "an error past its time, or from another node";
        findings.require(is_live, Promise::NeverBreaksTheFunction, check, seen);
    }

    fn fetch_has_a_cause(&self, findings: &mut Findings<'_>, serial: usize) {
        let (earlier, fetch) = (&self.log.fetches[..serial], &self.log.fetches[serial]);
        let Some(before) = earlier.last() else { return };
        let since = Span { from: before.asked.min(fetch.asked), to: fetch.span.from };
        if self.disturbances.touches(since) {
            return;
        }
        let seen = (before, fetch);
        match before.gave {
            None => {}
            // The record of a rejected token may expire, and take the error with it.
            Some(Err(Refusal { retry_after, .. })) => {
                let is_over = fetch.span.from >= before.span.to + retry_after;
                let has_cause = is_over || before.node != fetch.node || before.rejected.is_some();
                let check = "a fetch although its error is remembered";
                findings.require(has_cause, Promise::NeverMuchWorseThanNoCache, check, seen);
            }
            Some(Ok(serial)) => {
                let uses = self.log.asks.iter().filter(|ask| {
                    matches!(ask.answer, Some(Ok(it)) if it == serial) && ask.span.to < fetch.asked
                });
                let used = uses.map(|ask| ask.span.from).fold(before.span.to, u64::max);
                let is_over =
                    fetch.span.from >= (used + IDLE * 9 / 10).min(before.span.to + TOKEN_TTL);
                // Callers that a failure on another node has let down load side by side.
                let after_failure = earlier.iter().any(|it| {
                    matches!(it.gave, Some(Err(_))) && it.span.extended(POLL).touches(since)
                });
                let has_cause = is_over || after_failure || fetch.rejected == Some(serial);
                findings.require(
                    has_cause,
                    Promise::OneLoadPerMiss,
                    "a fetch of a token that is there",
                    seen,
                );
            }
        }
    }
}
