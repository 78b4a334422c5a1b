//! `set_if_absent`.

use scopeguard::{ScopeGuard, guard};
use smol_str::SmolStr;

use super::offer::Storable;
use super::repeats::AFTER_CANCELLATION;
use super::{Call, Core, Offer, Put};
use crate::memory::Precondition;
use crate::names::{Eviction, Role};
use crate::remote::{Lane, Session, Stage};
use crate::{Error, ErrorKind};

const ATTEMPTS: usize = 8;

impl Call {
    /// Stores `offer` unless `key` has a value. Returns whether it did.
    pub(crate) async fn put_if_absent(
        self,
        key: SmolStr,
        tags: Vec<SmolStr>,
        offer: Offer,
    ) -> Result<bool, Error> {
        self.check(&key, &tags)?;
        if self.context.transaction().is_some() {
            if self.has(&key).await? {
                return Ok(false);
            }
            let mut put = Put::new(self, tags);
            put.add(key, Some(offer));
            return Box::pin(put.finish()).await.map(|()| true);
        }
        let Some(storable) = self.storable(offer)? else { return Ok(false) };
        if let Some(store) = self.store() {
            let is_stored =
                self.write_if_absent(store.in_lane(Lane::Change), &key, &tags, &storable).await?;
            if is_stored {
                self.core.memory.evict(&[Eviction::Key(key)]);
            }
            return Ok(is_stored);
        }
        let Some(tier) = self.reach_tier().await else { return Ok(false) };
        let (memory, life) = (&self.core.memory, storable.life_in_memory(&self));
        let mut entry = self.entry(&storable, life);
        entry.build_on(memory.bundle(memory.hold(Role::Tag, &tags, None)), None);
        self.counted(tier.check_fits(&key, &entry))?;
        Ok(memory.put(tier, &key, entry, Precondition::Absent(life.aged_from)))
    }

    async fn write_if_absent(
        &self,
        store: Session<'_>,
        key: &str,
        tags: &[SmolStr],
        storable: &Storable,
    ) -> Result<bool, Error> {
        for _ in 0..ATTEMPTS {
            let pending = || Error::unavailable("an eviction of this key has not reached it yet");
            let seen = store.look_at(key, &[]).await?.ok_or_else(pending)?;
            let now = store.wall();
            if seen.content().is_some_and(|content| now < content.life.expires) {
                return Ok(false);
            }
            let held = store.hold_tags(tags, storable.life_on_store(self).kept_until).await?;
            let content = self.encode(store, storable, held.versions(tags))?;
            let write = store.entry_write(key, Some(content)).only_if(seen.unchanged());
            let unsure = guard([Eviction::Key(key.into())], |keys| self.core.doubt(&keys));
            let is_stored = store.replace(&*unsure, vec![write]).await?;
            ScopeGuard::into_inner(unsure);
            if is_stored {
                return Ok(true);
            }
        }
        Err(Error::new(ErrorKind::Store, "the key kept changing"))
    }
}

impl Core {
    /// A write that failed or was cancelled may have landed, or may yet. What was built on its key's
    /// absence must then go. The key itself must not, since it may hold another caller's value.
    fn doubt(&self, keys: &[Eviction]) {
        self.repeats.evict_now(keys, Stage::Dependents);
        for delay in AFTER_CANCELLATION {
            self.repeats.add(keys, Stage::Dependents, delay);
        }
    }
}
