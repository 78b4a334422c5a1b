//! `inherit_ttl`: an entry expires no later than those that it was built from.

use std::collections::HashMap;

use cachekit::{Options, cache_put, cacheable, cacheable_many, untracked};

use crate::support::{Deployment, Source, secs};

#[cacheable("rate", ttl = 20)]
async fn rate(source: &Source) -> u64 {
    source.load().await.unwrap()
}

#[cacheable("price", inherit_ttl)]
async fn price(source: &Source) -> u64 {
    rate(source).await
}

#[cacheable("basket", inherit_ttl, ttl = "1h")]
async fn basket(source: &Source) -> u64 {
    price(source).await
}

async fn ttl_of(d: &Deployment, key: &str) -> Option<u64> {
    d.a.inspect(key).await.unwrap().unwrap().ttl.map(|ttl| ttl.as_secs())
}

scenarios! {
    async fn it_ends_with_the_entry_that_it_loaded_at_any_depth(d) {
        assert_eq!(d.a.scope(basket(&d.source)).await, 1);
        d.source.write();
        d.advance(19);
        assert_eq!(d.a.scope(basket(&d.source)).await, 1);
        d.advance(1);
        assert_eq!(d.a.scope(basket(&d.source)).await, 2);
    }

    async fn it_gets_what_is_left_of_a_hit(d) {
        #[cacheable_many("prices:{ids}", inherit_ttl)]
        async fn prices(source: &Source, ids: &[u64]) -> HashMap<u64, u64> {
            HashMap::from([(ids[0], rate(source).await)])
        }
        #[cache_put("quote", inherit_ttl)]
        async fn quote(source: &Source) -> u64 {
            rate(source).await
        }
        #[cacheable("shown", inherit_ttl, local, ttl = 30)]
        async fn shown(source: &Source) -> u64 {
            rate(source).await
        }
        let Deployment { a, source, .. } = &d;
        a.scope(rate(source)).await;
        d.advance(5);
        a.scope(async { (price(source).await, prices(source, &[1]).await, quote(source).await, shown(source).await) }).await;
        a.wrap_value("direct", Options::new().inherit_ttl(), async || a.get::<u64>("rate").await.unwrap()).await;
        for key in ["price", "prices:1", "quote", "direct"] {
            assert_eq!(ttl_of(&d, key).await, Some(15), "{key}");
        }
        source.write();
        d.advance(15);
        assert_eq!(a.scope(shown(source)).await, 2);
    }

    async fn a_waiter_gets_the_expiry_of_the_load_that_it_shared(d) {
        d.source.hold(1);
        let release = async {
            d.misses_reach(3).await;
            d.source.release();
        };
        d.a.scope(async { tokio::join!(rate(&d.source), price(&d.source), release) }).await;
        assert_eq!((ttl_of(&d, "price").await, d.source.loads()), (Some(20), 1));
    }

    async fn a_call_that_stores_nothing_passes_on_what_it_read(d) {
        #[cacheable("unstored", store_if = |_| false)]
        async fn unstored(source: &Source) -> u64 {
            rate(source).await
        }
        d.a.scope(d.a.wrap_value("outer", Options::new().inherit_ttl(), || unstored(&d.source))).await;
        assert_eq!(ttl_of(&d, "outer").await, Some(20));
    }

    async fn a_value_whose_ttl_is_zero_leaves_it_no_time(d) {
        #[cacheable("spent", ttl = |_| secs(0))]
        async fn spent() -> u64 {
            1
        }
        d.a.scope(d.a.wrap_value("inherits", Options::new().inherit_ttl(), spent)).await;
        d.a.scope(d.a.wrap_value("without", None, spent)).await;
        assert_eq!(d.a.keys("*").await.unwrap(), ["without"]);
    }

    async fn its_own_ttl_still_counts_and_an_untracked_call_does_not(d) {
        let options = Options::new().inherit_ttl();
        d.a.scope(d.a.wrap_value("short", options.clone().ttl(secs(3)), || rate(&d.source))).await;
        d.a.scope(d.a.wrap_value("apart", options, || untracked(rate(&d.source)))).await;
        d.a.scope(d.a.wrap_value("without", None, || rate(&d.source))).await;
        let ttls = [ttl_of(&d, "short").await, ttl_of(&d, "apart").await, ttl_of(&d, "without").await];
        assert_eq!(ttls, [Some(3), None, None]);
    }

    async fn it_is_not_stored_if_that_time_passes_during_its_body(d) {
        let load = async || (rate(&d.source).await, d.advance(20)).0;
        assert_eq!(d.a.scope(d.a.wrap_value("late", Options::new().inherit_ttl(), load)).await, 1);
        assert!(!d.a.has("late").await.unwrap());
    }
}
