use cachekit::testing::{ManualClock, check_store};
use cachekit::{CacheService, ErrorKind};
use cachekit_tests::server;

use super::{assert_recovers, assert_refused, assert_tier_follows, tiered};
use crate::support::{secs, service_on};

server_tests! {
    async fn collections_are_apart_and_change_streams_carry_evictions_on_mongodb() {
        let server = server::mongodb_with(&["--slowms", "0"]);
        let url = format!("{}?collection=pages", server.url);
        let (reader, writer) = (tiered(&url).await, service_on(&url).await);
        assert_tier_follows(&reader, &writer).await;
        writer.set("key", 1, None).await.unwrap();
        assert!(!service_on(&server.url).await.has("key").await.unwrap());
        assert!(
            server
                .log()
                .lines()
                .any(|line| line.contains("cache.pages") && line.contains("expireAfterSeconds")),
            "no TTL index"
        );
        assert_refused(&url.replace("://", "://user:hunter2@"), ErrorKind::Auth, "").await;
    }

    async fn a_standalone_server_bounds_the_tier_by_its_ttl_on_mongodb() {
        let (server, clock) = (server::mongodb_standalone(), ManualClock::new());
        check_store(cachekit::store::open(&server.url).await.unwrap()).await.unwrap();
        let reader = CacheService::builder()
            .url(&server.url)
            .local_tier(true)
            .store_timeout(secs(20))
            .clock(clock.clone())
            .build()
            .await
            .unwrap();
        reader.wrap_value("key", None, || async { 1 }).await;
        service_on(&server.url).await.delete("key").await.unwrap();
        assert_eq!(reader.get("key").await.unwrap(), Some(1));
        clock.advance(secs(30));
        assert_eq!(
            (reader.get::<u8>("key").await.unwrap(), reader.stats().store_errors),
            (None, 0)
        );
    }

    async fn a_restart_is_outlived_on_mongodb() {
        assert_recovers(&mut server::mongodb_standalone()).await;
    }
}
