//! The options of `#[cacheable]` apart from freshness.

use std::sync::Arc;
use std::time::Duration;

use cachekit::{CacheService, cache_evict, cacheable};

use super::{keys, loads};
use crate::support::{Deployment, Down, Source, hear, secs};

async fn ttl(d: &Deployment, key: &str) -> Option<Option<u64>> {
    Some(d.b.inspect(key).await.unwrap()?.ttl.map(|ttl| ttl.as_secs()))
}

macro_rules! with_options {
    ($($name:ident($($options:tt)*);)*) => {$(
        #[cacheable(key = stringify!($name), skip(value), $($options)*)]
        async fn $name(value: Option<u64>) -> Result<Option<u64>, Down> {
            Ok(value)
        }
    )*};
}

const MINUTE: Duration = secs(60);

with_options! {
    seconds(ttl = 60);
    text(ttl = "1h30m");
    never(ttl = never);
    unset();
    constant(ttl = MINUTE * 2);
    whole(ttl = 3 * 4);
    computed(ttl = |value| value.unwrap_or(0));
    huge(ttl = Duration::MAX, jitter = 0.5, stale_if_error = Duration::MAX);
    brief_none(ttl = 60, none_ttl = 5);
    no_none(cache_none = false);
    local_no_none(local, cache_none = false);
}

scenarios! {
    async fn each_form_of_ttl_applies(d) {
        d.a.set_default_ttl(Some(secs(7)));
        assert!(
            d.a.scope(async {
                [
                    seconds(None).await,
                    text(None).await,
                    never(None).await,
                    unset(None).await,
                    constant(None).await,
                    whole(None).await,
                ]
            })
            .await
            .iter()
            .all(Result::is_ok)
        );
        let expected = [
            ("seconds", Some(60)),
            ("text", Some(5400)),
            ("never", None),
            ("unset", Some(7)),
            ("constant", Some(120)),
            ("whole", Some(12)),
        ];
        for (key, left) in expected {
            assert_eq!(ttl(&d, key).await, Some(left), "{key}");
        }
    }

    async fn an_entry_hits_at_59_seconds_and_misses_at_61(d) {
        assert_eq!(d.a.scope(seconds(Some(1))).await, Ok(Some(1)));
        d.advance(59);
        assert_eq!(d.b.scope(seconds(Some(2))).await, Ok(Some(1)));
        d.advance(2);
        assert_eq!(d.b.scope(seconds(Some(3))).await, Ok(Some(3)));
    }

    async fn a_computed_ttl_of_zero_stores_nothing(d) {
        assert_eq!(d.a.scope(computed(Some(0))).await, Ok(Some(0)));
        assert_eq!(ttl(&d, "computed").await, None);
        assert_eq!(d.a.scope(computed(Some(9))).await, Ok(Some(9)));
        assert_eq!(ttl(&d, "computed").await, Some(Some(9)));
    }

    async fn a_huge_ttl_is_clamped(d) {
        assert_eq!(d.a.scope(huge(Some(1))).await, Ok(Some(1)));
        let years = ttl(&d, "huge").await.unwrap().unwrap() / (365 * 86_400);
        assert!((5..=10).contains(&years), "{years} years");
    }

    async fn none_is_cached_unless_told_otherwise(d) {
        assert!(
            d.a.scope(async {
                [brief_none(None).await, no_none(None).await, local_no_none(None).await]
            })
            .await
            .iter()
            .all(Result::is_ok)
        );
        assert_eq!([ttl(&d, "brief_none").await, ttl(&d, "no_none").await], [Some(Some(5)), None]);
        assert_eq!(d.b.scope(brief_none(Some(1))).await, Ok(None));
        assert_eq!(d.a.scope(local_no_none(Some(1))).await, Ok(Some(1)));
        assert_eq!(d.a.scope(local_no_none(Some(2))).await, Ok(Some(1)));
    }

    async fn another_version_is_a_miss_under_the_same_key(d) {
        #[cacheable("row", version = 1)]
        async fn old(source: Source) -> Result<u64, Down> {
            source.load().await
        }
        #[cacheable("row", version = 2)]
        async fn new(source: Source) -> Result<u64, Down> {
            source.load().await
        }
        assert_eq!(d.a.scope(old(d.source())).await, Ok(1));
        d.source.write();
        assert_eq!(
            [d.b.scope(new(d.source())).await, d.b.scope(new(d.source())).await],
            [Ok(2), Ok(2)]
        );
        assert_eq!((d.source.loads(), d.a.keys("*").await.unwrap()), (2, vec!["row".to_owned()]));
    }

    async fn a_local_entry_needs_no_serde_and_hears_evictions(d) {
        struct Pool(u64);
        #[cacheable("pool", local)]
        async fn pool(source: Source) -> Result<Arc<Pool>, Down> {
            Ok(Arc::new(Pool(source.load().await?)))
        }
        let first = d.a.scope(pool(d.source())).await.unwrap();
        assert!(Arc::ptr_eq(&first, &d.a.scope(pool(d.source())).await.unwrap()));
        d.source.write();
        d.b.delete("pool").await.unwrap();
        hear(&d.a, &d.b).await;
        assert_eq!(d.a.scope(pool(d.source())).await.unwrap().0, 2);
    }

    async fn a_disabled_service_runs_every_body_and_still_evicts(d) {
        d.a.set("seconds", Some(1), None).await.unwrap();
        d.a.set("other", 1, None).await.unwrap();
        d.a.set_enabled(false);
        assert_eq!(
            [d.a.scope(seconds(Some(2))).await, d.a.scope(seconds(Some(3))).await],
            [Ok(Some(2)), Ok(Some(3))]
        );
        d.a.delete("seconds").await.unwrap();
        d.a.set("other", 2, None).await.unwrap();
        d.a.set_enabled(true);
        assert_eq!(d.a.keys("*").await.unwrap(), [""; 0]);
    }
}

scoped_tests! {
    async fn when_false_neither_reads_nor_stores() {
        #[cacheable("row", when = !fresh, skip(fresh, value))]
        async fn row(value: u8, fresh: bool) -> u8 {
            value
        }
        assert_eq!(
            [row(1, true).await, row(2, false).await, row(3, true).await, row(4, false).await],
            [1, 2, 3, 2]
        );
    }

    async fn store_if_sees_the_value_and_the_arguments() {
        #[cacheable("words:{text}", store_if = |words| words.len() >= least.len(), skip(least))]
        async fn words(text: String, least: Vec<u8>) -> Result<Vec<String>, Down> {
            assert!(!least.is_empty());
            Ok(text.split('-').map(str::to_owned).collect())
        }
        assert_eq!(words("a".into(), vec![0, 0]).await.unwrap(), ["a"]);
        assert_eq!(words("a-b".into(), vec![0, 0]).await.unwrap(), ["a", "b"]);
        assert_eq!(keys().await, ["words:a-b"]);
    }

    async fn a_key_may_be_an_expression() {
        #[cacheable(key = format!("user:{}", email.to_lowercase()))]
        async fn find(email: &str) -> String {
            email.to_owned()
        }
        #[cache_evict(key = format!("user:{}", email.to_lowercase()))]
        async fn forget(email: String) {
            drop(email);
        }
        assert_eq!([find("ADA").await, find("ada").await], ["ADA", "ADA"]);
        forget("Ada".into()).await;
        assert_eq!((keys().await.len(), loads()), (0, 1));
    }

    async fn a_given_service_is_used_instead_of_the_scopes() {
        struct Reports {
            cache: Arc<CacheService>,
        }
        impl Reports {
            #[cacheable("report", cache = self.cache)]
            async fn report(&self) -> u8 {
                1
            }
            #[cache_evict("report", cache = self.cache)]
            async fn discard(&mut self) {}
        }
        let mut reports = Reports { cache: Arc::default() };
        assert_eq!(
            (reports.report().await, loads(), reports.cache.has("report").await.unwrap()),
            (1, 0, true)
        );
        reports.discard().await;
        assert!(!reports.cache.has("report").await.unwrap());
    }
}
