use smol_str::SmolStr;

use super::call::{Call, Home};
use super::candidate::Candidate;
use super::{Item, Offer, Put};
use crate::eviction::Eviction;
use crate::local::Entry;
use crate::shared::Session;
use crate::store::Condition;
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
        if self.context.deferred.is_some() {
            if self.has(&key).await? {
                return Ok(false);
            }
            let mut put = Put::new(self, tags);
            put.add(Item { key, offer: Some(offer) });
            return put.finish().await.map(|()| true);
        }
        let Some(candidate) = self.candidate(offer)? else { return Ok(false) };
        let changed = [Eviction::Key(key.clone())];
        match (&self.home, self.store()) {
            (_, Some(store)) => {
                let stored = self.write_if_absent(store, &key, &tags, &candidate).await?;
                if stored {
                    self.core.tiers.evict(&changed);
                    store.announce(&changed).await;
                }
                Ok(stored)
            }
            (Home::Tier(tier), _) if self.trusts(tier).await => {
                let now = self.core.settings.clock.now();
                let entry = self.resident(&key, &candidate, &tier.cells(&tags))?;
                Ok(tier.put_if_absent(&key, entry, |other: &Entry| {
                    now < other.expires && other.is_live()
                }))
            }
            _ => Ok(false),
        }
    }

    async fn write_if_absent(
        &self,
        store: Session<'_>,
        key: &str,
        tags: &[SmolStr],
        candidate: &Candidate,
    ) -> Result<bool, Error> {
        for _ in 0..ATTEMPTS {
            let pending = || Error::unavailable("an eviction of this key has not reached it yet");
            let seen = store.look(&[key], &[]).await?.pop().flatten().ok_or_else(pending)?;
            let now = store.wall();
            if seen
                .record()
                .and_then(|record| record.content)
                .is_some_and(|content| now < content.life.expires)
            {
                return Ok(false);
            }
            let held = store.hold_tags(tags, candidate.life(now).kept_until).await?;
            let write = store.entry_write(key, self.encode(store, candidate, held.versions(tags))?);
            store.end_write_epoch(Condition::Always).await?;
            if store.write_one(write.only_if(seen.unchanged())).await? {
                return Ok(true);
            }
        }
        Err(Error::new(ErrorKind::Store, "the key kept changing"))
    }
}
