use smol_str::SmolStr;

use super::call::{Call, Place};
use super::offer::Storable;
use super::repeats::{AFTER_CANCELLATION, Extent};
use super::{Core, Item, Offer, Put};
use crate::memory::Entry;
use crate::names::Eviction;
use crate::remote::{Lane, Session};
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
        if self.context.transaction.is_some() {
            if self.has(&key).await? {
                return Ok(false);
            }
            let mut put = Put::new(self, tags);
            put.add(Item { key, offer: Some(offer) });
            return put.finish().await.map(|()| true);
        }
        let Some(storable) = self.storable(offer)? else { return Ok(false) };
        let changed = [Eviction::Key(key.clone())];
        match (&self.place, self.store()) {
            (_, Some(store)) => {
                let stored = self
                    .write_if_absent(store.in_lane(Lane::Change), &key, &tags, &storable)
                    .await?;
                if stored {
                    self.core.tiers.evict(&changed);
                }
                Ok(stored)
            }
            (Place::Tier(tier), _) if self.trusts(tier).await => {
                let now = self.core.settings.clock.now();
                let entry = self.resident(&key, &storable, &tier.journal.cells(&tags, []))?;
                let counts = |other: &Entry| now < other.expires && other.is_live();
                Ok(tier.put_if_absent(&key, entry, counts))
            }
            _ => Ok(false),
        }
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
            let held = store.hold_tags(tags, storable.life(now).kept_until).await?;
            let content = self.encode(store, storable, held.versions(tags))?;
            let write = store.entry_write(key, Some(content)).only_if(seen.unchanged());
            let mut unsure = Unsure { core: &self.core, key: Some(Eviction::Key(key.into())) };
            let is_stored = store.replace(unsure.key.as_slice(), vec![write]).await?;
            unsure.key = None;
            if is_stored {
                return Ok(true);
            }
        }
        Err(Error::new(ErrorKind::Store, "the key kept changing"))
    }
}

/// A write that failed or was cancelled may have landed, or may yet. What was built on its key's
/// absence must then go. The key itself must not, since it may hold another caller's value.
struct Unsure<'a> {
    core: &'a Core,
    /// `None` once the write has been answered.
    key: Option<Eviction>,
}

impl Drop for Unsure<'_> {
    fn drop(&mut self) {
        let Some(key) = self.key.take() else { return };
        let (repeats, keys) = (&self.core.repeats, [key]);
        repeats.evict_now(&keys, Extent::Dependents);
        for delay in AFTER_CANCELLATION {
            repeats.add(&keys, Extent::Dependents, delay);
        }
    }
}
