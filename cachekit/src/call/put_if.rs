//! The writes that depend on whether their key has a value: `set_if_absent`, `set_if_present` and `touch`.
//!
//! On a store each reads the record and writes on condition that it is still there, so none revives an
//! entry that was evicted in between.

use scopeguard::{ScopeGuard, guard};
use smol_str::SmolStr;

use super::offer::Storable;
use super::repeats::AFTER_CANCELLATION;
use super::{Call, Core, Evictor, Home, Offer, Put};
use crate::clock::Millis;
use crate::memory::{Precondition, Tier};
use crate::names::{Eviction, Role};
use crate::remote::{Fetched, HeldTags, Lane, Session, Stage, Touched};
use crate::store::Write;
use crate::{Error, ErrorKind};

const ATTEMPTS: usize = 8;

/// What a key must be for a write to go ahead.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wanting {
    Absent,
    Present,
}

impl Call {
    /// Stores `offer` if `key` is as wanted. Returns whether it was.
    pub(crate) async fn put_if(
        self,
        wanting: Wanting,
        key: SmolStr,
        tags: Vec<SmolStr>,
        offer: Offer,
    ) -> Result<bool, Error> {
        self.check(&key, &tags)?;
        if self.context.transaction().is_some() {
            return Box::pin(self.put_in_transaction(wanting, key, tags, offer)).await;
        }
        match wanting {
            Wanting::Absent => self.put_if_absent(key, &tags, offer).await,
            Wanting::Present => self.put_if_present(key, &tags, offer).await,
        }
    }

    async fn put_in_transaction(
        self,
        wanting: Wanting,
        key: SmolStr,
        tags: Vec<SmolStr>,
        offer: Offer,
    ) -> Result<bool, Error> {
        let mut put = guard(Put::new(self.clone(), tags), Put::dismiss);
        put.add(key.clone(), Some(offer));
        // First, so that an eviction after the look is one that the put knows of.
        if wanting == Wanting::Present {
            put.begin(true).await;
        }
        let is_as_wanted = self.has(&key).await? == (wanting == Wanting::Present);
        if is_as_wanted || matches!(self.home, Home::Nowhere) {
            ScopeGuard::into_inner(put).finish().await?;
        }
        Ok(is_as_wanted)
    }

    async fn put_if_absent(
        self,
        key: SmolStr,
        tags: &[SmolStr],
        offer: Offer,
    ) -> Result<bool, Error> {
        let storable = self.storable(offer)?.filter(|_| !matches!(self.home, Home::Nowhere));
        let Some(storable) = storable else { return Ok(!self.has(&key).await?) };
        let Some(store) = self.store() else {
            let (tier, now) = (self.tier_for_a_write().await?, self.core.settings.clock.now());
            return self.put_in_memory(tier, &key, tags, &storable, Precondition::Absent(now));
        };

        let (store, keys) = (store.in_lane(Lane::Change), [Eviction::Key(key.clone())]);
        for _ in 0..ATTEMPTS {
            let pending = || Error::unavailable("an eviction of this key has not reached it yet");
            let seen = store.look_at(&key, &[]).await?.ok_or_else(pending)?;
            if seen.unexpired(store.wall()).is_some() {
                return Ok(false);
            }
            let held = store.hold_tags(tags, storable.life_on_store(&self).kept_until).await?;
            let write = self.write_over(store, &seen, (&key, tags, &held), &storable)?;
            let unsure = guard(&keys, |keys| self.core.doubt(keys));
            let is_stored = store.replace(&keys, vec![write]).await?;
            ScopeGuard::into_inner(unsure);
            if is_stored {
                self.core.memory.evict(&keys);
                return Ok(true);
            }
        }
        Err(kept_changing())
    }

    /// Like any put it evicts what it cannot replace, also if it fails or is cancelled.
    async fn put_if_present(
        self,
        key: SmolStr,
        tags: &[SmolStr],
        offer: Offer,
    ) -> Result<bool, Error> {
        let mut owed = Evictor::of(&self);
        owed.add(0, [Eviction::Key(key.clone())]);
        let storable =
            self.storable(offer).map(|it| it.filter(|_| !matches!(self.home, Home::Nowhere)));
        let replaced = match (storable, self.store()) {
            (Ok(Some(value)), Some(store)) => {
                self.replace_on_store(store, &key, tags, &value).await
            }
            (Ok(Some(value)), None) => {
                return self.replace_in_memory(owed, &key, tags, &value).await;
            }
            (Ok(None), _) => {
                let was_present = self.has(&key).await?;
                return owed.run().await.map(|()| was_present);
            }
            (Err(error), _) => Err(error),
        };
        match replaced {
            Ok(is_replaced) => {
                if is_replaced {
                    self.core.memory.evict(&owed.evictions);
                }
                owed.dismiss();
                Ok(is_replaced)
            }
            // Waiting for a second timeout would help nobody: the eviction is queued.
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
            Err(error) => owed.run().await.and(Err(error)),
        }
    }

    async fn replace_on_store(
        &self,
        store: Session<'_>,
        key: &SmolStr,
        tags: &[SmolStr],
        storable: &Storable,
    ) -> Result<bool, Error> {
        let store = store.in_lane(Lane::Change).skipping_copies();
        // Before the look: a tag that is invalidated after that must take the new entry too.
        let held = store.hold_tags(tags, storable.life_on_store(self).kept_until).await?;
        let mut first = None;
        for _ in 0..ATTEMPTS {
            let seen = store.look_at(key, &[]).await?;
            let Some(seen) = seen.filter(|seen| seen.unexpired(store.wall()).is_some()) else {
                return Ok(false);
            };
            // Another put has come between. This one counts as made just before it.
            if *first.get_or_insert(seen.generation()) != seen.generation() {
                return Ok(true);
            }
            let write = self.write_over(store, &seen, (key, tags, &held), storable)?;
            if store.replace(&[Eviction::Key(key.clone())], vec![write]).await? {
                return Ok(true);
            }
        }
        Err(kept_changing())
    }

    /// The store and the other nodes may have entries of their own under the key, which go first.
    async fn replace_in_memory(
        &self,
        mut owed: Evictor,
        key: &SmolStr,
        tags: &[SmolStr],
        storable: &Storable,
    ) -> Result<bool, Error> {
        let (tier, clock) = (self.tier_for_a_write().await?, &self.core.settings.clock);
        let put =
            || self.put_in_memory(tier, key, tags, storable, Precondition::Present(clock.now()));
        if self.core.remote.is_none() || !self.has(key).await? {
            return put().inspect(|_| owed.dismiss());
        }
        let mut replaced = Ok(false);
        let evicted = owed.run_but(|owed| replaced = put().inspect(|_| owed.clear())).await;
        evicted.and(replaced)
    }

    /// Gives the entry under `key` a new TTL. Returns whether there was one.
    pub(crate) async fn touch(&self, key: &SmolStr, ttl: Millis) -> Result<bool, Error> {
        self.note_asked(key, &[]);
        self.check(key, &[])?;
        if let Some(written) = self.written_in_transaction(key) {
            return Ok(written.is_some());
        }
        let Some(store) = self.store() else {
            let (tier, now) = (self.reach_tier().await, self.core.settings.clock.now());
            return Ok(tier.is_some_and(|tier| tier.touch(key, now, ttl)));
        };
        let touched = store.in_lane(Lane::Change).skipping_copies().touch(key, ttl).await?;
        if touched == Touched::Shortened {
            self.core.memory.drop_copy(key);
            store.announce_refresh(&[Eviction::Key(key.clone())]).await;
        }
        Ok(touched != Touched::Absent)
    }

    async fn tier_for_a_write(&self) -> Result<&Tier, Error> {
        let unheard = || Error::unavailable("this node cannot hear the others' evictions");
        self.reach_tier().await.ok_or_else(unheard)
    }

    fn put_in_memory(
        &self,
        tier: &Tier,
        key: &SmolStr,
        tags: &[SmolStr],
        storable: &Storable,
        only_if: Precondition,
    ) -> Result<bool, Error> {
        let memory = &self.core.memory;
        let guard = memory.bundle(memory.hold(Role::Tag, tags, None));
        Ok(memory.put(tier, key, self.entry_for(tier, key, storable, guard, None)?, only_if))
    }

    fn write_over(
        &self,
        store: Session<'_>,
        seen: &Fetched,
        (key, tags, held): (&str, &[SmolStr], &HeldTags),
        storable: &Storable,
    ) -> Result<Write, Error> {
        let content = self.encode(store, storable, held.versions(tags))?;
        Ok(store.entry_write(key, Some(content)).only_if(seen.unchanged()))
    }
}

fn kept_changing() -> Error {
    Error::new(ErrorKind::Store, "the key kept changing")
}

impl Core {
    /// A `set_if_absent` that failed or was cancelled may have landed, or may yet. What was built on its
    /// key's absence must then go. The key itself must not, since it may hold another caller's value.
    fn doubt(&self, keys: &[Eviction]) {
        self.repeats.evict_now(keys, Stage::Dependents);
        for delay in AFTER_CANCELLATION {
            self.repeats.add(keys, Stage::Dependents, delay);
        }
    }
}
