//! Storing what a load produced, and handing it to the waiters.
//!
//! The two are independent. What the waiters are to be told is settled first, so they get the value
//! even if the fill is refused, fails or is cancelled.

use std::pin::pin;

use smol_str::SmolStr;

use super::Call;
use super::key::{Key, Leader, State, Target};
use super::load::Load;
use super::offer::Storable;
use crate::Error;
use crate::clock::{Lifespan, Millis};
use crate::eviction::{Eviction, Names};
use crate::local::{Handover, Outcome, Position, Sequence};
use crate::shared::{Filled, HeldTags, Lane, Release, Session};
use crate::stats::Count;
use crate::store::journal;
use crate::task::{self, Boxed};

/// Tags that the body adds. They are safe to use only if none was invalidated while it ran.
pub(super) struct LateTags {
    since: Since,
    tags: Vec<SmolStr>,
}

#[cfg_attr(not(feature = "http"), expect(dead_code))]
enum Since {
    Tier(Position),
    /// `None` if the journal could not be read.
    Store(Option<journal::Position>),
}

#[cfg(feature = "http")]
impl Load {
    /// Lets the body add tags. Call it before the body starts.
    pub(crate) async fn allow_late_tags(&mut self) {
        let frame = self.caller.frame(&self.call).clone();
        let since = match self.call.store() {
            Some(store) if self.leases.is_some() => {
                Since::Store(frame.watch(pin!(store.position())).await.ok().flatten())
            }
            Some(_) => Since::Store(None),
            None => Since::Tier(self.call.tier().position()),
        };
        self.late_tags = Some(Box::new(LateTags { since, tags: Vec::new() }));
    }

    pub(crate) fn add_late_tags(&mut self, tags: &[SmolStr]) {
        if let Some(late) = &mut self.late_tags {
            late.tags.extend_from_slice(tags);
            self.keys.iter_mut().for_each(|key| key.tags.extend_from_slice(tags));
        }
    }
}

impl Load {
    /// Stores the values offered. What is returned, if anything, must be awaited to reach the store.
    pub(crate) fn fill(mut self: Box<Self>) -> Option<Boxed<'static, ()>> {
        let is_failure =
            |leader: &mut Leader| leader.value.as_ref().is_some_and(Storable::is_failure);
        if self.keys.iter_mut().filter_map(Key::leader).any(is_failure) {
            self.fail();
            return None;
        }
        self.late_tags.take_if(|late| late.tags.is_empty());
        self.hand_over(if self.late_tags.is_some() { 0 } else { Sequence::MAX });

        let frame = self.caller.frame(&self.call).clone();
        if frame.is_tainted() {
            self.release_soon();
            return None;
        }
        self.keep_for_outage(|target| matches!(target, Target::Nothing));
        if self.leases.is_none() {
            self.fill_tier();
            return None;
        }
        Some(Box::pin(async move { frame.watch(pin!(self.fill_store())).await }))
    }

    /// Settles what the waiters are told. The late tags had not been invalidated by `checked_at`.
    fn hand_over(&mut self, checked_at: Sequence) {
        let is_tainted = self.caller.frame(&self.call).is_tainted();
        for key in &mut self.keys {
            let State::Loading(Leader { value, .. }) = &key.state else { continue };
            let outcome = value.as_ref().map_or(Outcome::Private, |storable| {
                let handover = key.handover(&storable.value, self.body.started_at, &self.call);
                Outcome::Value(Handover { is_tainted, checked_at, ..handover })
            });
            if let Some(leader) = key.leader() {
                leader.claim.ends_with(outcome);
            }
        }
    }

    fn fill_tier(&mut self) {
        let mut late_cells = Vec::new();
        if let Some(late) = self.late_tags.take() {
            let Since::Tier(position) = &late.since else { return };
            late_cells = self.call.tier().cells(&late.tags);
            let checked_at = self.call.core.next_sequence();
            if !position.has_no_change_to(&Names::new(&[], &late.tags)) {
                return self.call.count(Count::RefusedFill);
            }
            self.hand_over(checked_at);
        }

        for Key { name, state, .. } in &mut self.keys {
            let State::Loading(Leader { claim, target: Target::Tier, value }) = state else {
                continue;
            };
            let mut cells = claim.tags();
            cells.extend_from_slice(&late_cells);
            let entry =
                value.as_ref().and_then(|value| self.call.resident(name, value, &cells).ok());
            let has_entry = entry.is_some();
            if !claim.fill(entry) && has_entry {
                self.call.count(Count::RefusedFill);
            }
        }
    }

    async fn fill_store(&mut self) {
        let call = self.call.clone();
        let Some(store) = call.store().map(|store| store.in_lane(Lane::Fill)) else { return };
        let replaced = match self.try_fill_store(store, &call).await {
            Ok(replaced) => replaced,
            Err(_) => {
                self.leases = None;
                return self.keep_for_outage(|target| matches!(target, Target::Store(_)));
            }
        };
        if !replaced.is_empty() {
            call.core.tier.evict(&replaced);
            self.keys.clear();
            store.announce(&replaced).await;
        }
    }

    /// Returns the keys of which nodes may have older copies.
    async fn try_fill_store(
        &mut self,
        store: Session<'_>,
        call: &Call,
    ) -> Result<Vec<Eviction>, Error> {
        let (now, wall) = (call.core.settings.clock.now(), store.wall());
        let values = self.keys.iter_mut().filter_map(|key| key.leader()?.value.as_ref());
        let until = values.map(|value| value.life(wall).kept_until).max();

        let mut held = self.leases.as_ref().map(|leases| leases.tags()).unwrap_or_default();
        if let Some(until) = until {
            if !self.hold_late_tags(store, &mut held, until).await? {
                call.count(Count::RefusedFill);
                if let Some(leases) = self.leases.take() {
                    leases.release(Release::Evicted).await;
                }
                return Ok(Vec::new());
            }
        }

        let (mut keys, mut fills) = (Vec::new(), Vec::new());
        for key in &self.keys {
            let State::Loading(Leader { target: Target::Store(turn), value, .. }) = &key.state
            else {
                continue;
            };
            let encode = |value| call.encode(store, value, held.versions(&key.tags)).ok();
            let content = value.as_ref().and_then(encode);
            if content.is_some() || turn.must_be_ended() {
                keys.push((key, value.as_ref().filter(|_| content.is_some())));
                fills.push((&**turn, content));
            }
        }
        // A tag that is not extended only ends its entries early.
        let (filled, _) =
            task::join(store.fill(&fills), store.extend_tags(&held, until.unwrap_or(0))).await;
        let filled = filled?;
        if let Some(leases) = self.leases.take() {
            leases.end();
        }

        let mut replaced = Vec::new();
        for ((key, value), filled) in keys.into_iter().zip(filled) {
            match (filled, value) {
                (Filled::Refused, Some(_)) => call.count(Count::RefusedFill),
                (Filled::Refused, None) => {}
                (Filled::New, _) if !call.is_forced() => self.keep_copy(key, value, wall, now),
                (Filled::New | Filled::Replaced, _) => {
                    replaced.push(Eviction::Key(key.name.clone()))
                }
            }
        }
        Ok(replaced)
    }

    /// Returns whether the late tags, if there are any, may be used.
    async fn hold_late_tags(
        &mut self,
        store: Session<'_>,
        held: &mut HeldTags,
        until: Millis,
    ) -> Result<bool, Error> {
        let Some(late) = self.late_tags.take() else { return Ok(true) };
        let Since::Store(Some(position)) = late.since else { return Ok(false) };
        held.add(store.hold_tags(&late.tags, until).await?);

        let checked_at = self.call.core.next_sequence();
        let are_unchanged = store.unchanged_since(position, &Names::new(&[], &late.tags)).await?;
        if are_unchanged {
            self.hand_over(checked_at);
        }
        Ok(are_unchanged)
    }

    fn keep_copy(&self, key: &Key, value: Option<&Storable>, wall: Millis, now: Millis) {
        let (Some(value), Some(position)) = (value, &self.body.copy_position) else { return };
        let (call, tier) = (&self.call, &self.call.core.tier);
        let life = call.copy_life(value.life(wall), wall, now);
        tier.keep_copy(&key.name, call.entry(value, life, &tier.cells(&key.tags)), position);
    }

    /// Keeps values that the store did not get, where `outage_ttl` is set.
    fn keep_for_outage(&self, is_unstored: impl Fn(&Target) -> bool) {
        let core = &self.call.core;
        let (Some(tier), Some(position)) = (&core.tiers.outage, &self.body.outage_position) else {
            return;
        };
        let now = core.settings.clock.now();
        for key in &self.keys {
            let State::Loading(Leader { target, value: Some(value), .. }) = &key.state else {
                continue;
            };
            if is_unstored(target) {
                let ttl = (value.life(now).expires - now).min(core.settings.outage_ttl);
                let entry =
                    self.call.entry(value, Lifespan::new(now, ttl, 0), &tier.cells(&key.tags));
                tier.keep_copy(&key.name, entry, position);
            }
        }
    }
}
