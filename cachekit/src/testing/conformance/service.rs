//! The promises, with two services on the store.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use tokio::task::JoinSet;

use super::{Checked, Trial, checks, expect};
use crate::store::{Condition, Store, StoreFuture, Write};
use crate::testing::ManualClock;
use crate::{CacheService, Error, Options};

checks![
    entries_expire_on_time,
    an_idle_entry_lives_while_it_is_used,
    a_touch_outlasts_the_first_ttl,
    no_write_revives_an_evicted_entry,
    an_eviction_beats_a_load_in_flight,
    nodes_share_one_load,
    namespaces_stay_apart,
    an_oversized_value_leaves_nothing
];

const MINUTE: Duration = Duration::from_secs(60);

impl Trial {
    async fn node(&self, suffix: &str, clock: &ManualClock) -> Result<CacheService, Error> {
        let builder = CacheService::builder()
            .store(self.store.clone())
            .namespace(format!("{}{suffix}", self.prefix));
        builder.clock(clock.clone()).default_ttl(MINUTE).store_timeout(MINUTE / 6).build().await
    }

    async fn nodes(&self) -> Result<[CacheService; 2], Error> {
        let clock = ManualClock::new();
        Ok([self.node("", &clock).await?, self.node("", &clock).await?])
    }
}

fn expect_healthy(nodes: &[CacheService]) -> Checked {
    expect(
        "counting the store's errors",
        nodes.iter().map(|node| node.stats().store_errors).sum(),
        0,
    )
}

async fn entries_expire_on_time(trial: Trial) -> Checked {
    let clock = ManualClock::new();
    let cache = trial.node("", &clock).await?;
    cache.set("key", 1, MINUTE).await?;
    clock.advance(Duration::from_secs(59));
    expect("reading at 59 s", cache.get("key").await?, Some(1))?;
    clock.advance(Duration::from_secs(2));
    expect("reading at 61 s", cache.get::<i32>("key").await?, None)
}

async fn an_idle_entry_lives_while_it_is_used(trial: Trial) -> Checked {
    let clock = ManualClock::new();
    let nodes = [trial.node("", &clock).await?, trial.node("", &clock).await?];
    let options = Options::new().idle(MINUTE).ttl(3 * MINUTE).tags(["tag"]);
    nodes[0].set_many([("used", 1), ("unused", 1)], options).await?;
    for (node, seconds) in nodes.iter().cycle().zip([50, 100, 150, 200]) {
        clock.advance(Duration::from_secs(50));
        let expected = (seconds < 180).then_some(1);
        expect(&format!("reading at {seconds} s"), node.get("used").await?, expected)?;
        expect(
            &format!("asking for the unused entry at {seconds} s"),
            node.has("unused").await?,
            seconds < 60,
        )?;
    }
    expect_healthy(&nodes)
}

async fn a_touch_outlasts_the_first_ttl(trial: Trial) -> Checked {
    let clock = ManualClock::new();
    let nodes = [trial.node("", &clock).await?, trial.node("", &clock).await?];
    nodes[0].set_many([("touched", 1), ("replaced", 1)], Options::new().tags(["tag"])).await?;
    expect("touching", nodes[1].touch("touched", 3 * MINUTE).await?, true)?;
    expect("replacing", nodes[1].set_if_present("replaced", 2, 3 * MINUTE).await?, true)?;
    for (minutes, expected) in [(2, [Some(1), Some(2)]), (4, [None, None])] {
        clock.advance(2 * MINUTE);
        let values = nodes[0].get_many(["touched", "replaced"]).await?;
        expect(&format!("reading at {minutes} min"), values, expected.into())?;
    }
    expect_healthy(&nodes)
}

/// Evicts an entry just before each conditional write to it arrives.
struct Overtaken(Arc<dyn Store>);

impl Store for Overtaken {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        self.0.read(keys)
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        let is_overtaken = |it: &&Write| {
            it.key().ends_with(":key")
                && !it.key().contains('#')
                && it.condition() != Condition::Always
        };
        Box::pin(async move {
            for write in writes.iter().filter(is_overtaken) {
                self.0.write(&[Write::delete(write.key())]).await?;
            }
            self.0.write(writes).await
        })
    }

    fn can_list(&self) -> bool {
        self.0.can_list()
    }
}

async fn no_write_revives_an_evicted_entry(trial: Trial) -> Checked {
    let (clock, store) = (ManualClock::new(), Arc::new(Overtaken(trial.store.clone())));
    let cache = Trial { store, ..trial }.node("", &clock).await?;
    let options = Options::new().idle(MINUTE).ttl(2 * MINUTE);
    for write in ["touch", "set_if_present", "a renewal"] {
        cache.set("key", 1, options.clone()).await?;
        clock.advance(MINUTE / 2);
        match write {
            "touch" => expect(write, cache.touch("key", 3 * MINUTE).await?, false)?,
            "set_if_present" => expect(write, cache.set_if_present("key", 2, None).await?, false)?,
            _ => expect("reading", cache.get("key").await?, Some(1))?,
        }
        expect(&format!("asking for the entry after {write}"), cache.has("key").await?, false)?;
    }
    expect_healthy(&[cache])
}

async fn an_eviction_beats_a_load_in_flight(trial: Trial) -> Checked {
    let [loader, writer] = trial.nodes().await?;
    let options = Options::new().tags(["tag"]);
    for kind in ["key", "tag", "prefix", "pattern", "clear"] {
        let key = format!("{kind}:1");
        let evict = async {
            match kind {
                "key" => writer.delete(&key).await,
                "tag" => writer.invalidate_tags(["tag"]).await,
                "prefix" => writer.delete_prefix("prefix:").await,
                "pattern" => writer.delete_matching("p*n:?").await,
                _ => writer.clear().await,
            }
        };
        loader.wrap(&key, options.clone(), || async { evict.await.map(|()| 1) }).await?;
        expect(
            &format!("reading after an eviction by {kind}"),
            writer.wrap_value(&key, options.clone(), || async { 2 }).await,
            2,
        )?;
        expect("reading the reloaded value", loader.get(&key).await?, Some(2))?;
    }
    expect_healthy(&[loader, writer])
}

async fn nodes_share_one_load(trial: Trial) -> Checked {
    let (nodes, loads) = (trial.nodes().await?, Arc::new(AtomicU32::new(0)));
    let mut callers = JoinSet::new();
    for node in nodes.iter().cycle().take(20) {
        let (node, loads) = (node.clone(), loads.clone());
        let load = || async move {
            tokio::task::yield_now().await;
            loads.fetch_add(1, SeqCst)
        };
        callers.spawn(async move { node.wrap_value("key", None, load).await });
    }
    expect("20 callers on two nodes", callers.join_all().await, vec![0; 20])?;
    expect_healthy(&nodes)
}

async fn namespaces_stay_apart(trial: Trial) -> Checked {
    let clock = ManualClock::new();
    let cleared = trial.node("", &clock).await?;
    let others = [trial.node("2", &clock).await?, trial.node(":sub", &clock).await?];
    for cache in others.iter().chain([&cleared]) {
        cache.set("key", 1, None).await?;
    }
    cleared.clear().await?;
    expect("reading the cleared namespace", cleared.has("key").await?, false)?;
    for other in &others {
        expect("reading another namespace", other.get("key").await?, Some(1))?;
    }
    Ok(())
}

async fn an_oversized_value_leaves_nothing(trial: Trial) -> Checked {
    let limit = trial.store.max_record_bytes();
    if limit > 16 << 20 {
        return Ok(());
    }
    let [cache, _] = trial.nodes().await?;
    cache.set("key", "old", None).await?;
    let large = crate::refresh(cache.wrap_value("key", None, || async { "x".repeat(limit) })).await;
    expect("the length of the value returned", large.len(), limit)?;
    expect("asking for the older value", cache.has("key").await?, false)?;
    expect("counting oversized values", cache.stats().oversized, 1)?;
    expect_healthy(&[cache])
}
