//! One node's work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cachekit::{CacheService, Store};
use fastrand::Rng;
use tokio::task::JoinSet;

use super::ledger::ITEMS;
use super::subjects::{CacheAside, DatabaseDown, Items, Luck, group};
use super::{Ledger, Plan, Subject, Tally};
use crate::eventually;

const CALLERS: u64 = 8;

/// Longer than a dead holder's lease and several timeouts together.
const HUNG: Duration = Duration::from_secs(25);

pub async fn run_node(store: Option<Arc<dyn Store>>, ledger: Arc<Ledger>, plan: Plan) -> Tally {
    let builder =
        CacheService::builder().namespace("history").local_tier(plan.subject == Subject::Tiered);
    let has_faults = plan.operations > u64::MAX / 4;
    // Only a run that goes on until it is stopped has faults, and wants the default deadline.
    let builder = if has_faults { builder } else { builder.store_timeout(Duration::from_secs(10)) };
    let cache =
        store.clone().into_iter().fold(builder, cachekit::Builder::store).build().await.unwrap();
    ledger.arrive();
    let caller = |index| {
        let control = store
            .clone()
            .filter(|_| plan.subject == Subject::Control)
            .map(|store| CacheAside { store, ledger: ledger.clone() });
        let items = Items { cache: cache.clone(), ledger: ledger.clone(), subject: plan.subject };
        Caller {
            items,
            control,
            random: Rng::with_seed(plan.seed * CALLERS + index),
            tally: Tally::default(),
        }
        .run(plan.operations.div_ceil(CALLERS))
    };
    let tally = (0..CALLERS)
        .map(caller)
        .collect::<JoinSet<_>>()
        .join_all()
        .await
        .into_iter()
        .fold(Tally::default(), Tally::plus);
    let stats = cache.stats();
    Tally {
        hits: stats.hits,
        stale_fallbacks: stats.stale_answers,
        store_errors: stats.store_errors,
        ..tally
    }
}

struct Caller {
    items: Items,
    control: Option<CacheAside>,
    random: Rng,
    tally: Tally,
}

impl Caller {
    async fn run(mut self, operations: u64) -> Tally {
        while self.tally.operations < operations && !self.items.ledger.is_stopped() {
            let id = self.random.u64(..ITEMS);
            let pause =
                (self.random.u8(..4) == 0).then(|| Duration::from_micros(self.random.u64(..2_000)));
            let (luck, started) =
                (Luck { pause, fails: self.random.u8(..10) == 0 }, Instant::now());
            let operation = async {
                if self.random.u8(..10) == 0 {
                    self.write(id, luck).await
                } else {
                    self.read(id, luck).await
                }
            };
            tokio::time::timeout(HUNG, operation).await.expect("a call hung");
            self.tally.slowest_call_ms =
                self.tally.slowest_call_ms.max(started.elapsed().as_millis() as u64);
            self.tally.operations += 1;
            // A hit in process never yields, and the backplane's listener needs its turn.
            tokio::task::yield_now().await;
        }
        self.tally
    }

    async fn read(&mut self, id: u64, luck: Luck) {
        let (items, group, kind) = (&self.items, group(id), self.random.u8(..10));
        let ids =
            if kind == 0 && self.control.is_none() { vec![id, id ^ 5, id ^ 3] } else { vec![id] };
        let floors: Vec<_> = ids.iter().map(|&id| items.ledger.floor(id)).collect();
        let versions = match (&self.control, kind) {
            (Some(control), _) => Ok(vec![control.get(id, luck).await]),
            (_, 0) => {
                let found = items.get_many(group, &ids, luck).await;
                Ok(ids.iter().map(|id| found[id]).collect())
            }
            (_, 1..=2) => items.get_refreshing(group, id, luck).await.map(|version| vec![version]),
            (_, 3..=4) => {
                items.get_in_background(group, id, luck).await.map(|version| vec![version])
            }
            (_, 5..=7) => items.site(group, id, luck).await.map(|version| vec![version]),
            _ => items.get(group, id, luck).await.map(|version| vec![version]),
        };
        let versions = versions.unwrap_or_else(|DatabaseDown| {
            assert!(luck.fails, "a call failed although its own load could not");
            Vec::new()
        });
        for ((id, floor), version) in ids.into_iter().zip(floors).zip(versions) {
            self.tally.reads += 1;
            self.tally.stale_reads.extend(items.ledger.staleness(id, floor, version));
        }
    }

    async fn write(&mut self, id: u64, luck: Luck) {
        let kind = self.random.u8(..100);
        let acknowledged = match &self.control {
            None if kind < 30 => self.put(id, luck, kind).await,
            None => self.evict(id, kind).await,
            Some(control) => {
                let version = self.items.ledger.write(id);
                control.evict(id).await;
                Some(version)
            }
        };
        if let Some(version) = acknowledged {
            self.items.ledger.acknowledge(id, version);
            self.tally.acknowledged += 1;
        }
    }

    /// An attribute returns no failure, so a put counts only if the node saw none meanwhile.
    async fn put(&self, id: u64, luck: Luck, kind: u8) -> Option<u64> {
        let items = &self.items;
        let errors = items.cache.stats().store_errors;
        let version = if kind < 20 {
            items.put(group(id), id, luck).await
        } else {
            items.put_late(group(id), id, luck).await
        };
        (items.cache.stats().store_errors == errors).then_some(version)
    }

    async fn evict(&self, id: u64, kind: u8) -> Option<u64> {
        let (cache, group, version) = (&self.items.cache, group(id), self.items.ledger.write(id));
        let evicted = match kind {
            ..72 => cache.delete(format!("item:{group}:{id}")).await,
            // A version could overwrite a newer one. Text is a miss to the item's readers.
            72..80 => cache.set(format!("item:{group}:{id}"), "text".to_owned(), None).await,
            80..90 => cache.invalidate_tags([format!("group:{group}")]).await,
            90..94 => cache.delete_prefix(format!("item:{group}:")).await,
            94..99 => cache.delete_matching(format!("i*:?:{id}")).await,
            _ => cache.clear().await,
        };
        evicted.ok().map(|()| version)
    }
}

/// Asks for one key from `callers` tasks. The load lasts until the ledger says to stop.
pub async fn stampede(url: &str, ledger: Arc<Ledger>, callers: u64) -> Tally {
    let cache = CacheService::builder()
        .url(url)
        .namespace("history")
        .store_timeout(Duration::from_secs(10))
        .build()
        .await
        .unwrap();
    let caller = |_| {
        let (cache, ledger) = (cache.clone(), ledger.clone());
        async move {
            let load = || async {
                let load = ledger.count_load();
                let ledger = ledger.clone();
                tokio::task::spawn_blocking(move || {
                    crate::block_until("the load may end", || ledger.is_stopped())
                })
                .await
                .unwrap();
                load
            };
            cache.wrap_value("stampede", None, load).await
        }
    };
    let tasks: JoinSet<_> = (0..callers).map(caller).collect();
    eventually("every caller has missed", async || cache.stats().misses == callers).await;
    ledger.arrive();
    let answers = tasks.join_all().await;
    Tally {
        reads: answers.iter().filter(|&&load| load == 1).count() as u64,
        store_errors: cache.stats().store_errors,
        ..Tally::default()
    }
}
