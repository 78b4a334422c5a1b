//! A hit allocates nothing besides the value's clone. This program counts allocations.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use cachekit::{CacheService, cacheable};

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
            "a hit never waits"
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
