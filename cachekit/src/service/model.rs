//! Flights, dependencies and evictions in process, under the interleavings that shuttle explores.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use shuttle::future::{JoinHandle, block_on, spawn, yield_now};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, PortfolioRunner, thread};

use crate::{CacheService, cache_evict, cache_put, cacheable, request_scope};

const SCHEDULES: usize = 600;

/// The versions of both rows that a value was built from. It is 0 for a row that was not read.
type Versions = [u64; 2];

/// A cache in front of two rows. Its atomics are not shuttle's, so they add no interleavings.
#[derive(Clone)]
struct Model {
    cache: CacheService,
    versions: Arc<[AtomicU64; 2]>,
    /// The newest versions whose evictions or puts have returned.
    floors: Arc<[AtomicU64; 2]>,
    loads: Arc<AtomicU64>,
}

#[derive(Clone, Copy, Debug)]
enum Reader {
    Row(usize),
    PlainRow(usize),
    /// Reads a row itself, and names it afterwards.
    Join(usize),
    /// Calls both rows' functions.
    Pair,
    /// Two more levels above that, the upper one plain.
    Page,
    /// Reads a pair twice in one request scope.
    Request,
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Key,
    PlainKey,
    Tag,
    Prefix,
    Clear,
    Put,
}

impl Model {
    fn load(&self, id: usize) -> Versions {
        self.loads.fetch_add(1, SeqCst);
        [0, 1].map(|row| if row == id { self.versions[id].load(SeqCst) } else { 0 })
    }

    #[cacheable("row:{id}", tags = ["tag:{id}"], cache = self.cache, crate = crate)]
    async fn row(&self, id: usize) -> Versions {
        let versions = self.load(id);
        yield_now().await;
        versions
    }

    #[cacheable("row:{id}", tags = ["tag:{id}"], cache = self.cache, crate = crate)]
    fn plain_row(&self, id: usize) -> Versions {
        let versions = self.load(id);
        thread::yield_now();
        versions
    }

    #[cacheable("join:{id}", cache = self.cache, crate = crate)]
    async fn join(&self, id: usize) -> Versions {
        let versions = self.load(id);
        yield_now().await;
        crate::depends_on([format!("row:{id}"), format!("tag:{id}")]);
        versions
    }

    #[cacheable("pair", cache = self.cache, crate = crate)]
    async fn pair(&self) -> Versions {
        [self.row(0).await[0], self.plain_row(1)[1]]
    }

    #[cacheable("section", cache = self.cache, crate = crate)]
    async fn section(&self) -> Versions {
        self.pair().await
    }

    #[cacheable("page", cache = self.cache, crate = crate)]
    fn page(&self) -> Versions {
        block_on(self.section())
    }

    #[cacheable("mine", request, cache = self.cache, crate = crate)]
    async fn mine(&self) -> Versions {
        self.pair().await
    }

    async fn check(&self, reader: Reader, call: impl Future<Output = Versions>) {
        let floors = [0, 1].map(|row| self.floors[row].load(SeqCst));
        let seen = call.await;
        let is_current = |row: usize| seen[row] == 0 || seen[row] >= floors[row];
        assert!(is_current(0) && is_current(1), "{reader:?} read {seen:?} after {floors:?}");
    }

    async fn read(self, reader: Reader) {
        match reader {
            Reader::Row(id) => self.check(reader, self.row(id)).await,
            Reader::PlainRow(id) => self.check(reader, async { self.plain_row(id) }).await,
            Reader::Join(id) => self.check(reader, self.join(id)).await,
            Reader::Pair => self.check(reader, self.pair()).await,
            Reader::Page => self.check(reader, async { self.page() }).await,
            Reader::Request => {
                let twice = async {
                    self.check(reader, self.mine()).await;
                    self.check(reader, self.mine()).await;
                };
                request_scope(twice).await;
            }
        }
    }

    fn write(&self, id: usize) -> Versions {
        let version = self.versions[id].fetch_add(1, SeqCst) + 1;
        [0, 1].map(|row| if row == id { version } else { 0 })
    }

    #[cache_put("row:{id}", tags = ["tag:{id}"], cache = self.cache, crate = crate)]
    async fn put(&self, id: usize) -> Versions {
        let versions = self.write(id);
        yield_now().await;
        versions
    }

    #[cache_evict("row:{id}", cache = self.cache, crate = crate)]
    fn update(&self, id: usize) -> Versions {
        self.write(id)
    }

    /// Changes a row, and then reads at once.
    async fn change(self, change: Change, id: usize, reader: Reader) {
        let written = match change {
            Change::Put => self.put(id).await,
            Change::PlainKey => self.update(id),
            _ => self.write(id),
        };
        match change {
            Change::Key => self.cache.delete(format!("row:{id}")).await,
            Change::Tag => self.cache.invalidate_tags([format!("tag:{id}")]).await,
            Change::Prefix => self.cache.delete_prefix("row").await,
            Change::Clear => self.cache.clear().await,
            Change::Put | Change::PlainKey => Ok(()),
        }
        .unwrap();
        self.floors[id].fetch_max(written[id], SeqCst);
        self.read(reader).await;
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
        // Four shards.
        let cache = block_on(CacheService::builder().max_entries(1_024).build()).unwrap();
        let versions = Arc::new([1, 1].map(AtomicU64::new));
        block_on(scenario(Model {
            cache,
            versions,
            floors: Arc::default(),
            loads: Arc::default(),
        }));
    });
}

async fn finish(tasks: impl IntoIterator<Item = JoinHandle<()>>) {
    for task in Vec::from_iter(tasks) {
        task.await.unwrap();
    }
}

/// The first change is of the first row, and the second of the one given.
fn race(readers: [Reader; 2], changes: &[(Change, Change, usize)], is_warm: bool) {
    for &(first, second, id) in changes {
        explore(move |model| async move {
            if is_warm {
                model.clone().read(readers[0]).await;
            }
            let changes = [(first, 0), (second, id)]
                .map(|(change, id)| spawn(model.clone().change(change, id, readers[0])));
            finish(
                changes.into_iter().chain(readers.map(|reader| spawn(model.clone().read(reader)))),
            )
            .await;
            finish(readers.map(|reader| spawn(model.clone().read(reader)))).await;
        });
    }
}

#[test]
fn concurrent_misses_load_each_key_once() {
    use Reader::{Page, Pair, PlainRow, Row};
    for (readers, loads) in [([Row(0), Row(0), PlainRow(0)], 1), ([Page, Pair, Row(1)], 2)] {
        explore(move |model| async move {
            finish(readers.map(|reader| spawn(model.clone().read(reader)))).await;
            assert_eq!(model.loads.load(SeqCst), loads);
        });
    }
}

#[test]
fn a_dropped_leader_strands_no_waiter() {
    explore(|model| async move {
        let waiters =
            [Reader::Row(0), Reader::PlainRow(0)].map(|reader| spawn(model.clone().read(reader)));
        let mut leader = Box::pin(model.clone().read(Reader::Row(0)));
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
fn threads_that_wait_for_each_other_both_end() {
    #[cacheable("circle:{id}", cache = cache, crate = crate, skip(cache, depth))]
    fn circle(cache: &CacheService, id: u8, depth: u8) -> u8 {
        if depth == 0 { 0 } else { circle(cache, 1 - id, depth - 1) + 1 }
    }
    explore(|Model { cache, .. }| async move {
        let threads = [(0, cache.clone()), (1, cache)]
            .map(|(id, cache)| thread::spawn(move || circle(&cache, id, 2)));
        assert!(threads.map(|thread| thread.join().unwrap()).iter().all(|&steps| steps > 0));
    });
}

#[test]
fn no_read_is_older_than_a_change_that_has_returned() {
    use Change::{Clear, Key, PlainKey, Prefix, Put, Tag};
    let pairs = [
        (Key, PlainKey),
        (Tag, Tag),
        (Prefix, Clear),
        (Put, Put),
        (Put, Key),
        (Put, Tag),
        (Put, Prefix),
    ];
    race(
        [Reader::Row(0), Reader::PlainRow(0)],
        &pairs.map(|(first, second)| (first, second, 0)),
        false,
    );
}

#[test]
fn nor_is_one_that_learns_its_name_late() {
    use Change::{Key, Prefix, Put, Tag};
    race([Reader::Join(0); 2], &[(Key, Tag, 0), (Prefix, Put, 0)], false);
}

#[test]
fn nor_is_one_that_was_built_from_other_entries() {
    use Change::{Key, PlainKey, Prefix, Put, Tag};
    race(
        [Reader::Page, Reader::Pair],
        &[(Key, PlainKey, 1), (Tag, Put, 0), (Prefix, Key, 1)],
        true,
    );
    race([Reader::Pair, Reader::Request], &[(Key, Tag, 1), (Prefix, Put, 1)], false);
}
