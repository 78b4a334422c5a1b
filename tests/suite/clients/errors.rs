//! `error_ttl`.

use std::time::Duration;

use cachekit::testing::{Fault, FaultyStore};
use cachekit::{MokaStore, Options, cacheable, refresh, request_scope};

use super::{Refused, crowd};
use crate::support::{Deployment, Source, eventually, node, secs};

async fn ask(source: &Source) -> Result<u64, Refused> {
    source.load().await.map_err(|_| Refused(30))
}

#[cacheable("rate", ttl = 60, tags = ["rates"], error_ttl = |error| error.0)]
async fn rate(source: Source) -> Result<u64, Refused> {
    cachekit::depends_on(["plan"]);
    ask(&source).await
}

#[cacheable("quote", ttl = 60, error_ttl = pause)]
async fn quote(source: Source, pause: Duration) -> Result<u64, Refused> {
    ask(&source).await
}

#[cacheable("lasting", ttl = 60, stale_if_error = "1h", error_ttl = "30s", stale_when = |_| is_passing)]
async fn lasting(source: Source, is_passing: bool) -> Result<u64, Refused> {
    ask(&source).await
}

fn failing(d: &Deployment) -> Source {
    d.source.set_down(true);
    d.source()
}

scenarios! {
    async fn two_hundred_callers_send_one_request(d) {
        failing(&d).hold(1);
        let callers = crowd(&[&d.a], 200, || rate(d.source()));
        d.misses_reach(200).await;
        d.source.release();
        assert_eq!((callers.join_all().await, d.source.loads()), (vec![Err(Refused(30)); 200], 1));

        d.source.set_down(false);
        d.advance(29);
        assert_eq!((d.a.scope(rate(d.source())).await, d.source.loads()), (Err(Refused(30)), 1));
        d.advance(2);
        assert_eq!(d.a.scope(rate(d.source())).await, Ok(1));
    }

    async fn each_node_learns_of_the_error_for_itself(d) {
        failing(&d).hold(1);
        let callers = crowd(&[&d.a, &d.b], 100, || rate(d.source()));
        d.misses_reach(200).await;
        d.source.release();
        assert_eq!(callers.join_all().await, vec![Err(Refused(30)); 200]);
        assert_eq!((d.source.loads(), d.a.has("rate").await.unwrap()), (d.nodes(), false));
    }

    async fn zero_is_for_the_waiters_only(d) {
        failing(&d).hold(1);
        let callers = crowd(&[&d.a], 50, || quote(d.source(), Duration::ZERO));
        d.misses_reach(50).await;
        d.source.release();
        assert_eq!((callers.join_all().await, d.source.loads()), (vec![Err(Refused(30)); 50], 1));
        d.a.scope(quote(d.source(), Duration::ZERO)).await.unwrap_err();
        d.source.set_down(false);
        assert_eq!(d.a.scope(quote(d.source(), Duration::ZERO)).await, Ok(1));
    }

    async fn forty_calls_under_stale_if_error_send_one_request(d) {
        let call = || d.a.scope(lasting(d.source(), true));
        call().await.unwrap();
        d.advance(61);
        failing(&d).write();
        for _ in 0..40 {
            assert_eq!(call().await, Ok(1));
        }
        assert_eq!(d.source.loads(), 2);

        d.b.delete("lasting").await.unwrap();
        assert_eq!((call().await, call().await, d.source.loads()), (Err(Refused(30)), Err(Refused(30)), 3));
    }

    async fn an_error_that_is_not_passing_is_remembered_in_place_of_the_old_value(d) {
        let call = || d.a.scope(lasting(d.source(), false));
        call().await.unwrap();
        d.advance(61);
        failing(&d);
        assert_eq!((call().await, call().await, d.source.loads()), (Err(Refused(30)), Err(Refused(30)), 2));
    }

    async fn every_kind_of_eviction_on_any_node_ends_it(d) {
        let source = failing(&d);
        for (loads, kind) in (1..).zip(["key", "tag", "dependency", "prefix", "clear", "none"]) {
            for _ in 0..3 {
                d.a.scope(rate(d.source())).await.unwrap_err();
            }
            assert_eq!(source.loads(), loads, "before an eviction by {kind}");
            match kind {
                "key" => d.b.delete("rate").await,
                "tag" => d.b.invalidate_tags(["rates"]).await,
                "dependency" => d.b.delete("plan").await,
                "prefix" => d.b.delete_prefix("ra").await,
                "clear" => d.b.clear().await,
                _ => d.b.set("rate", 7_u64, Options::new().tags(["rates"])).await,
            }
            .unwrap();
            d.settle().await;
        }
        assert_eq!(d.a.scope(rate(d.source())).await, Ok(7));
    }

    async fn a_caller_that_comes_after_an_eviction_does_not_get_the_older_error(d) {
        for name in ["rate", "plan"] {
            let before = failing(&d).loads();
            d.source.hold(1);
            let leader = crowd(&[&d.a], 1, || rate(d.source()));
            d.source.loads_reach(before + 1).await;
            d.source.set_down(false);
            d.b.delete(name).await.unwrap();
            let calls = || d.count(|stats| stats.misses + stats.hits);
            let before = calls();
            let later = crowd(&[&d.a], 5, || rate(d.source()));
            eventually("they have looked", async || calls() == before + 5).await;
            d.source.release();
            assert_eq!(leader.join_all().await, [Err(Refused(30))]);
            assert_eq!(later.join_all().await, vec![Ok(1); 5], "{name}");
            d.a.delete("rate").await.unwrap();
        }
    }

    async fn a_refresh_passes_over_it_and_its_value_ends_it(d) {
        let call = || d.a.scope(quote(d.source(), secs(600)));
        failing(&d);
        call().await.unwrap_err();
        d.source.set_down(false);
        assert_eq!(refresh(call()).await, Ok(1));
        d.advance(61);
        assert_eq!(call().await, Ok(1));
    }

    async fn what_is_built_from_a_remembered_error_goes_with_its_dependencies(d) {
        #[cacheable("banner")]
        async fn banner(source: Source) -> u64 {
            rate(source).await.unwrap_or(0)
        }
        d.a.scope(rate(failing(&d))).await.unwrap_err();
        d.source.set_down(false);
        assert_eq!(d.a.scope(banner(d.source())).await, 0);
        d.b.delete("plan").await.unwrap();
        d.settle().await;
        assert_eq!(d.a.scope(banner(d.source())).await, 1);
    }

    async fn a_local_error_spares_the_source_inside_a_load_for_the_store(d) {
        #[cacheable("token", local, error_ttl = 30)]
        async fn token(source: Source) -> Result<u64, Refused> {
            ask(&source).await
        }
        #[cacheable("page:{id}")]
        async fn page(source: Source, id: u64) -> Result<u64, Refused> {
            token(source).await
        }
        for id in 0..10 {
            d.a.scope(page(failing(&d), id)).await.unwrap_err();
        }
        assert_eq!(d.source.loads(), 1);
    }

    async fn a_function_with_another_error_or_none_does_not_get_it(d) {
        #[cacheable("quote", error_ttl = 30)]
        async fn other(source: Source) -> Result<u64, String> {
            ask(&source).await.map_err(|_| "down".into())
        }
        let source = failing(&d);
        d.a.scope(quote(d.source(), secs(30))).await.unwrap_err();
        d.a.wrap("quote", None, || ask(&source)).await.unwrap_err();
        assert_eq!((d.a.scope(other(d.source())).await, source.loads()), (Err("down".into()), 3));
    }

    async fn the_wrap_methods_take_it_too(d) {
        let (source, options) = (failing(&d), Options::new().error_ttl(secs(30)).ttl(secs(60)));
        for _ in 0..3 {
            let owned = d.source();
            d.a.wrap("a", options.clone(), || ask(&source)).await.unwrap_err();
            d.a.group("b").wrap_local("b", options.clone(), || ask(&source)).await.unwrap_err();
            d.a.wrap_owned("c", options.clone(), || async move { ask(&owned).await }).await.unwrap_err();
        }
        assert_eq!(source.loads(), 3);
        for _ in 0..2 {
            let in_request = d.a.wrap("d", options.clone().request(), || ask(&source));
            request_scope(in_request).await.unwrap_err();
        }
        assert_eq!(source.loads(), 5);
    }

    async fn a_failed_refresh_in_the_background_is_not_tried_again_meanwhile(d) {
        #[cacheable("early", ttl = 600, refresh_after = 10, background, error_ttl = 100)]
        async fn early(source: Source) -> Result<u64, Refused> {
            ask(&source).await
        }
        d.a.scope(early(d.source())).await.unwrap();
        for _ in 0..4 {
            d.advance(20);
            assert_eq!(d.a.scope(early(failing(&d))).await, Ok(1));
            eventually("it fails", async || d.a.stats().load_failures == 1).await;
        }
        assert_eq!(d.source.loads(), 2);
    }

    async fn a_panic_in_its_closure_costs_that_call(d) {
        #[cacheable("panicky", error_ttl = |_| if panics { panic!("meant") } else { 30 })]
        async fn panicky(source: Source, panics: bool) -> Result<u64, Refused> {
            ask(&source).await
        }
        let call = |panics| crowd(&[&d.a], 1, || panicky(failing(&d), panics));
        assert!(call(true).join_next().await.unwrap().unwrap_err().is_panic());
        assert_eq!(call(false).join_all().await, [Err(Refused(30))]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_cannot_ask_its_store_serves_no_remembered_error() {
    let (store, source) = (FaultyStore::new(MokaStore::new()), Source::default());
    let cache = node(store.clone()).build().await.unwrap();
    source.set_down(true);
    cache.scope(rate(source.clone())).await.unwrap_err();
    source.set_down(false);
    store.inject(Fault::Error);
    assert_eq!(cache.scope(rate(source)).await, Ok(1));
}

/// Its store goes by the paused clock, so the key's record could expire under it.
#[tokio::test(start_paused = true)]
async fn it_outlasts_the_lease_of_its_load() {
    let cache = node(cachekit_tests::simulation::healthy_store()).build().await.unwrap();
    let source = Source::default();
    source.set_down(true);
    for _ in 0..3 {
        cache.scope(rate(source.clone())).await.unwrap_err();
        cache.scope(lasting(source.clone(), false)).await.unwrap_err();
        tokio::time::sleep(secs(10)).await;
    }
    assert_eq!(source.loads(), 2);
}
