//! Deciding, for each key, whether it has a value, is ours to load, or must be waited for.
//!
//! A round looks at the open keys and claims them in key order. A load never waits for a key
//! while it keeps others from loading a different one, so batches cannot deadlock.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::load::{Load, Slot};
use super::look::{Age, Sight, Source};
use super::{Boxed, Call};
use crate::context::Frame;
use crate::local::{Bid, Claim, Flight, Landing, Sequence};
use crate::shared::{LEASE, LeaseRequest, Leases, Release, Session, Sighting};
use crate::stats::Count;
use crate::store::Stamp;
use crate::{Error, clock, random};

/// After losing a key this often, a caller loads it without storing.
const MAX_SETBACKS: u32 = 8;

const FIRST_POLL: Duration = Duration::from_millis(2);
const SLOWEST_POLL: Duration = Duration::from_millis(100);

/// What stands between the open keys and the body, by slot.
#[derive(Default)]
struct Round {
    /// The sequence before the look.
    read_at: Sequence,
    needs_lease: Vec<(usize, Sighting)>,
    flights: Vec<(usize, Arc<Flight>)>,
    leased_elsewhere: Vec<usize>,
    /// A key changed between the look and the claim.
    raced: bool,
}

impl Round {
    fn is_blocked(&self) -> bool {
        self.raced || !self.flights.is_empty() || !self.leased_elsewhere.is_empty()
    }

    fn is_settled(&self) -> bool {
        !self.is_blocked() && self.needs_lease.is_empty()
    }
}

impl Load {
    /// Once what this returns has been awaited, each slot is either found, or to be loaded by this
    /// caller. In process there is mostly nothing to await.
    pub(crate) fn resolve(&mut self) -> Option<Boxed<'_, ()>> {
        let began = self.call.core.sequence();
        match self.round_in_process(began) {
            Some(first) if first.is_settled() => None,
            Some(first) => Some(Box::pin(self.run_rounds(began, first))),
            // Boxed apart, so that a hit on the store does not pay for the rest.
            None => Some(Box::pin(async move {
                let first = self.round().await;
                if !first.is_settled() {
                    Box::pin(self.run_rounds(began, first)).await;
                }
            })),
        }
    }

    fn round_in_process(&mut self, read_at: Sequence) -> Option<Round> {
        let (tier, mut round) = (self.call.trusted_tier()?, Round { read_at, ..Round::default() });
        for (index, slot) in self.slots.iter_mut().enumerate() {
            slot.step(
                index,
                self.call.look_in(tier, (&slot.key, &slot.tags)),
                &self.call,
                &self.frame,
                &mut round,
            );
        }
        Some(round)
    }

    async fn round(&mut self) -> Round {
        let mut round = Round { read_at: self.call.core.sequence(), ..Round::default() };
        if let [slot @ Slot { found: None, .. }] = &mut self.slots[..] {
            let sight = self.call.look_at((&slot.key, &slot.tags)).await;
            slot.step(0, sight, &self.call, &self.frame, &mut round);
            return round;
        }
        let sights = Box::pin(async { self.call.look(&self.open_queries()).await.0 }).await;
        let open = self.slots.iter_mut().enumerate().filter(|(_, slot)| slot.found.is_none());
        for ((index, slot), sight) in open.zip(sights) {
            slot.step(index, sight, &self.call, &self.frame, &mut round);
        }
        round
    }

    async fn run_rounds(&mut self, began: Sequence, mut round: Round) {
        let deadline = clock::uptime().saturating_add(self.call.core.settings.max_wait);
        let (mut setbacks, mut poll) = (0, Duration::ZERO);
        loop {
            if !round.is_blocked() && !round.needs_lease.is_empty() {
                self.take_leases(&mut round).await;
            }
            if !round.is_blocked() {
                return;
            }
            let (soft_deadline, waiting) =
                (self.soft_deadline, self.wait(&round, began, &mut poll));
            if !finishes_by(soft_deadline, waiting).await {
                self.soft_deadline = None;
                if Box::pin(self.answer_from_cache()).await {
                    return;
                }
            }
            setbacks += u32::from(round.raced || !round.flights.is_empty());
            if setbacks >= MAX_SETBACKS || clock::uptime() >= deadline {
                self.slots.iter_mut().for_each(|slot| slot.impatient = true);
            }
            round = self.round().await;
        }
    }

    async fn take_leases(&mut self, round: &mut Round) {
        let call = self.call.clone();
        let Some(store) = call.store() else { return };
        let indices: Vec<_> = round.needs_lease.iter().map(|&(index, _)| index).collect();
        if self.try_leases(store, round).await.is_err() {
            self.leases = None;
            for index in indices {
                self.slots[index].yield_to_cached(&call);
            }
        }
    }

    async fn try_leases(&mut self, store: Session<'_>, round: &mut Round) -> Result<(), Error> {
        let wanted = std::mem::take(&mut round.needs_lease);
        let indices: Vec<_> = wanted.iter().map(|&(index, _)| index).collect();
        let names: Vec<_> =
            indices.iter().flat_map(|&index| &self.slots[index].tags).cloned().collect();
        let held = store.hold_tags(&names, self.call.hold_until(store.wall(), LEASE)).await?;
        let request = |(index, seen): (usize, Sighting)| {
            let slot = &self.slots[index];
            LeaseRequest { key: &slot.key, tags: held.versions(&slot.tags), seen }
        };
        let requests = wanted.into_iter().map(request).collect();
        let answers = self.leases.insert(Leases::new(store, held)).acquire(requests).await?;
        let leased_at = self.call.core.next_sequence();
        round.raced |=
            indices.iter().skip(answers.len()).any(|&index| !self.slots[index].impatient);
        for (index, lease) in indices.into_iter().zip(answers) {
            let slot = &mut self.slots[index];
            if let (Some(lead), Some(lease)) = (&slot.lead, &lease) {
                lead.note_lease(lease.stamp, leased_at);
            } else if slot.impatient {
                slot.step_aside();
            } else if !slot.yield_to_cached(&self.call) {
                round.raced = true;
                round.leased_elsewhere.push(index);
            }
            slot.lease = lease;
        }
        Ok(())
    }

    async fn wait(&mut self, round: &Round, began: Sequence, poll: &mut Duration) {
        if let Some(leases) = self.leases.take() {
            leases.release(Release::Abandoned).await;
        }
        for (index, slot) in self.slots.iter_mut().enumerate() {
            slot.lease = None;
            // This process needs only one caller polling another node's lease.
            if !round.flights.is_empty() || round.leased_elsewhere.binary_search(&index).is_err() {
                slot.lead = None;
            }
        }
        for (index, flight) in &round.flights {
            self.slots[*index].hear(flight.landing().await, began, &self.call);
        }
        if round.flights.is_empty() && self.call.store().is_some() {
            tokio::time::sleep(poll.mul_f64(0.5 + random::fraction())).await;
            *poll = (*poll * 3 / 2).clamp(FIRST_POLL, SLOWEST_POLL);
        }
    }
}

impl Slot {
    fn step(
        &mut self,
        index: usize,
        sight: Sight,
        call: &Call,
        frame: &Arc<Frame>,
        round: &mut Round,
    ) {
        if !std::mem::replace(&mut self.is_counted, true) {
            call.count_sight(&sight);
        }
        self.blind = matches!(sight.source, Source::Blind);
        self.replaces = sight.value;
        if !call.is_forced() && matches!(self.replaces, Some((_, Age::Fresh))) {
            self.lead = None;
            self.found = self.replaces.take().map(|(value, _)| value);
            return;
        }
        let holder = match &sight.source {
            Source::Store(seen) => lease_holder(seen, call),
            Source::Tier(_) | Source::Evicting | Source::Blind => None,
        };
        if self.lead.is_none() {
            match self.claim(&sight.source, holder, call, frame, round) {
                Some(Claim::Won(lead)) => self.lead = Some(lead),
                None => return,
                Some(_) if self.yield_to_cached(call) || self.impatient => return,
                Some(Claim::Taken(flight)) if call.context.is_inside(&flight.owner) => return,
                Some(Claim::Taken(flight)) => return round.flights.push((index, flight)),
                Some(Claim::Filled) => return round.raced = true,
            }
        }
        let Source::Store(seen) = sight.source else { return };
        let follows_failure = seen.record().is_some_and(|record| record.after_failure);
        let Some(holder) = holder.filter(|_| !call.is_forced()) else {
            if follows_failure && self.awaited.take().is_some() {
                // Those who waited with this caller must not now wait for it.
                self.step_aside();
                (self.impatient, round.raced) = (true, true);
                return;
            }
            return round.needs_lease.push((index, seen));
        };
        self.impatient |= follows_failure && self.awaited.is_some_and(|awaited| awaited != holder);
        self.awaited = Some(holder);
        if self.yield_to_cached(call) {
            return;
        }
        if self.impatient {
            self.step_aside();
        } else {
            round.leased_elsewhere.push(index);
        }
    }

    /// Once a round has met another's flight it claims no more, and only notes what to wait for.
    fn claim(
        &self,
        source: &Source,
        holder: Option<Stamp>,
        call: &Call,
        frame: &Arc<Frame>,
        round: &Round,
    ) -> Option<Claim> {
        if !round.flights.is_empty() {
            return call.tier().flight(&self.key).map(Claim::Taken);
        }
        let lost_its_lease = |flight: &Flight| {
            let earlier = flight.lease().filter(|&(_, leased_at)| leased_at <= round.read_at);
            matches!(source, Source::Store(_))
                && earlier.is_some_and(|(stamp, _)| holder != Some(stamp))
        };
        let bid = Bid {
            owner: frame,
            tags: &self.tags,
            is_new: &|identity| matches!(source, Source::Tier(seen) if *seen != Some(identity)),
            overrides: &|flight| {
                !call.context.is_inside(&flight.owner)
                    && (call.is_forced() || lost_its_lease(flight))
            },
        };
        Some(call.tier().claim(&self.key, &bid))
    }

    /// A refresh that is not ours to do is answered with the cached value.
    fn yield_to_cached(&mut self, call: &Call) -> bool {
        let due = self.replaces.take_if(|(_, age)| *age == Age::Due && !call.is_forced());
        self.found = due.map(|(value, _)| value);
        if self.found.is_some() {
            self.lead = None;
        }
        self.found.is_some()
    }

    /// Loads without storing, and tells this process's waiters to do the same.
    fn step_aside(&mut self) {
        self.lead.take().iter_mut().for_each(|lead| lead.ends_with(Landing::NotStored));
    }

    fn hear(&mut self, landing: Landing, began: Sequence, call: &Call) {
        match landing {
            Landing::Retry => {}
            Landing::NotStored => self.impatient = true,
            // A caller that could read the store may have begun after another node's eviction.
            Landing::Unfiled(entry, loaded_at) => {
                if (self.blind || loaded_at > began) && entry.suits(&call.reader(&self.tags)) {
                    self.found = call.convert(entry.value);
                    call.context.taint();
                }
            }
        }
    }
}

async fn finishes_by(deadline: Option<Instant>, work: impl Future<Output = ()>) -> bool {
    let work = std::pin::pin!(work);
    let Some(deadline) = deadline else {
        work.await;
        return true;
    };
    tokio::time::timeout_at(deadline, work).await.is_ok()
}

/// The stamp of the lease on this record, if it has not lapsed.
fn lease_holder(seen: &Sighting, call: &Call) -> Option<Stamp> {
    let lapses = seen.record()?.lease?.lapses;
    seen.stamp().filter(|_| call.core.settings.clock.wall() < lapses)
}

impl Call {
    fn count_sight(&self, sight: &Sight) {
        match sight.value {
            Some((_, Age::Fresh | Age::Due)) if !self.is_forced() => {
                self.core.recorder.hit(self.site)
            }
            _ => self.count(Count::Miss),
        }
    }
}
