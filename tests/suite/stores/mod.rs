mod conformance;
#[cfg(feature = "servers")]
mod disk;
mod etcd;
mod layered;
mod memcached;
mod mongodb;
mod postgres;
mod redis;
mod urls;

use cachekit::{CacheService, ErrorKind};

use crate::support::{eventually, secs};

/// Checks why connecting fails, and that the message shows no password.
async fn assert_refused(url: &str, kind: ErrorKind, cause: &str) {
    let tolerant = kind != ErrorKind::Unavailable;
    let error =
        CacheService::builder().url(url).start_without_store(tolerant).build().await.unwrap_err();
    let text = format!("{error} {error:?}");
    assert!(
        error.kind() == kind && text.contains(cause) && !text.contains("hunter2"),
        "{url}: {text}"
    );
}

async fn assert_works(url: &str) {
    let cache = crate::support::service_on(url).await;
    cache.set("key", url.to_owned(), secs(60)).await.unwrap();
    assert_eq!(cache.get::<String>("key").await.unwrap().as_deref(), Some(url));
}

async fn tiered(url: &str) -> CacheService {
    CacheService::builder()
        .url(url)
        .local_tier(true)
        .local_ttl(secs(3600))
        .store_timeout(secs(20))
        .build()
        .await
        .unwrap()
}

/// The copy has no expiry within the test, so only the backplane can remove it.
async fn assert_tier_follows(reader: &CacheService, writer: &CacheService) {
    reader.delete("key").await.unwrap();
    eventually("a copy is kept", async || {
        reader.wrap_value("key", None, || async { 1 }).await == 1
            && reader.stats().local_entries > 0
    })
    .await;
    writer.delete("key").await.unwrap();
    eventually("the copy goes", async || reader.get::<u8>("key").await.unwrap().is_none()).await;
}

/// The service outlives a restart of its server, and an eviction made meanwhile lands.
async fn assert_recovers(server: &mut cachekit_tests::server::Server) {
    let cache = CacheService::connect(&server.url).await.unwrap();
    eventually("it is stored", async || cache.set("key", 1, None).await.is_ok()).await;
    server.kill();
    assert_eq!(cache.delete("key").await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(cache.wrap_value("key", None, || async { 2 }).await, 2);
    server.restart();
    eventually("the eviction lands", async || cache.stats().pending_evictions == 0).await;
    eventually("the store answers", async || {
        cache.get::<u8>("key").await.is_ok_and(|value| value.is_none())
    })
    .await;
}
