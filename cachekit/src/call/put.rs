//! Writing values that were not loaded under a claim: `set` and `#[cache_put]`.
//!
//! A put owes the eviction of its keys from the start, and is let off only by storing.

use std::sync::Arc;

use smol_str::SmolStr;

use super::call::{Call, Place};
use super::offer::Storable;
use super::{Context, Core, Evictor, Offer, Puts, Writing};
use crate::clock::Millis;
use crate::memory::{Frame, Position, Tier};
use crate::names::{Dependencies, Eviction, EvictionSet, Names};
use crate::remote::{HeldTags, Lane, PUT_WINDOW, Session};
use crate::stats::Count;
use crate::store::{Condition, Stamp, Write, journal};
use crate::task::{self, Boxed};
use crate::value::Value;
use crate::{Error, ErrorKind};

const PINS_AT_ONCE: usize = 64;

pub(crate) struct Put {
    call: Call,
    /// Shared by all items.
    tags: Vec<SmolStr>,
    /// Those of them that only the dependencies brought.
    late_tags: Vec<SmolStr>,
    items: Vec<Item>,
    proof: Proof,
    /// It is in a transaction that never stores.
    only_evicts: bool,
    /// False for a `set`.
    has_body: bool,
    /// What the body read.
    dependencies: Dependencies,
    owed: Evictor,
}

pub(crate) struct Item {
    pub(crate) key: SmolStr,
    pub(crate) offer: Option<Offer>,
}

/// What shows, after the body, that no newer write or eviction has come in between.
enum Proof {
    /// There is no body: the last write wins.
    NotNeeded,
    /// Nothing does, so the put evicts.
    Lacking,
    Tier(Position),
    Store {
        /// The key's stamp and its tags' versions, unless they come from the result.
        pinned: Option<(Stamp, HeldTags)>,
        /// For those names and the dependencies. `None` if the journal could not be read.
        position: Option<journal::Position>,
    },
}

impl Put {
    pub(crate) fn new(call: Call, tags: Vec<SmolStr>) -> Self {
        let owed = Evictor::new(call.core.clone(), call.site);
        let puts = call.context.transaction.as_ref().map(|transaction| transaction.puts);
        Self {
            call,
            tags,
            late_tags: Vec::new(),
            items: Vec::new(),
            proof: Proof::NotNeeded,
            only_evicts: puts == Some(Puts::Evicted),
            has_body: false,
            dependencies: Dependencies::default(),
            owed,
        }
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
        self.proof = Proof::Lacking;
        self.items.iter_mut().for_each(|item| item.offer = None);
    }

    pub(super) fn into_evictor(self) -> Evictor {
        self.owed
    }

    pub(super) fn may_store(&self) -> bool {
        !matches!(self.proof, Proof::Lacking)
    }

    /// The frame and the context for the body, in which nested calls do as inside a load.
    pub(crate) fn start_body(&mut self) -> (Arc<Frame>, Context) {
        self.has_body = true;
        self.owed.write = Writing::UnderWay;
        let frame = self.call.new_frame();
        let context = self.call.context.inside(&frame, matches!(self.proof, Proof::Store { .. }));
        (frame, context)
    }

    pub(crate) fn end_body(&mut self, frame: &Frame) {
        self.owed.write = Writing::Ended;
        self.dependencies = frame.take_dependencies();
        if frame.is_tainted() {
            self.withdraw();
        }
    }

    pub(super) fn is_covered_by(&self, evictions: &EvictionSet) -> bool {
        self.items.iter().any(|item| evictions.covers_key(&item.key))
            || self.tags.iter().any(|tag| evictions.covers_tag(tag))
    }

    pub(super) fn evictions(&self) -> &[Eviction] {
        &self.owed.evictions
    }

    pub(super) fn core(&self) -> &Arc<Core> {
        &self.call.core
    }

    /// What a read of `key` inside the transaction sees of this put, if it concerns the key.
    pub(super) fn written(&self, key: &str) -> Option<Option<Value>> {
        let item = self.items.iter().find(|item| item.key == key)?;
        Some(item.offer.as_ref().and_then(|offer| Some(offer.value.as_ref().ok()?.value.clone())))
    }

    fn store(&self) -> Option<Session<'_>> {
        self.call.store().map(|store| store.in_lane(Lane::Change))
    }

    /// Call before the body. `complete` says that the one key and all its tags are known.
    pub(crate) fn begin(&mut self, complete: bool) -> Boxed<'_, ()> {
        Box::pin(async move {
            self.proof = Proof::Lacking;
            let key = self.items.first().map(|item| &item.key).filter(|_| complete);
            if self.only_evicts || self.call.check(key.map_or("", |key| key), &self.tags).is_err() {
                return;
            }
            self.proof = match (&self.call.place, self.store()) {
                (_, Some(store)) => self.begin_in_store(store, key).await.unwrap_or(Proof::Lacking),
                (Place::Tier(tier), _) if self.call.trusts(tier).await => {
                    Proof::Tier(tier.journal.position())
                }
                _ => Proof::Lacking,
            };
        })
    }

    async fn begin_in_store(&self, store: Session<'_>, key: Option<&SmolStr>) -> Option<Proof> {
        let pin = async {
            let until = self.call.hold_until(store.wall(), PUT_WINDOW);
            let (stamp, held) =
                task::join(store.pin(key?), store.hold_tags(&self.tags, until)).await;
            Some((stamp.ok()??, held.ok()?))
        };
        let (pinned, position) = task::join(pin, store.position(PUT_WINDOW)).await;
        let position = position.ok().flatten();
        (pinned.is_some() || position.is_some()).then_some(Proof::Store { pinned, position })
    }

    /// Stores the items, now or at the end of the enclosing transaction.
    pub(crate) fn finish(mut self) -> Boxed<'static, Result<(), Error>> {
        let Some(transaction) = self.call.context.transaction.take() else {
            return Box::pin(self.commit());
        };
        Box::pin(async move {
            if matches!(self.proof, Proof::NotNeeded) {
                // By the end of the transaction, another write may be the newer one.
                self.begin(self.items.len() == 1).await;
            }
            self.owed.leave_transaction();
            match transaction.put(self) {
                Some(evictor) => evictor.run().await,
                None => Ok(()),
            }
        })
    }

    async fn commit(mut self) -> Result<(), Error> {
        let (values, tier) = (self.storables(), self.call.tier().clone());
        let stored = match (&values, &self.call.place, self.store()) {
            (Ok(Some(values)), _, Some(store)) => self.store_shared(store, values).await,
            (Ok(Some(values)), Place::Tier(_), _) => self.store_in(&tier, values).await,
            _ => values.map(|_| false),
        };
        let core = self.call.core.clone();
        match (stored, &self.call.place) {
            // The store and the other nodes may have entries of their own under these keys.
            (Ok(true), Place::Tier(_)) if core.remote.is_some() => {
                self.owed.run_sparing(Some(&tier)).await
            }
            (Ok(true), place) => {
                // What is built from the key may read a replica. A `set` follows no write.
                if self.has_body {
                    self.owed.repeat_for_replicas();
                }
                let spared = matches!(place, Place::Tier(_)).then_some(&tier);
                core.tiers.evict_except(&std::mem::take(&mut self.owed.evictions), spared);
                Ok(())
            }
            (Ok(false), _) => self.owed.run().await,
            // Waiting for a second timeout would help nobody: the eviction is queued.
            (Err(error), _) if error.kind() == ErrorKind::Unavailable => Err(error),
            (Err(error), _) => self.owed.run().await.and(Err(error)),
        }
    }

    /// One for each item, with `None` for an item to evict. `None` if there is nothing to store.
    fn storables(&mut self) -> Result<Option<Vec<Option<Storable>>>, Error> {
        let has_body = self.has_body;
        let mut values = Vec::with_capacity(self.items.len());
        for item in &mut self.items {
            self.call.check(&item.key, &self.tags)?;
            if self.dependencies.remove_own(&item.key) && !self.tags.contains(&item.key) {
                self.tags.push(item.key.clone());
                self.late_tags.push(item.key.clone());
            }
            let value = match item.offer.take() {
                Some(offer) => self.call.storable(offer)?,
                None => None,
            };
            // A writer that returns `()` has no value for its readers.
            values
                .push(value.filter(|value| !(has_body && (value.is_failure() || value.is_unit()))));
        }
        self.call.counted(self.dependencies.check())?;
        Ok((self.may_store() && values.iter().any(Option::is_some)).then_some(values))
    }

    async fn store_in(&self, tier: &Arc<Tier>, values: &[Option<Storable>]) -> Result<bool, Error> {
        if !self.call.trusts(tier).await {
            return Ok(false);
        }
        let since = match &self.proof {
            Proof::Tier(position) => Some(*position),
            _ => None,
        };
        let cells = tier.journal.cells(&self.tags, self.dependencies.names());
        for (Item { key, .. }, value) in self.items.iter().zip(values) {
            let Some(value) = value else {
                self.call.core.tiers.evict(&[Eviction::Key(key.clone())]);
                continue;
            };
            if !tier.put(key, self.call.resident(key, value, &cells)?, since) {
                return Ok(self.refused());
            }
        }
        Ok(true)
    }

    async fn store_shared(
        &self,
        store: Session<'_>,
        values: &[Option<Storable>],
    ) -> Result<bool, Error> {
        let now = store.wall();
        let until =
            values.iter().flatten().map(|value| value.life(now).kept_until).max().unwrap_or(0);
        let Some((held, conditions)) = self.prove(store, until).await? else {
            return Ok(self.refused());
        };

        let mut writes = Vec::<Write>::with_capacity(values.len());
        for ((item, value), condition) in self.items.iter().zip(values).zip(conditions) {
            let encode = |value| {
                self.call.encode(store, value, held.versions_with(&self.tags, &self.dependencies))
            };
            let content = value.as_ref().map(encode).transpose()?;
            writes.push(store.entry_write(&item.key, content).only_if(condition));
        }
        // A tag that is not extended only ends its entries early.
        let replacing = store.replace(self.evictions(), writes);
        let (all_held, _) = task::join(replacing, store.extend_tags(&held, until)).await;
        Ok(all_held? || self.refused())
    }

    /// The versions to record and the condition of each write, unless something came in between.
    async fn prove(
        &self,
        store: Session<'_>,
        until: Millis,
    ) -> Result<Option<(HeldTags, Vec<Condition>)>, Error> {
        let Proof::Store { pinned, position } = &self.proof else {
            let held = store.hold_tags(&self.tags, until).await?;
            return Ok(Some((held, vec![Condition::Always; self.items.len()])));
        };
        let pinned = pinned.clone().map(|(stamp, held)| (held, vec![Condition::Stamp(stamp)]));
        if pinned.is_some() && self.dependencies.is_empty() && self.late_tags.is_empty() {
            return Ok(pinned);
        }
        let Some(position) = *position else { return Ok(None) };

        // Whatever was not guarded from the start is held now, and then the journal is asked.
        let mut names =
            Names::default().tags(&self.late_tags).dependencies(self.dependencies.names());
        let (held, conditions) = match pinned {
            Some((mut held, conditions)) => {
                held.add(store.hold_late(&self.late_tags, self.dependencies.names(), until).await?);
                (held, conditions)
            }
            None => {
                names = names.keys(self.items.iter().map(|item| &item.key)).tags(&self.tags);
                let holding = store.hold_late(&self.tags, self.dependencies.names(), until);
                let (conditions, held) = task::join(self.pin_all(store), holding).await;
                let Some(conditions) = conditions? else { return Ok(None) };
                (held?, conditions)
            }
        };
        let changes = store.changes_since(position).await?;
        let is_unchanged = changes.is_some_and(|marks| names.are_untouched_by(marks));
        Ok((is_unchanged && held.agree_with(&self.dependencies)).then_some((held, conditions)))
    }

    async fn pin_all(&self, store: Session<'_>) -> Result<Option<Vec<Condition>>, Error> {
        let mut stamps = Vec::new();
        for items in self.items.chunks(PINS_AT_ONCE) {
            for stamp in
                task::join_all(items.iter().map(|item| store.pin(&item.key)).collect()).await
            {
                stamps.push(stamp?.map(Condition::Stamp));
            }
        }
        Ok(stamps.into_iter().collect())
    }

    fn refused(&self) -> bool {
        self.call.count(Count::RefusedFill);
        false
    }
}
