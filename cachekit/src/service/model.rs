//! Flights and evictions in process, under the thread interleavings that shuttle explores.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use shuttle::future::{block_on, spawn, yield_now};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, PortfolioRunner};

use crate::{CacheService, Options, cache_put};

const SCHEDULES: usize = 1_500;

/// A cache in front of one row. Its atomics are not shuttle's, so they add no interleavings.
#[derive(Clone)]
struct Model {
    cache: CacheService,
    version: Arc<AtomicU64>,
    /// The newest version whose eviction or put has returned.
    floor: Arc<AtomicU64>,
    loads: Arc<AtomicU64>,
}

#[derive(Clone, Copy)]
enum Change {
    Key,
    Tag,
    Prefix,
    Clear,
    Put,
}

impl Model {
    async fn read(self) {
        let floor = self.floor.load(SeqCst);
        let load = || async {
            self.loads.fetch_add(1, SeqCst);
            let version = self.version.load(SeqCst);
            yield_now().await;
            version
        };
        let seen = self.cache.wrap_value("row", Options::new().tags(["tag"]), load).await;
        assert!(seen >= floor, "read {seen} after {floor} was acknowledged");
    }

    #[cache_put("row", tags = ["tag"], cache = self.cache, crate = crate)]
    async fn put(&self) -> u64 {
        let version = self.version.fetch_add(1, SeqCst) + 1;
        yield_now().await;
        version
    }

    async fn change(self, change: Change) {
        let version = if matches!(change, Change::Put) {
            self.put().await
        } else {
            self.version.fetch_add(1, SeqCst) + 1
        };
        match change {
            Change::Key => self.cache.delete("row").await,
            Change::Tag => self.cache.invalidate_tags(["tag"]).await,
            Change::Prefix => self.cache.delete_prefix("r").await,
            Change::Clear => self.cache.clear().await,
            Change::Put => Ok(()),
        }
        .unwrap();
        self.floor.fetch_max(version, SeqCst);
        self.read().await;
    }
}

/// Shuttle also fails a schedule in which a waiter is never woken.
fn explore<F: Future<Output = ()>>(scenario: impl Fn(Model) -> F + Send + Sync + 'static) {
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    let mut runner = PortfolioRunner::new(true, config);
    runner.add(RandomScheduler::new_from_seed(7, SCHEDULES));
    runner.add(PctScheduler::new_from_seed(7, 4, SCHEDULES));
    runner.run(move || {
        let cache = block_on(CacheService::builder().max_entries(10).build()).unwrap();
        block_on(scenario(Model {
            cache,
            version: Arc::default(),
            floor: Arc::default(),
            loads: Arc::default(),
        }));
    });
}

async fn finish(tasks: impl IntoIterator<Item = shuttle::future::JoinHandle<()>>) {
    for task in tasks {
        task.await.unwrap();
    }
}

#[test]
fn concurrent_misses_load_once() {
    explore(|model| async move {
        finish([(); 3].map(|()| spawn(model.clone().read()))).await;
        assert_eq!(model.loads.load(SeqCst), 1);
    });
}

#[test]
fn a_dropped_leader_strands_no_waiter() {
    explore(|model| async move {
        let waiters = [(); 2].map(|()| spawn(model.clone().read()));
        let mut leader = Box::pin(model.clone().read());
        std::future::poll_fn(|context| {
            std::task::Poll::Ready(leader.as_mut().poll(context).is_ready())
        })
        .await;
        drop(leader);
        finish(waiters).await;
        assert!(model.loads.load(SeqCst) <= 2);
    });
}

#[test]
fn no_read_is_older_than_a_change_that_has_returned() {
    use Change::{Clear, Key, Prefix, Put, Tag};
    for changes in
        [[Key, Key], [Tag, Tag], [Prefix, Clear], [Put, Put], [Put, Key], [Put, Tag], [Put, Prefix]]
    {
        explore(move |model| async move {
            let readers = [(); 2].map(|()| spawn(model.clone().read()));
            finish(
                changes
                    .map(|change| spawn(model.clone().change(change)))
                    .into_iter()
                    .chain(readers),
            )
            .await;
            model.read().await;
        });
    }
}
