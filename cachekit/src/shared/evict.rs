//! Evicting from the store.

use std::sync::Arc;

use super::{Epoch, Session, Shared};
use crate::Error;
use crate::eviction::{Eviction, Order, Pattern, may_be_late};
use crate::local::Tier;
use crate::record::Tag;

/// Changes on their way to the store. Unless they land, dropping this queues them as evictions.
///
/// Either way it evicts them in process, and does so after the store was changed or this node
/// stopped trusting it: earlier, a reader could copy the old record back.
pub(crate) struct Unlanded<'a> {
    shared: &'a Arc<Shared>,
    evictions: &'a [Eviction],
    spared: Option<&'a Arc<Tier>>,
    landed: bool,
}

impl<'a> Unlanded<'a> {
    pub(crate) fn new(
        shared: &'a Arc<Shared>,
        evictions: &'a [Eviction],
        spared: Option<&'a Arc<Tier>>,
    ) -> Self {
        Self { shared, evictions, spared, landed: false }
    }

    pub(crate) async fn land(mut self, session: Session<'_>) {
        session.announce(self.evictions).await;
        self.landed = true;
    }
}

impl Drop for Unlanded<'_> {
    fn drop(&mut self) {
        if !self.landed {
            self.shared.health.backlog.push(self.evictions);
            self.shared.recover();
        }
        self.shared.tiers.evict_except(self.evictions, self.spared);
    }
}

impl Session<'_> {
    pub(crate) async fn evict(
        self,
        evictions: &[Eviction],
        order: Order,
        spared: Option<&Arc<Tier>>,
    ) -> Result<(), Error> {
        let unlanded = Unlanded::new(self.shared, evictions, spared);
        let overtakes = self.shared.health.backlog.len() > 0;
        self.apply(evictions, order).await?;
        // Another node may rebuild these from an inner entry whose eviction is still queued.
        if overtakes {
            self.shared.health.backlog.push(evictions);
            self.shared.recover();
        }
        unlanded.land(self).await;
        Ok(())
    }

    /// Tags are deleted before the epochs and again after them. A load that learns its tags late
    /// then either began after the first deletion, or finds its epoch gone, or loses its versions
    /// to the second.
    pub(crate) async fn apply(self, evictions: &[Eviction], order: Order) -> Result<(), Error> {
        let keyspace = self.keyspace();
        let tag_key = |name: &smol_str::SmolStr| keyspace.tag(&Tag::Named(name.clone()));
        let tags: Vec<_> = evictions
            .iter()
            .filter_map(Eviction::tag)
            .filter(|tag| may_be_late(tag))
            .map(tag_key)
            .collect();
        let epochs =
            if tags.is_empty() { &[Epoch::Writes][..] } else { &[Epoch::Writes, Epoch::Tags] };
        self.delete(tags).await?;
        self.delete(epochs.iter().map(|&epoch| keyspace.epoch(epoch)).collect()).await?;

        let mut batch = Vec::new();
        for eviction in evictions {
            match eviction {
                Eviction::Key(key) => batch.push(keyspace.entry(key)),
                Eviction::Tag(name) => batch.push(tag_key(name)),
                Eviction::Matching(pattern) => self.delete_matching(pattern).await?,
            }
            if matches!(order, Order::AsWritten) {
                self.delete(std::mem::take(&mut batch)).await?;
            }
        }
        self.delete(batch).await
    }

    /// A second pass catches an entry that was rebuilt, behind the first, from one ahead of it.
    async fn delete_matching(self, pattern: &Pattern) -> Result<(), Error> {
        if !self.shared.remote.store.can_list() {
            return self.delete(vec![self.keyspace().tag(&Tag::Everything)]).await;
        }
        let (keyspace, matches) = (self.keyspace(), pattern.matcher());
        let (prefix, is_doomed) = (keyspace.entry(&pattern.prefix), |key: &str| {
            keyspace.key_of(key).is_some_and(&matches)
        });
        for _ in 0..2 {
            self.delete_listed(&prefix, &is_doomed).await?;
        }
        // The tags of entries without a TTL would otherwise stay for a month.
        if *pattern == Pattern::default() {
            self.delete_listed(&keyspace.tag(&Tag::Named("".into())), &|_| true).await?;
        }
        Ok(())
    }

    async fn delete_listed(
        self,
        prefix: &str,
        is_doomed: &(dyn Fn(&str) -> bool + Sync),
    ) -> Result<(), Error> {
        let mut cursor = None;
        loop {
            let page = self.list_store_keys(prefix, cursor.as_deref()).await?;
            let keys: Vec<_> = page.keys.into_iter().filter(|key| is_doomed(key)).collect();

            self.delete(keys).await?;
            cursor = page.cursor;
            if cursor.is_none() {
                return Ok(());
            }
            // A store in memory never yields, and a listing can be long.
            tokio::task::yield_now().await;
        }
    }
}
