//! Memoised recursion: each body runs once, and dependencies cost what was read directly.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cachekit::store::MokaStore;
use cachekit::testing::{Fault, FaultyStore, ManualClock};
use cachekit::{CacheService, block_on, cacheable, depends_on, refresh};
use futures_util::future::BoxFuture;

use crate::support::{node, secs};

/// Counts the bodies that run, and gives the value at the bottom.
#[derive(Clone, Default)]
struct Ground {
    runs: Arc<AtomicU64>,
    value: Arc<AtomicU64>,
}

impl Ground {
    fn run(&self) -> u64 {
        self.runs.fetch_add(1, SeqCst);
        self.value.load(SeqCst)
    }

    fn raise(&self) {
        self.value.fetch_add(1, SeqCst);
    }

    fn take_runs(&self) -> u64 {
        self.runs.swap(0, SeqCst)
    }
}

#[cacheable("paths:{x}:{y}")]
async fn paths(ground: &Ground, x: u64, y: u64) -> u64 {
    let more = ground.run();
    if x == 0 || y == 0 {
        return 1 + more;
    }
    Box::pin(paths(ground, x - 1, y)).await.wrapping_add(Box::pin(paths(ground, x, y - 1)).await)
}

/// What `paths` gives, while the ground is 0.
fn count_paths(side: usize) -> u64 {
    let mut row = vec![1u64; side + 1];
    for x in (0..side).flat_map(|_| 1..=side) {
        row[x] = row[x].wrapping_add(row[x - 1]);
    }
    row[side]
}

#[cacheable("chain:{depth}")]
async fn chain(ground: &Ground, depth: u64) -> u64 {
    let value = ground.run();
    if depth == 0 { value } else { Box::pin(chain(ground, depth - 1)).await }
}

#[cacheable("chain:{depth}")]
fn plain_chain(ground: &Ground, depth: u64) -> u64 {
    let value = ground.run();
    if depth == 0 { value } else { plain_chain(ground, depth - 1) }
}

/// Each level reads the one below twice, and the lowest depends on too many names to be stored.
#[cacheable("twice:{depth}", skip(ground, names))]
async fn twice(ground: &Ground, depth: u64, names: u64) -> u64 {
    let value = ground.run();
    if depth == 0 {
        depends_on((0..names).map(|row| format!("row:{row}")));
        return value;
    }
    Box::pin(twice(ground, depth - 1, names))
        .await
        .min(Box::pin(twice(ground, depth - 1, names)).await)
}

/// On a stack of the size that threads and tokio's workers have by default.
fn on_a_default_stack(work: impl FnOnce() + Send) {
    let thread = std::thread::Builder::new().stack_size(2 << 20);
    std::thread::scope(|scope| drop(thread.spawn_scoped(scope, work).unwrap()));
}

#[test]
fn ninety_thousand_cells_run_once_each_and_go_with_any_one_beneath() {
    on_a_default_stack(|| {
        let (cache, ground) = (CacheService::default(), Ground::default());
        let call = || block_on(cache.scope(paths(&ground, 299, 299)));
        assert_eq!((call(), ground.take_runs()), (count_paths(299), 89_999));
        assert_eq!((call(), ground.take_runs()), (count_paths(299), 0));

        block_on(cache.delete("paths:290:280")).unwrap();
        assert_eq!((call(), ground.take_runs()), (count_paths(299), 10 * 20));
    });
}

#[test]
fn a_chain_a_thousand_deep_fits_a_debug_builds_stack_and_goes_with_its_innermost() {
    on_a_default_stack(|| {
        let (cache, ground) = (CacheService::default(), Ground::default());
        let calls: [&dyn Fn() -> u64; 2] =
            [&|| block_on(cache.scope(chain(&ground, 1_000))), &|| {
                block_on(cache.scope(async { plain_chain(&ground, 1_000) }))
            }];
        for (call, value) in calls.into_iter().cycle().zip(0..4) {
            assert_eq!(([call(), call()], ground.take_runs()), ([value; 2], 1_001));
            ground.raise();
            block_on(cache.delete("chain:0")).unwrap();
        }
    });
}

#[test]
fn a_chain_that_waits_at_its_bottom_is_woken_without_recursion() {
    #[cacheable("sleepy:{depth}")]
    async fn sleepy(depth: u64) -> u64 {
        if depth == 0 {
            tokio::task::yield_now().await;
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            return 0;
        }
        Box::pin(sleepy(depth - 1)).await + 1
    }
    on_a_default_stack(|| {
        assert_eq!(block_on(CacheService::default().scope(sleepy(1_000))), 1_000)
    });
}

#[test]
fn no_eviction_check_or_drop_recurses() {
    on_a_default_stack(|| {
        let (cache, ground) = (CacheService::default(), Ground::default());
        let build = async {
            for depth in 0..50_000 {
                plain_chain(&ground, depth);
            }
        };
        block_on(cache.scope(build));
        let outermost = block_on(cache.inspect("chain:49999")).unwrap().unwrap();
        assert_eq!((outermost.dependencies.len(), ground.take_runs()), (49_999, 50_000));

        block_on(cache.delete("chain:0")).unwrap();
        assert!(!block_on(cache.has("chain:49999")).unwrap());
        // The outermost goes last, and so takes the whole chain with it.
        block_on(cache.delete_many((0..50_000).map(|depth| format!("chain:{depth}")))).unwrap();
    });
}

#[tokio::test]
async fn an_entry_still_goes_with_a_name_beneath_entries_that_were_displaced() {
    let (cache, ground) =
        (CacheService::builder().max_entries(10).build().await.unwrap(), Ground::default());
    cache.scope(chain(&ground, 100)).await;
    assert_eq!((cache.stats().local_entries, cache.has("chain:100").await.unwrap()), (10, true));
    assert!(!cache.has("chain:50").await.unwrap());
    cache.delete("chain:0").await.unwrap();
    assert!(!cache.has("chain:100").await.unwrap());
}

#[tokio::test]
async fn a_table_that_outgrows_the_cache_runs_each_body_once_and_goes_with_its_first_row() {
    #[cacheable("fib:{n}")]
    fn fib(ground: &Ground, n: u64) -> u64 {
        assert!(ground.runs.load(SeqCst) < 5_000, "a body ran again");
        let value = ground.run();
        if n < 2 { value } else { fib(ground, n - 1).wrapping_add(fib(ground, n - 2)) }
    }
    let cache = CacheService::builder().max_bytes(100_000).build().await.unwrap();
    for by_prefix in [false, true] {
        let ground = Ground::default();
        cache.scope(async { (0..5_000).for_each(|n| _ = fib(&ground, n)) }).await;
        assert_eq!((ground.take_runs(), cache.has("fib:4999").await.unwrap()), (5_000, true));
        let evicted = if by_prefix {
            cache.delete_prefix("fib:0").await
        } else {
            cache.delete("fib:0").await
        };
        evicted.unwrap();
        assert_eq!(cache.keys("fib:4???").await.unwrap(), [""; 0]);
        cache.clear().await.unwrap();
    }
}

/// The runs of 21 levels that are each reloaded once, and then repeated as often as is allowed.
const RELOADED: u64 = 21 + 256;

#[tokio::test]
async fn verifying_every_hit_does_not_run_away() {
    for builder in [CacheService::builder(), node(MokaStore::new())] {
        let (cache, ground) = (builder.verify(1.0).build().await.unwrap(), Ground::default());
        assert_eq!(cache.scope(twice(&ground, 20, 0)).await, 0);
        assert_eq!(ground.take_runs(), 20 + RELOADED);
        assert_eq!((cache.scope(twice(&ground, 20, 0)).await, ground.take_runs()), (0, RELOADED));
    }
}

scenarios! {
    async fn a_refresh_does_not_run_away_and_the_next_reloads_again(d) {
        let ground = Ground::default();
        let read = || twice(&ground, 20, 0);
        assert_eq!((d.a.scope(refresh(read())).await, ground.take_runs()), (0, RELOADED));
        let next = refresh(read());
        let body = async || {
            let first = read().await;
            ground.raise();
            [first, next.await]
        };
        let outermost = refresh(d.a.wrap_value("outermost", None, body));
        assert_eq!((d.a.scope(outermost).await, ground.take_runs()), ([0, 1], RELOADED + 21));
    }

    async fn past_its_repeats_a_refresh_still_gives_nothing_that_is_older_than_itself(d) {
        let ground = Ground::default();
        let rows = || depends_on((0..4_200).map(|row| format!("row:{row}")));
        let too_large = || d.a.wrap_value("too large", None, async || (rows(), ground.run()).1);
        let old = || d.a.wrap_value("old", None, async || ground.run());
        let refreshed = async {
            twice(&ground, 20, 0).await;
            let kept = [too_large().await, too_large().await];
            d.a.wrap_value("parent", None, async || 0).await;
            d.a.delete("parent").await.unwrap();
            (kept, d.a.wrap_value("parent", None, old).await)
        };
        let body = async || {
            assert_eq!([too_large().await, old().await], [0; 2]);
            ground.raise();
            refresh(refreshed).await
        };
        assert_eq!(d.a.scope(d.a.wrap_value("outermost", None, body)).await, ([1; 2], 1));
    }

    async fn the_outermost_call_reuses_values_that_have_too_many_names_to_be_stored(d) {
        let ground = Ground::default();
        for _ in 0..2 {
            assert_eq!((d.a.scope(twice(&ground, 40, 4_200)).await, ground.take_runs()), (0, 41));
            assert_eq!(d.a.keys("*").await.unwrap(), [""; 0]);
        }
    }

    async fn a_reused_value_goes_with_any_of_its_names(d) {
        let ground = Ground::default();
        let read = || twice(&ground, 2, 4_200);
        let outermost = async || {
            let mut values = vec![read().await];
            for name in ["row:4199", "twice:0", "twice:2"] {
                ground.raise();
                d.a.delete(name).await.unwrap();
                values.push(read().await);
            }
            values
        };
        assert_eq!(d.a.scope(d.a.wrap_value("outermost", None, outermost)).await, [0, 1, 2, 2]);
        assert_eq!(ground.take_runs(), 3 + 3 + 3 + 1);
    }
}

/// Each of 10,000 keys reads two of the level below, which its neighbours read too.
fn pyramid(ground: &Ground, level: u64, at: u64) -> BoxFuture<'_, u64> {
    #[cacheable("pyramid:{level}:{at}")]
    async fn cell(ground: &Ground, level: u64, at: u64) -> u64 {
        let mut sum = 1 + ground.run();
        for below in (0..2).filter(|_| level > 0) {
            sum = sum.wrapping_add(pyramid(ground, level - 1, at + below).await);
        }
        sum
    }
    Box::pin(cell(ground, level, at))
}

#[test]
#[ignore = "needs a server"]
fn one_call_over_ten_thousand_keys_runs_each_body_once_on_redis() {
    let (url, ground) = (cachekit_tests::server::redis_database(), Ground::default());
    on_a_default_stack(|| {
        block_on(async {
            let cache = crate::support::service_on(&url).await;
            cache.scope(pyramid(&ground, 140, 0)).await;
            assert_eq!((ground.take_runs(), cache.stats().store_errors), (141 * 142 / 2, 0));
            assert!(cache.has("pyramid:10:0").await.unwrap());
            cache.delete("pyramid:0:5").await.unwrap();
            assert!(!cache.has("pyramid:10:0").await.unwrap());
        });
    });
}

#[tokio::test(start_paused = true)]
async fn a_recursion_does_not_run_away_while_the_store_is_down() {
    let (store, ground) = (FaultyStore::new(MokaStore::new()), Ground::default());
    let cache = node(store.clone()).build().await.unwrap();
    store.inject(Fault::Error);
    assert_eq!(cache.scope(paths(&ground, 30, 30)).await, count_paths(30));
    assert!(ground.take_runs() < 1_300);

    // A few calls are not enough for that, so each hears of any node's evictions.
    cache.scope(twice(&ground, 3, 0)).await;
    assert_eq!(ground.take_runs(), 15);
}

#[tokio::test(start_paused = true)]
async fn what_the_outermost_call_keeps_is_bounded_by_its_ttl_and_by_max_bytes() {
    let (store, clock) = (FaultyStore::new(MokaStore::new()), ManualClock::new());
    let builder = node(store.clone()).clock(clock.clone()).max_bytes(100_000);
    let (cache, ground) = (builder.build().await.unwrap(), Ground::default());
    store.inject(Fault::Error);
    let runs_for = async |id: u64| {
        let load = async || (ground.run(), "x".repeat(10_000));
        cache.wrap_value(&format!("blob:{id}"), secs(5), load).await;
        ground.take_runs()
    };
    let job = async || {
        for id in 0..400 {
            runs_for(id).await;
        }
        assert_eq!([runs_for(399).await, runs_for(395).await, runs_for(380).await], [0, 0, 1]);
        clock.advance(secs(5));
        assert_eq!(runs_for(399).await, 1);
    };
    cache.wrap_value("job", None, job).await;
}
