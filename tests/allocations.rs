//! What calls allocate, and what stays. This program counts allocations.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use cachekit::{CacheService, block_on, cache_evict, cacheable, request_scope};

#[cacheable("plain:{id}", ttl = 60)]
async fn plain(id: u64) -> Result<Arc<str>, ()> {
    Ok("value".into())
}

#[cacheable("elaborate:{text}:{list}", ttl = 60, tags = ["a:{text}", "b"], version = 2, refresh_after = 50, background, cache = "named")]
async fn elaborate(text: &str, list: &[f32]) -> u64 {
    1
}

#[cacheable]
async fn cloned<T: std::fmt::Display>(id: T) -> String {
    id.to_string()
}

fn allocations(call: impl Future) -> u64 {
    let poll = || {
        assert!(
            matches!(pin!(call).poll(&mut Context::from_waker(Waker::noop())), Poll::Ready(_)),
            "it never waits"
        )
    };
    allocation_counter::measure(poll).count_total
}

#[tokio::test]
async fn a_hit_allocates_only_for_the_clone() {
    for url in ["memory://", "moka://"] {
        let cache = CacheService::builder().url(url).local_tier(true).build().await.unwrap();
        cache.install();
        cache.install_as("named");
        let wrapped = || cache.wrap_value("wrapped", Duration::from_secs(60), || async { 1 });
        for _ in 0..2 {
            let _ =
                (plain(1).await, elaborate("a b", &[1.5]).await, cloned(1).await, wrapped().await);
        }
        let counts = [
            allocations(plain(1)),
            allocations(elaborate("a b", &[1.5])),
            allocations(wrapped()),
            allocations(cache.get::<i32>("wrapped")),
        ];
        assert_eq!(
            (counts, allocations(cache.scope(plain(1))), allocations(cloned(1))),
            ([0; 4], 0, 1),
            "{url}"
        );
    }
}

#[cacheable("square:{n}", cache = cache)]
fn square(cache: &CacheService, n: u64) -> u64 {
    n * n
}

#[cache_evict("square:{n}", cache = cache)]
fn forget(cache: &CacheService, n: u64) {}

#[cacheable("paths:{x}:{y}", cache = cache)]
fn paths(cache: &CacheService, x: u64, y: u64) -> u64 {
    if x == 0 || y == 0 { 1 } else { paths(cache, x - 1, y).wrapping_add(paths(cache, x, y - 1)) }
}

#[cacheable("chain:{depth}", cache = cache)]
fn chain(cache: &CacheService, depth: u64) -> u64 {
    if depth == 0 { 0 } else { chain(cache, depth - 1) + 1 }
}

#[test]
fn a_miss_allocates_only_its_value_and_an_eviction_visits_no_request_scope() {
    #[cacheable("mine", request, cache = cache)]
    fn mine(cache: &CacheService) {}

    let cache = block_on(CacheService::builder().max_entries(100).build()).unwrap();
    let mut requests = [(); 1_000].map(|()| {
        Box::pin(request_scope(async {
            mine(&cache);
            std::future::pending::<()>().await;
        }))
    });
    for request in &mut requests {
        assert!(request.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    }
    for n in 0..600 {
        square(&cache, n);
        forget(&cache, n);
    }
    assert_eq!(
        [allocations(async { square(&cache, 1) }), allocations(async { forget(&cache, 1) })],
        [1, 0]
    );
}

#[test]
fn a_recursion_takes_memory_in_proportion_to_its_calls() {
    let heap_of = |call: fn(&CacheService) -> u64| {
        let cache = CacheService::default();
        allocation_counter::measure(|| _ = call(&cache)).bytes_max
    };
    let (of_paths, of_chain) =
        (heap_of(|cache| paths(cache, 299, 299)), heap_of(|cache| chain(cache, 1_000)));
    // All of the chain's loads are under way at once.
    assert!(of_paths < 90_000 * 600 && of_chain < 1_000 * 3_000, "{of_paths} and {of_chain}");
}

#[tokio::test(start_paused = true)]
async fn a_chain_that_grows_for_ever_stays_within_the_limit() {
    #[cacheable("link:{n}", cache = cache, skip(cache, reads_the_last))]
    fn link(cache: &CacheService, n: u64, reads_the_last: bool) {
        if reads_the_last {
            link(cache, n - 1, false);
        }
    }
    // Then no janitor frees anything on another thread, where it would not be counted.
    let _simulation = cachekit::__private::Simulation::begin(1);
    let cache = CacheService::builder().max_bytes(1 << 20).build().await.unwrap();
    let heap = allocation_counter::measure(|| (1..40_000).for_each(|n| link(&cache, n, true)));
    assert!(heap.bytes_max < 2 << 20, "{heap:?}");
}
