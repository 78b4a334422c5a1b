//! Storing what a load produced.

use std::sync::Arc;

use smol_str::SmolStr;

use super::candidate::Candidate;
use super::load::{Load, Tagging};
use super::{Boxed, Call};
use crate::Error;
use crate::clock::{Lifespan, Millis};
use crate::eviction::Eviction;
use crate::local::{Landing, Lead, Sequence};
use crate::shared::{Epoch, HeldTags, Lease, Leases, Release, Session};
use crate::stats::Count;
use crate::store::Stamp;

/// A key that this load leads, with the value to store, if any.
struct Outcome {
    lead: Lead,
    candidate: Option<Candidate>,
    tags: Vec<SmolStr>,
    lease: Option<Arc<Lease>>,
    /// Whether the key had a value, of which other nodes may have copies.
    replaces: bool,
}

impl Load {
    /// Stores the slots' offers. What is returned, if anything, must be awaited to reach the store.
    pub(crate) fn fill(mut self: Box<Self>) -> Option<Boxed<'static, ()>> {
        if self.frame.is_tainted() {
            self.give_up();
            return None;
        }
        let loaded_at = self.started.map_or(0, |(_, sequence)| sequence);
        let (mut slots, mut leased, mut has_failed) =
            (std::mem::take(&mut self.slots), Vec::new(), false);
        for slot in slots.iter_mut().filter(|slot| slot.is_leading()) {
            let candidate =
                slot.offer.take().and_then(|offer| self.call.candidate(offer).ok().flatten());
            has_failed |= candidate.as_ref().is_some_and(Candidate::is_failure);
            let Some(mut lead) = slot.lead.take_if(|_| !has_failed) else { continue };
            lead.ends_with(Landing::NotStored);
            let (tags, is_blind) = (std::mem::take(&mut slot.tags), slot.blind);
            let mut outcome = Outcome {
                lead,
                candidate,
                tags,
                lease: slot.lease.take(),
                replaces: slot.replaces.is_some(),
            };
            if !self.tags_stand(&mut outcome) {
                outcome.refuse(&self.call);
            }
            match outcome.lease {
                Some(_) => leased.push(outcome),
                None if is_blind || self.call.store().is_some() => {
                    outcome.share(&self.call, loaded_at)
                }
                None => outcome.store_in_process(&self.call),
            }
        }
        if has_failed {
            self.slots = slots;
            self.fail();
        }
        if leased.is_empty() {
            return None;
        }
        Some(Box::pin(async move { self.fill_store(leased, loaded_at).await }))
    }

    /// Whether this process has heard of no invalidation of the outcome's tags since the claim.
    fn tags_stand(&self, outcome: &mut Outcome) -> bool {
        let tier = self.call.tier();
        if let Tagging::Late { in_process, .. } = self.tagging {
            let late = outcome.tags.get(outcome.lead.tags().len()..).unwrap_or_default();
            outcome.lead.add_tags(tier.cells(late));
            if !late.is_empty() && tier.late_tag_epoch() != in_process {
                return false;
            }
        }
        outcome.lead.tags_are_live()
    }

    async fn fill_store(&mut self, mut outcomes: Vec<Outcome>, loaded_at: Sequence) {
        let (Some(leases), Some(store)) = (self.leases.take(), self.call.store()) else { return };
        let (call, clock) = (&self.call, &self.call.core.settings.clock);
        let (now, wall) = (clock.now(), clock.wall());
        let Ok(applied) = self.write_fills(store, leases, &mut outcomes).await else {
            return outcomes.iter_mut().for_each(|outcome| outcome.share(call, loaded_at));
        };
        let mut replaced = Vec::new();
        for (outcome, applied) in outcomes.iter_mut().zip(applied) {
            if !applied && outcome.candidate.is_some() {
                outcome.refuse(call);
            } else if applied && (outcome.replaces || call.is_forced()) {
                replaced.push(Eviction::Key(outcome.lead.key().clone()));
            } else if let Some(candidate) =
                outcome.candidate.as_ref().filter(|_| call.core.settings.local_tier)
            {
                let life = call.copy_life(candidate.life(wall), wall, now);
                outcome.lead.fill(call.entry(candidate, life, outcome.lead.tags()));
            }
            if outcome.candidate.is_some() {
                outcome.lead.ends_with(Landing::Retry);
            }
        }
        drop(outcomes);
        if !replaced.is_empty() {
            call.core.tier.evict(&replaced);
            store.announce(&replaced).await;
        }
    }

    async fn write_fills(
        &self,
        store: Session<'_>,
        leases: Leases,
        outcomes: &mut [Outcome],
    ) -> Result<Vec<bool>, Error> {
        let mut held = leases.tags();
        let now = store.wall();
        let candidates = outcomes.iter().filter_map(|outcome| outcome.candidate.as_ref());
        let until = candidates.map(|candidate| candidate.life(now).kept_until).max().unwrap_or(0);
        store.extend_tags(&held, until).await?;
        if let Tagging::Late { in_store, .. } = self.tagging {
            for outcome in outcomes.iter_mut().filter(|outcome| outcome.candidate.is_some()) {
                if !outcome.hold_late_tags(store, &mut held, until, in_store).await? {
                    outcome.refuse(&self.call);
                }
            }
        }
        let write = |outcome: &mut Outcome| {
            let lease = outcome.lease.as_ref()?;
            let tags = held.versions(&outcome.tags);
            let content = outcome
                .candidate
                .as_ref()
                .and_then(|candidate| self.call.encode(store, candidate, tags).ok());
            outcome.candidate.take_if(|_| content.is_none());
            Some(content.map_or_else(
                || lease.release(Release::Emptied, now),
                |content| lease.fill(content, now),
            ))
        };
        let writes: Vec<_> = outcomes.iter_mut().filter_map(write).collect();
        leases.settle(&writes).await
    }

    /// Lets the body add tags to the slots. Call it before the body starts.
    #[cfg(feature = "http")]
    pub(crate) async fn allow_late_tags(&mut self) {
        let in_process = self.call.tier().late_tag_epoch();
        let in_store = match self.call.store().filter(|_| self.leases.is_some()) {
            Some(store) => store.pin_epoch(Epoch::Tags).await.ok().flatten(),
            None => None,
        };
        self.tagging = Tagging::Late { in_process, in_store };
    }
}

impl Outcome {
    fn refuse(&mut self, call: &Call) {
        if self.candidate.take().is_some() {
            call.count(Count::RefusedFill);
            self.lead.ends_with(Landing::Retry);
        }
    }

    fn store_in_process(&mut self, call: &Call) {
        let entry = self
            .candidate
            .as_ref()
            .and_then(|candidate| call.resident(self.lead.key(), candidate, self.lead.tags()).ok());
        let Some(entry) = entry else { return self.lead.clear() };
        self.lead.ends_with(Landing::Retry);
        if !self.lead.fill(entry) {
            call.count(Count::RefusedFill);
        }
    }

    /// Hands the value to this process's waiters, since it could not be stored.
    fn share(&mut self, call: &Call, loaded_at: Sequence) {
        let Some(candidate) = &self.candidate else { return };
        let settings = &call.core.settings;
        let now = settings.clock.now();
        let kept_until = candidate.life(now).expires.min(now.saturating_add(settings.outage_ttl));
        let entry = call.entry(
            candidate,
            Lifespan { aged_from: now, expires: 0, kept_until },
            self.lead.tags(),
        );
        self.lead.ends_with(Landing::Unfiled(Box::new(entry.clone()), loaded_at));
        if settings.outage_ttl > 0 {
            self.lead.fill(entry);
        }
    }

    async fn hold_late_tags(
        &self,
        store: Session<'_>,
        held: &mut HeldTags,
        until: Millis,
        epoch: Option<Stamp>,
    ) -> Result<bool, Error> {
        if held.has_all(&self.tags) {
            return Ok(true);
        }
        let Some(epoch) = epoch else { return Ok(false) };
        held.add(store.hold_tags(&self.tags, until).await?);
        store.epoch_is(Epoch::Tags, epoch).await
    }
}
