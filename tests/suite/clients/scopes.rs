//! `ignore_scopes`, and `local` values that are a `Result` themselves.

use std::collections::HashMap;

use cachekit::{Options, bypass, cacheable, cacheable_many, deferred, in_transaction, refresh};

use super::Pool;
use crate::support::{Logs, Source};

#[cacheable("token", ttl = 600, ignore_scopes)]
async fn token(source: &Source) -> u64 {
    source.load().await.unwrap()
}

#[cacheable("pool", local, ignore_scopes)]
async fn pool(source: &Source) -> Pool {
    Pool(source.load().await.unwrap())
}

scenarios! {
    async fn a_refresh_of_a_hundred_entries_takes_no_new_token(d) {
        let rows = Source::default();
        for id in (0..100).chain(0..100) {
            let load = || async { token(&d.source).await + rows.load().await.unwrap() };
            d.a.scope(refresh(d.a.wrap_value(format!("row:{id}"), None, load))).await;
        }
        assert_eq!((d.source.loads(), rows.loads()), (1, 200));
    }

    async fn transactions_and_bypass_share_one_pool(d) {
        for _ in 0..3 {
            d.a.scope(deferred(async { _ = pool(&d.source).await })).await;
            d.a.scope(in_transaction(pool(&d.source))).await;
            d.a.scope(bypass(pool(&d.source))).await;
        }
        assert_eq!(d.source.loads(), 1);
    }

    async fn evictions_and_the_switch_still_count(d) {
        let call = || d.a.scope(bypass(token(&d.source)));
        call().await;
        d.source.write();
        d.a.delete("token").await.unwrap();
        assert_eq!(call().await, 2);
        d.source.write();
        d.a.set_enabled(false);
        assert_eq!(call().await, 3);
    }

    async fn a_set_with_it_is_not_held_back(d) {
        in_transaction(d.a.set("session", 1, Options::new().ignore_scopes())).await.unwrap();
        assert_eq!(d.b.get("session").await.unwrap(), Some(1));
    }

    async fn wrap_local_needs_no_serde_and_follows_evictions(d) {
        let call = || d.a.wrap_local("pool", None, || async { d.source.load().await.map(Pool) });
        assert_eq!((call().await, call().await, d.source.loads()), (Ok(Pool(1)), Ok(Pool(1)), 1));
        d.source.write();
        d.b.delete("pool").await.unwrap();
        d.a_hears_b().await;
        assert_eq!(call().await, Ok(Pool(2)));
    }

    async fn a_result_inside_a_result_is_cached_as_without_local(d) {
        #[cacheable("local:{id}", local)]
        async fn local(source: &Source, id: u8) -> Result<Result<u8, u8>, ()> {
            source.load().await.map(|_| if id == 1 { Ok(1) } else { Err(id) }).map_err(drop)
        }
        #[cacheable("shared:{id}")]
        async fn shared(source: &Source, id: u8) -> Result<Result<u8, u8>, ()> {
            source.load().await.map(|_| if id == 1 { Ok(1) } else { Err(id) }).map_err(drop)
        }
        #[cacheable_many("many:{ids}", local)]
        async fn many(source: &Source, ids: &[u8]) -> HashMap<u8, Result<u8, u8>> {
            source.load().await.unwrap();
            ids.iter().map(|&id| (id, if id == 1 { Ok(1) } else { Err(id) })).collect()
        }
        for (id, loads) in [(1, 3), (1, 3), (2, 6), (2, 9)] {
            let value = d.a.scope(local(&d.source, id)).await.unwrap();
            assert_eq!(d.a.scope(shared(&d.source, id)).await, Ok(value));
            assert_eq!(d.a.scope(many(&d.source, &[id])).await[&id], value);
            assert_eq!(d.source.loads(), loads);
        }
    }
}

scoped_tests! {
    async fn one_behind_a_type_parameter_is_not_cached_and_says_so() {
        #[cacheable("any", local)]
        async fn any<T: Clone + Send + Sync + 'static>(value: T) -> T {
            value
        }
        let logs = Logs::capture();
        assert_eq!([any(Err::<u8, u8>(1)).await, any(Ok(2)).await], [Err(1), Ok(2)]);
        assert_eq!(logs.count(&["WARN", "behind a type parameter"]), 1);
    }
}

#[tokio::test]
async fn verify_takes_no_new_token() {
    let cache = cachekit::CacheService::builder().verify(1.0).build().await.unwrap();
    let source = Source::default();
    for _ in 0..3 {
        cache.scope(token(&source)).await;
    }
    assert_eq!(source.loads(), 1);
}
