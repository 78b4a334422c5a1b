//! Writing values that were not loaded under a claim: `set` and `#[cache_put]`.
//!
//! A put owes the eviction of its keys from the start, and is let off only by storing.

use std::sync::Arc;

use smol_str::SmolStr;

use super::call::{Call, Home};
use super::candidate::Candidate;
use super::{Boxed, Evictor, Offer};
use crate::context::{Context, Frame};
use crate::eviction::{Eviction, Order};
use crate::local::{Proviso, TagCell, Tier};
use crate::shared::{Epoch, HeldTags, PUT_WINDOW, Pending, Session, Unlanded};
use crate::stats::Count;
use crate::store::{Condition, Stamp, Write};
use crate::value::Value;
use crate::{Error, ErrorKind};

pub(crate) struct Put {
    call: Call,
    /// Shared by all items.
    tags: Vec<SmolStr>,
    items: Vec<Item>,
    basis: Basis,
    owed: Evictor,
}

pub(crate) struct Item {
    pub(crate) key: SmolStr,
    pub(crate) offer: Option<Offer>,
}

/// What shows, after the body, that no newer write or eviction has come in between.
enum Basis {
    /// There is no body: the last write wins.
    Unconditional,
    /// Nothing does, so the put evicts.
    Unknown,
    Tier(Proviso, Option<Vec<Arc<TagCell>>>),
    Stamp(Stamp, HeldTags),
    /// The key or the tags come from the result, so any write in the namespace counts.
    Epoch(Stamp),
}

impl Put {
    pub(crate) fn new(call: Call, tags: Vec<SmolStr>) -> Self {
        let owed = Evictor::new(call.core.clone(), call.site, Order::Any);
        Self { call, tags, items: Vec::new(), basis: Basis::Unconditional, owed }
    }

    pub(crate) fn add(&mut self, item: Item) {
        self.owed.evictions.push(Eviction::Key(item.key.clone()));
        self.items.push(item);
    }

    pub(crate) fn add_tags(&mut self, tags: impl IntoIterator<Item = SmolStr>) {
        self.tags.extend(tags);
    }

    pub(crate) fn offer(&mut self, offer: Offer) {
        if let Some(item) = self.items.last_mut() {
            item.offer = Some(offer);
        }
    }

    /// Stores nothing: the put becomes an eviction.
    pub(crate) fn withdraw(&mut self) {
        self.basis = Basis::Unknown;
        self.items.iter_mut().for_each(|item| item.offer = None);
    }

    /// The context for the body, in which nested calls take the same care as inside a load.
    pub(crate) fn body_context(&self) -> Context {
        let context = &self.call.context;
        Context {
            frame: Some(Frame::inside(context, self.call.store().is_some())),
            ..context.clone()
        }
    }

    /// Whether one of `later` concerns a key of this put.
    pub(crate) fn is_covered(&self, later: &Pending) -> bool {
        self.items.iter().any(|item| later.covers(&item.key, self.tags.iter()))
    }

    pub(crate) fn evictions(&self) -> &[Eviction] {
        &self.owed.evictions
    }

    /// Call before the body. `complete` says that the one key and all its tags are known.
    pub(crate) fn begin(&mut self, complete: bool) -> Boxed<'_, ()> {
        Box::pin(self.find_basis(complete))
    }

    async fn find_basis(&mut self, complete: bool) {
        self.basis = Basis::Unknown;
        let key = self.items.first().map(|item| &item.key).filter(|_| complete);
        if self.call.check(key.map_or("", |key| key), &self.tags).is_err() {
            return;
        }
        self.basis = match (&self.call.home, self.call.store()) {
            (_, Some(store)) => {
                self.begin_in_store(store, key).await.ok().flatten().unwrap_or(Basis::Unknown)
            }
            (Home::Tier(tier), _) if self.call.trusts(tier).await => match key {
                Some(key) => Basis::Tier(tier.watch(key), Some(tier.cells(&self.tags))),
                None => Basis::Tier(tier.watch_all(), None),
            },
            _ => Basis::Unknown,
        };
    }

    async fn begin_in_store(
        &self,
        store: Session<'_>,
        key: Option<&SmolStr>,
    ) -> Result<Option<Basis>, Error> {
        let Some(key) = key else {
            return Ok(store.pin_epoch(Epoch::Writes).await?.map(Basis::Epoch));
        };
        let held =
            store.hold_tags(&self.tags, self.call.hold_until(store.wall(), PUT_WINDOW)).await?;
        Ok(store.pin(key).await?.map(|stamp| Basis::Stamp(stamp, held)))
    }

    /// What a read of `key` inside the transaction sees of this put, if it concerns the key.
    pub(crate) fn written(&self, key: &str) -> Option<Option<Value>> {
        let item = self.items.iter().find(|item| item.key == key)?;
        Some(item.offer.as_ref().map(|offer| offer.value.clone()))
    }

    pub(crate) fn core(&self) -> &Arc<super::Core> {
        &self.call.core
    }

    /// Stores the items, now or at the end of the enclosing transaction.
    pub(crate) fn finish(mut self) -> Boxed<'static, Result<(), Error>> {
        let Some(deferred) = self.call.context.deferred.take() else {
            return Box::pin(self.commit());
        };
        Box::pin(async move {
            if matches!(self.basis, Basis::Unconditional) {
                // By the end of the transaction, another write may be the newer one.
                self.begin(self.items.len() == 1).await;
            }
            self.owed.undefer();
            deferred.put(self);
            Ok(())
        })
    }

    pub(crate) async fn commit(mut self) -> Result<(), Error> {
        let stored = match (self.candidates(), self.call.home.clone()) {
            (Err(error), _) => Err(error),
            (Ok(None), _) | (_, Home::Nowhere) => Ok(false),
            (Ok(Some(candidates)), Home::Store) => self.store_shared(&candidates).await,
            (Ok(Some(candidates)), Home::Tier(tier)) => {
                match self.store_in(&tier, &candidates).await {
                    Ok(true) if self.call.core.shared.is_some() => {
                        return self.owed.run_sparing(Some(&tier)).await;
                    }
                    Ok(true) => {
                        self.call
                            .core
                            .tiers
                            .evict_except(&std::mem::take(&mut self.owed.evictions), Some(&tier));
                        Ok(true)
                    }
                    other => other,
                }
            }
        };
        match stored {
            Ok(true) => Ok(()),
            Ok(false) => self.owed.run().await,
            // Waiting for a second timeout would help nobody: the eviction is queued.
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
            Err(error) => self.owed.run().await.and(Err(error)),
        }
    }

    /// One for each item, with `None` for an item to evict. `None` if there is nothing to store.
    fn candidates(&mut self) -> Result<Option<Vec<Option<Candidate>>>, Error> {
        let has_body = !matches!(self.basis, Basis::Unconditional);
        let mut candidates = Vec::with_capacity(self.items.len());
        for item in &mut self.items {
            self.call.check(&item.key, &self.tags)?;
            let candidate =
                item.offer.take().map(|offer| self.call.candidate(offer)).transpose()?.flatten();
            candidates.push(candidate.filter(|candidate| !(has_body && candidate.is_failure())));
        }
        let storable =
            !matches!(self.basis, Basis::Unknown) && candidates.iter().any(Option::is_some);
        Ok(storable.then_some(candidates))
    }

    async fn store_in(
        &self,
        tier: &Arc<Tier>,
        candidates: &[Option<Candidate>],
    ) -> Result<bool, Error> {
        if !self.call.trusts(tier).await {
            return Ok(false);
        }
        let (mut proviso, cells) = match &self.basis {
            Basis::Tier(proviso, cells) => (proviso, cells.clone()),
            _ => (&Proviso::None, None),
        };
        let cells = cells.unwrap_or_else(|| tier.cells(&self.tags));
        let mut next;
        for (item, candidate) in self.items.iter().zip(candidates) {
            match candidate {
                None => tier.evict(&[Eviction::Key(item.key.clone())]),
                Some(candidate) => {
                    if !tier.put(
                        &item.key,
                        self.call.resident(&item.key, candidate, &cells)?,
                        proviso,
                    ) {
                        self.call.count(Count::RefusedFill);
                        return Ok(false);
                    }
                }
            }
            if let Proviso::TierUnchanged(epoch) = proviso {
                next = Proviso::TierUnchanged(epoch + 1);
                proviso = &next;
            }
        }
        Ok(true)
    }

    async fn store_shared(&mut self, candidates: &[Option<Candidate>]) -> Result<bool, Error> {
        let (Some(shared), Some(store)) = (&self.call.core.shared, self.call.store()) else {
            return Ok(false);
        };
        if !self.write_records(store, candidates).await? {
            self.call.count(Count::RefusedFill);
            return Ok(false);
        }
        Unlanded::new(shared, &std::mem::take(&mut self.owed.evictions), None).land(store).await;
        Ok(true)
    }

    async fn write_records(
        &self,
        store: Session<'_>,
        candidates: &[Option<Candidate>],
    ) -> Result<bool, Error> {
        let now = store.wall();
        let until = candidates
            .iter()
            .flatten()
            .map(|candidate| candidate.life(now).kept_until)
            .max()
            .unwrap_or(0);
        let held = match &self.basis {
            Basis::Stamp(_, held) => store.extend_tags(held, until).await.map(|()| held.clone())?,
            _ => store.hold_tags(&self.tags, until).await?,
        };
        let mut writes = Vec::with_capacity(candidates.len());
        for (item, candidate) in self.items.iter().zip(candidates) {
            let Some(candidate) = candidate else {
                writes.push(Write::delete(store.keyspace().entry(&item.key)));
                continue;
            };
            let write = store.entry_write(
                &item.key,
                self.call.encode(store, candidate, held.versions(&self.tags))?,
            );
            writes.push(write.only_if(match self.basis {
                Basis::Stamp(stamp, _) => Condition::Stamp(stamp),
                Basis::Epoch(_) => match store.pin(&item.key).await? {
                    Some(stamp) => Condition::Stamp(stamp),
                    None => return Ok(false),
                },
                _ => Condition::Always,
            }));
        }
        let epoch = match self.basis {
            Basis::Epoch(stamp) => Condition::Stamp(stamp),
            _ => Condition::Always,
        };
        Ok(store.end_write_epoch(epoch).await? && !store.write(&writes).await?.contains(&false))
    }
}
