//! Storing what a load produced, and handing it to the waiters.
//!
//! The two are independent. What the waiters are to be told is settled first, so they get the value
//! even if the fill is refused, fails or is cancelled.
//!
//! A value may have *late names*: its dependencies, and tags that its body added. No lease guarded
//! those, so the journal is asked about them. Until it has answered that none was evicted, only the
//! waiters that came before the body started may have the value.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;

use smol_str::SmolStr;

use super::Call;
use super::key::{Key, Leader, State, Target};
use super::load::{Body, Load};
use super::offer::Storable;
use crate::Error;
use crate::clock::{Lifespan, Millis};
use crate::memory::{Handover, Outcome, Sequence, TagCell, Tier};
use crate::names::{Dependencies, Eviction, Mark, Names};
use crate::remote::{Filled, HeldTags, Lane, Release, Session};
use crate::stats::Count;
use crate::store::record;
use crate::task::{self, Boxed};

impl Leader {
    fn dependency_names(&self) -> impl Iterator<Item = &SmolStr> + Clone {
        self.dependencies.iter().flat_map(|dependencies| dependencies.names())
    }

    /// False if it has no value.
    fn has_late_names(&self) -> bool {
        self.value.is_some() && (self.dependencies.is_some() || !self.late_tags.is_empty())
    }

    fn late_names(&self) -> Names<'_> {
        Names::default().tags(&self.late_tags).dependencies(self.dependency_names())
    }

    fn cells(&self, tier: &Tier, tags: &[SmolStr]) -> Vec<Arc<TagCell>> {
        tier.journal.cells(tags, self.dependency_names())
    }
}

impl Key {
    fn as_leader(&self) -> Option<&Leader> {
        match &self.state {
            State::Loading(leader) => Some(leader),
            _ => None,
        }
    }

    /// Adds what the body read to what a leader's own value depends on.
    fn depend_on(&mut self, of_body: &Dependencies) {
        let State::Loading(leader) = &mut self.state else { return };
        if of_body.is_empty() && leader.dependencies.is_none() {
            return;
        }
        let dependencies = Arc::make_mut(leader.dependencies.get_or_insert_default());
        dependencies.add_all(of_body);
        let needs_tag = dependencies.remove_own(&self.name);
        leader.dependencies.take_if(|dependencies| dependencies.is_empty());
        if needs_tag && !self.tags.contains(&self.name) {
            self.add_late_tags([self.name.clone()]);
        }
    }
}

impl Load {
    /// Stores the values offered. What is returned, if anything, must be awaited to reach the store.
    pub(crate) fn fill(self: Box<Self>) -> Option<Boxed<'static, ()>> {
        if self.is_verifying() { self.finish_verifying() } else { self.store() }
    }

    pub(super) fn store(mut self: Box<Self>) -> Option<Boxed<'static, ()>> {
        let mut values = self.keys.iter().filter_map(|key| key.as_leader()?.value.as_ref());
        if values.any(Storable::is_failure) {
            self.fail();
            return None;
        }
        let frame = self.caller.frame(&self.call).clone();
        if frame.has_read_another_service() {
            self.call.core.warn_of_another_service(self.call.site);
        }
        let loaded = self.keys.iter().filter(|key| key.is_leading()).count();
        self.settle(&frame.take_dependencies().shared_by(loaded), frame.is_tainted());
        if frame.is_tainted() {
            self.release_soon();
            return None;
        }
        self.store_settled()
    }

    pub(super) fn store_settled(mut self: Box<Self>) -> Option<Boxed<'static, ()>> {
        self.keep_for_outage(|target| matches!(target, Target::Nothing));
        if self.leases.is_none() && self.call.certifier().is_none() {
            self.fill_tier();
            return None;
        }
        let frame = self.caller.frame(&self.call).clone();
        if self.leases.is_some() {
            return Some(Box::pin(async move { frame.watch(pin!(self.fill_store())).await }));
        }
        Some(Box::pin(async move {
            // A failure is counted, and the values are stored without certificates.
            let _ = frame.watch(pin!(self.certify())).await;
            self.fill_tier();
        }))
    }

    /// Gives each value the body's dependencies, and settles what its waiters are told.
    pub(super) fn settle(&mut self, of_body: &Dependencies, is_tainted: bool) {
        let (call, Body { started_at, may_lag, .. }) = (&self.call, &self.body);
        for key in &mut self.keys {
            key.depend_on(of_body);
            let value = key.as_leader().and_then(|leader| leader.value.as_ref());
            let shared = value.filter(|storable| call.may_hand_over(storable));
            let handover = shared.map(|storable| key.handover(&storable.value, *started_at, call));
            let State::Loading(leader) = &mut key.state else { continue };

            let outcome = handover.map_or(Outcome::Private, |handover| {
                Outcome::Value(Handover {
                    dependencies: leader.dependencies.clone(),
                    may_lag: *may_lag,
                    is_tainted,
                    checked_at: if leader.has_late_names() { 0 } else { Sequence::MAX },
                    ..handover
                })
            });
            leader.claim.ends_with(outcome);
            let stored = leader.dependencies.as_ref().filter(|_| leader.value.is_some());
            if stored.is_some_and(|all| call.counted(all.check()).is_err()) {
                leader.value = None;
            }
        }
    }

    fn fill_tier(&mut self) {
        let (call, tier) = (&self.call, self.call.tier());
        let mut replaced = Vec::new();
        for (index, Key { name, state, .. }) in self.keys.iter_mut().enumerate() {
            let State::Loading(leader @ Leader { target: Target::Tier, .. }) = state else {
                continue;
            };
            let mut cells = leader.claim.tags();
            if leader.has_late_names() {
                cells.extend(leader.cells(tier, &leader.late_tags));
                let checked_at = call.core.next_sequence();
                if !tier.journal.has_no_change(self.body.position, leader.late_names()) {
                    call.count(Count::RefusedFill);
                    continue;
                }
                leader.claim.note_checked(checked_at);
            }

            let mut entry =
                leader.value.as_ref().and_then(|value| call.resident(name, value, &cells).ok());
            if let (Some(entry), Some(certificate)) = (&mut entry, leader.certificate.take()) {
                entry.certify(certificate);
            }
            let has_entry = entry.is_some();
            match leader.claim.fill(entry) {
                true if self.differing.contains(&index) => replaced.push(index),
                false if has_entry => call.count(Count::RefusedFill),
                _ => {}
            }
        }
        replaced.into_iter().for_each(|index| self.note_replaced(index));
    }

    async fn fill_store(&mut self) {
        let call = self.call.clone();
        let Some(store) = call.store().map(|store| store.in_lane(Lane::Fill)) else { return };
        let Ok(replaced) = self.try_fill_store(store, &call).await else {
            self.leases = None;
            return self.keep_for_outage(|target| matches!(target, Target::Store(_)));
        };
        call.core.tiers.drop_copies(&replaced);
        if let Some(leases) = self.leases.take() {
            leases.release(Release::Evicted).await;
        }
        self.keys.clear();
        if !replaced.is_empty() {
            store.announce_refresh(&replaced).await;
        }
    }

    /// Returns the keys of which nodes may have older copies.
    async fn try_fill_store(
        &mut self,
        store: Session<'_>,
        call: &Call,
    ) -> Result<Vec<Eviction>, Error> {
        let (now, wall) = (call.core.settings.clock.now(), store.wall());
        let values = self.keys.iter().filter_map(|key| key.as_leader()?.value.as_ref());
        let until = values.map(|value| value.life(wall).kept_until).max().unwrap_or(0);
        let mut held = self.leases.as_ref().map(|leases| leases.tags()).unwrap_or_default();
        let mut are_refused = Vec::new();
        if self.keys.iter().filter_map(Key::as_leader).any(Leader::has_late_names) {
            are_refused = Box::pin(self.check_late_names(store, &mut held, until)).await?;
        }

        let (mut keys, mut fills, mut unended) = (Vec::new(), Vec::new(), HashSet::new());
        for (index, key) in self.keys.iter().enumerate() {
            let Some(leader @ Leader { target: Target::Store(turn), .. }) = key.as_leader() else {
                continue;
            };
            if are_refused.binary_search(&index).is_ok() {
                call.count(Count::RefusedFill);
                unended.extend(turn.lease);
                continue;
            }
            let versions = || match &leader.dependencies {
                Some(dependencies) => held.versions_with(&key.tags, dependencies),
                None => held.versions(&key.tags),
            };
            let content =
                leader.value.as_ref().and_then(|value| call.encode(store, value, versions()).ok());
            if content.is_some() || turn.must_be_ended() {
                keys.push((index, key, content.is_some()));
                fills.push((&**turn, content));
            }
        }
        // A tag that is not extended only ends its entries early.
        let (filled, _) = task::join(store.fill(&fills), store.extend_tags(&held, until)).await;
        let filled = filled?;
        if let Some(leases) = &self.leases {
            leases.end_all_but(&unended);
        }

        let mut replaced = Vec::new();
        for ((index, key, has_value), filled) in keys.into_iter().zip(filled) {
            match filled {
                Filled::Refused if has_value => call.count(Count::RefusedFill),
                Filled::Refused => {}
                Filled::New if call.is_forced() => replaced.push(Eviction::Key(key.name.clone())),
                Filled::New if has_value && call.core.settings.local_tier => {
                    self.keep_copy(key, wall, now)
                }
                Filled::New => {}
                Filled::Replaced => {
                    self.note_replaced(index);
                    replaced.push(Eviction::Key(key.name.clone()));
                }
            }
        }
        Ok(replaced)
    }

    /// Holds the late names, and returns in order the indices of the keys that one of them rules out.
    async fn check_late_names(
        &mut self,
        store: Session<'_>,
        held: &mut HeldTags,
        until: Millis,
    ) -> Result<Vec<usize>, Error> {
        let leaders = self.keys.iter().filter_map(Key::as_leader);
        let late: Vec<_> = leaders.filter(|leader| leader.has_late_names()).collect();

        let (mut changes, mut checked_at) = (None::<Vec<Mark>>, 0);
        if let Some(position) = self.store_position {
            let names: Vec<_> = late.iter().flat_map(|leader| leader.dependency_names()).collect();
            let tags: Vec<_> = late.iter().flat_map(|leader| &leader.late_tags).cloned().collect();
            held.add(store.hold_late(&tags, names.into_iter(), until).await?);
            checked_at = self.call.core.next_sequence();
            changes = store.changes_since(position).await?;
        }

        let mut are_refused = Vec::new();
        for (index, leader) in self.keys.iter_mut().map(Key::leader).enumerate() {
            let Some(leader) = leader.filter(|leader| leader.has_late_names()) else { continue };
            let names = leader.late_names();
            let is_unchanged =
                changes.as_ref().is_some_and(|marks| names.are_untouched_by(marks.iter().copied()));
            if is_unchanged && leader.dependencies.as_ref().is_none_or(|all| held.agree_with(all)) {
                // A waiter that began during the body builds on this as on a stored entry.
                leader.claim.note_checked(checked_at);
                if let Some(dependencies) = &leader.dependencies {
                    leader.claim.note_dependencies(record::inherited(
                        &held.versions_with(&[], dependencies),
                    ));
                }
            } else {
                are_refused.push(index);
            }
        }
        Ok(are_refused)
    }

    fn keep_copy(&self, key: &Key, wall: Millis, now: Millis) {
        let Some(leader @ Leader { value: Some(value), .. }) = key.as_leader() else { return };
        let (call, tier) = (&self.call, &self.call.core.tier);
        let life = call.copy_life(value.life(wall), wall, now);
        let entry = call.entry(value, life, &leader.cells(tier, &key.tags));
        tier.keep_copy(&key.name, entry, self.body.position);
    }

    /// Keeps values that the store did not get, where `outage_ttl` is set.
    fn keep_for_outage(&self, is_unstored: impl Fn(&Target) -> bool) {
        let core = &self.call.core;
        let Some(tier) = &core.tiers.outage else { return };
        let now = core.settings.clock.now();
        for key in &self.keys {
            let Some(leader @ Leader { value: Some(value), .. }) = key.as_leader() else {
                continue;
            };
            if is_unstored(&leader.target) {
                let ttl = (value.life(now).expires - now).min(core.settings.outage_ttl);
                let entry = self.call.entry(
                    value,
                    Lifespan::new(now, ttl, 0),
                    &leader.cells(tier, &key.tags),
                );
                tier.keep_copy(&key.name, entry, self.body.outage_position);
            }
        }
    }
}
