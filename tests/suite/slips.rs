//! Set-ups that are a little wrong, and the options that say what was meant.

use std::collections::HashMap;

use cachekit::{
    CacheService, MokaStore, Options, cache_put, cacheable, cacheable_many, do_not_store,
    in_transaction, request_scope, untracked,
};

use crate::support::{Logs, Source, node};

#[cacheable("tips")]
async fn tips(source: &Source) -> u64 {
    source.load().await.unwrap_or_else(|_| {
        do_not_store();
        0
    })
}

#[cacheable("home", ttl = "1h")]
async fn home(source: &Source) -> u64 {
    tips(source).await
}

scenarios! {
    async fn a_fallback_is_stored_at_no_level(d) {
        let loose = || d.a.scope(d.a.wrap_value("loose", None, || untracked(tips(&d.source))));
        d.source.set_down(true);
        assert_eq!([d.a.scope(home(&d.source)).await, loose().await], [0, 0]);
        assert_eq!(d.b.keys("*").await.unwrap(), [""; 0]);

        d.source.set_down(false);
        assert_eq!([d.b.scope(home(&d.source)).await, loose().await], [1, 1]);
        assert_eq!(d.b.keys("*").await.unwrap(), ["home", "loose", "tips"]);
    }

    async fn do_not_store_holds_for_a_put_a_batch_and_a_refresh(d) {
        #[cache_put("tips")]
        async fn partly_saved() -> u64 {
            do_not_store();
            9
        }
        #[cacheable_many("tip:{ids}")]
        async fn partial(ids: &[u64]) -> HashMap<u64, u64> {
            do_not_store();
            [(ids[0], 1)].into()
        }
        d.a.scope(async {
            do_not_store();
            assert_eq!(tips(&d.source).await, 1);
            d.source.set_down(true);
            assert_eq!([cachekit::refresh(tips(&d.source)).await, tips(&d.source).await], [0, 1]);
            assert_eq!((partly_saved().await, partial(&[1, 2]).await), (9, [(1, 1)].into()));
        })
        .await;
        assert_eq!(d.a.keys("*").await.unwrap(), [""; 0]);
    }

    async fn a_pool_and_a_transaction_share_only_what_is_committed(d) {
        struct Transaction(u64);
        trait Executor {
            fn row(&self) -> u64;
        }
        impl Executor for &Source {
            fn row(&self) -> u64 { 1 }
        }
        impl Executor for &mut Transaction {
            fn row(&self) -> u64 { self.0 }
        }
        #[cacheable("row:{id}", ignore_generics)]
        async fn shared(db: impl Executor, id: u64) -> u64 {
            db.row()
        }
        #[cacheable("thrashed:{id}")]
        async fn apart(db: impl Executor, id: u64) -> u64 {
            db.row()
        }

        let logs = Logs::capture();
        let warnings = || logs.count(&["WARN", "thrashed:{id}", "ignore_generics", "in_transaction"]);
        d.a.scope(async {
            assert_eq!(in_transaction(shared(&mut Transaction(2), 1)).await, 2);
            assert_eq!([shared(&d.source, 1).await, shared(&mut Transaction(3), 1).await], [1, 1]);
            assert_eq!([apart(&d.source, 1).await, apart(&mut Transaction(1), 2).await], [1, 1]);
            assert_eq!(warnings(), 0);
            assert_eq!([apart(&mut Transaction(1), 1).await, apart(&d.source, 1).await], [1, 1]);
        })
        .await;
        assert_eq!(warnings(), 1);
    }
}

scoped_tests! {
    async fn without_a_template_the_key_is_the_path_and_what_is_not_skipped() {
        #[cacheable(skip(source, attempt))]
        async fn find(source: &Source, id: u64, attempt: u8, name: &str) -> u64 {
            source.load().await.unwrap() + u64::from(attempt)
        }
        #[cacheable(skip(source), cron = "@daily")]
        async fn daily(source: &Source) -> u64 {
            source.load().await.unwrap()
        }
        let source = Source::default();
        assert_eq!([find(&source, 7, 1, "a").await, find(&source, 7, 2, "a").await], [2, 2]);
        assert_eq!([daily(&source).await, daily(&source).await], [1, 1]);
        let keys = CacheService::global().keys("*").await.unwrap();
        assert!(keys[0].ends_with("::daily") && keys[1].ends_with("::find:7:a"), "{keys:?}");
    }

    async fn a_value_kept_for_the_request_is_a_dependency_of_each_reader() {
        #[cacheable("settings")]
        async fn settings(source: &Source) -> u64 {
            source.load().await.unwrap()
        }
        #[cacheable("settings:once", request)]
        async fn once(source: &Source) -> u64 {
            settings(source).await
        }
        let (cache, source, cell) = (CacheService::global(), Source::default(), tokio::sync::OnceCell::new());
        let in_cell = async || *cell.get_or_init(|| settings(&source)).await;
        request_scope(async {
            for reader in ["first", "second"] {
                cache.wrap_value(format!("cell:{reader}"), None, in_cell).await;
                cache.wrap_value(format!("request:{reader}"), None, || once(&source)).await;
            }
        })
        .await;
        cache.delete("settings").await.unwrap();
        assert_eq!(cache.keys("*").await.unwrap(), ["cell:second"]);
    }
}

#[tokio::test]
async fn two_names_for_one_set_of_keys_are_warned_of() {
    #[cacheable("account:{id}", cache = "github")]
    async fn on_github(id: u8) -> u8 {
        1
    }
    #[cacheable("account:<0>", cache = "gitlab")]
    async fn on_gitlab(number: u8) -> u8 {
        2
    }
    #[cacheable("account:{id}")]
    async fn our_own(id: u8) -> u8 {
        3
    }
    #[cacheable("account:{id}", cache = "mirror", as_written)]
    async fn mirrored(id: u8) -> u8 {
        4
    }
    let (logs, store) = (Logs::capture(), MokaStore::new());
    let warnings = |other| logs.count(&["WARN", "on_github` with `cache = \"github\"`", other]);
    let install = async |name, namespace| {
        let service = node(store.clone()).namespace(namespace).build().await.unwrap();
        service.install_as(name);
        service
    };
    let _apart = [install("github", "github").await, install("gitlab", "gitlab").await];
    assert_eq!([on_github(1).await, on_gitlab(1).await, on_github(1).await], [1, 2, 1]);
    assert_eq!(logs.count(&["WARN"]), 0);

    let _together = install("gitlab", "github").await;
    assert_eq!([on_gitlab(1).await, on_gitlab(1).await], [1, 1]);
    assert_eq!(warnings("on_gitlab` with `cache = \"gitlab\"`"), 1);

    let scope = CacheService::default();
    assert_eq!(scope.scope(async { [mirrored(1).await, our_own(1).await] }).await, [4, 4]);
    assert_eq!([warnings("our_own` on the global service"), logs.count(&["mirrored"])], [1, 0]);
}

#[tokio::test]
async fn an_outer_value_without_a_ttl_can_inherit_one() {
    let clock = cachekit::testing::ManualClock::new();
    let cache = CacheService::builder().clock(clock.clone()).build().await.unwrap();
    let read = async |outer: &str, options: Options, value: u8| {
        let inner = || cache.wrap_value("inner", crate::support::secs(60), || async { value });
        cache.wrap_value(outer, options, inner).await
    };
    for (value, expected) in [(1, [1, 1]), (2, [1, 2])] {
        let inheriting = Options::new().inherit_ttl();
        let both =
            [read("plain", Options::new(), value).await, read("heir", inheriting, value).await];
        assert_eq!(both, expected);
        clock.advance(crate::support::secs(61));
    }
}
