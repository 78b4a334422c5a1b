//! `depends_on`, and the templates that stand for several names or none.

use std::collections::HashMap;

use cachekit::{cache_evict, cache_put, cacheable, cacheable_many, depends_on, key};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::{Change, dependencies_of};
use crate::support::{Deployment, Down, SlowStore, Source, arrivals, ms, secs};

#[derive(Clone, Serialize, Deserialize)]
struct Article {
    slug: String,
    author: u64,
    editor: Option<u64>,
    likers: Vec<u64>,
    version: u64,
}

fn row(slug: &str, version: u64) -> Article {
    Article { slug: slug.into(), author: 1, editor: None, likers: vec![7, 8], version }
}

#[cacheable("article:{slug}", depends_on = ["user:{result.author}", "org:{org}"])]
async fn article(source: &Source, org: u64, slug: &str) -> Result<Option<Article>, Down> {
    let version = source.load().await?;
    Ok((slug != "missing").then(|| row(slug, version)))
}

async fn version(cache: &cachekit::CacheService, source: &Source) -> u64 {
    cache.scope(article(source, 1, "a")).await.unwrap().unwrap().version
}

#[cacheable_many("user:{ids}")]
async fn users(ids: &[u64]) -> HashMap<u64, u64> {
    ids.iter().map(|&id| (id, id)).collect()
}

scenarios! {
    async fn a_joined_row_is_named_from_the_result(d) {
        assert_eq!(version(&d.a, &d.source).await, 1);
        for (change, expected) in Change::ALL.into_iter().zip(2..) {
            d.source.write();
            change.make(&d.b, expected).await;
            d.settle().await;
            for node in [&d.a, &d.b] {
                assert_eq!(version(node, &d.source).await, expected, "{change:?}");
            }
            assert_eq!(d.source.loads(), expected, "{change:?}");
        }
    }

    async fn a_change_before_the_name_is_known_counts(d) {
        let Deployment { a, b, source, .. } = &d;
        for (change, old) in Change::ALL.into_iter().zip(1..) {
            a.delete("article:a").await.unwrap();
            source.hold(1);
            let loads = source.loads();
            let meanwhile = async {
                source.loads_reach(loads + 1).await;
                source.write();
                change.make(b, old + 1).await;
                source.release();
            };
            assert_eq!(tokio::join!(version(a, source), meanwhile).0, old);
            assert_eq!(version(a, source).await, old + 1, "{change:?}");
        }
    }

    async fn none_gives_no_name_and_a_list_gives_one_for_each_item(d) {
        #[cacheable("liked", depends_on = ["user:{result.editor}", "user:{result.likers}"])]
        async fn liked() -> Article {
            row("a", 1)
        }
        d.a.scope(article(&d.source, 1, "missing")).await.unwrap();
        assert_eq!(dependencies_of(&d.b, "article:missing").await, ["org:1"]);
        d.a.scope(liked()).await;
        assert_eq!(dependencies_of(&d.b, "liked").await, ["user:7", "user:8", "user:[7,8]"]);
    }

    async fn each_entry_of_a_batch_has_its_own_names(d) {
        #[cacheable_many("by:{ids}", depends_on = ["user:{result.author}", "row:{ids}"])]
        async fn by(ids: &[u64]) -> HashMap<u64, Article> {
            ids.iter().map(|&id| (id, Article { author: id + 10, ..row("a", 1) })).collect()
        }
        d.a.scope(by(&[1, 2])).await;
        assert_eq!(dependencies_of(&d.b, "by:2").await, ["row:2", "user:12"]);
        d.b.delete("user:11").await.unwrap();
        assert_eq!([d.b.has("by:1").await.unwrap(), d.b.has("by:2").await.unwrap()], [false, true]);
    }

    async fn a_body_names_its_rows_and_outside_a_load_nothing_happens(d) {
        depends_on(["user:9"]);
        let load = async || depends_on([1, 2].map(|id: u64| key!("user:{id}")));
        d.a.wrap_value("list", None, load).await;
        assert_eq!(dependencies_of(&d.b, "list").await, ["user:1", "user:2"]);
        d.b.invalidate_tags(["user:2"]).await.unwrap();
        assert!(!d.b.has("list").await.unwrap());
    }

    async fn an_eviction_of_a_list_takes_each_item_too(d) {
        #[cache_evict("user:{ids}")]
        async fn by_argument(ids: &[u64]) {}
        #[cache_evict("user:{result}")]
        async fn by_result() -> Result<Vec<u64>, Down> {
            Ok(vec![3, 4])
        }
        d.a.set("user:[1,2]", 0, None).await.unwrap();
        d.a.scope(users(&[1, 2, 3, 4, 5])).await;
        d.a.scope(by_argument(&[1, 2])).await;
        d.a.scope(by_result()).await.unwrap();
        assert_eq!(d.b.keys("*").await.unwrap(), ["user:5"]);
    }

    async fn a_field_of_the_result_is_reached_through_an_option(d) {
        #[cache_put("article:{result.slug}", depends_on = ["user:{result.author}"])]
        async fn save(slug: Option<&str>) -> Result<Option<Article>, Down> {
            Ok(slug.map(|slug| row(slug, 1)))
        }
        #[cache_evict("article:{result.slug}")]
        async fn remove(slug: Option<&str>) -> Result<Option<Article>, Down> {
            Ok(slug.map(|slug| row(slug, 1)))
        }
        for slug in [Some("a"), Some("b"), None] {
            d.a.scope(save(slug)).await.unwrap();
        }
        for slug in [Some("a"), None] {
            d.a.scope(remove(slug)).await.unwrap();
        }
        assert_eq!(d.b.keys("*").await.unwrap(), ["article:b"]);
        assert_eq!(dependencies_of(&d.b, "article:b").await, ["user:1"]);
    }
}

#[test]
fn lower_gives_one_key_for_every_spelling() {
    let rendered = |email: &str| key!("By:{email:lower}").to_string();
    assert_eq!(rendered("Änne/B@Example.com"), "By:änne%2Fb@example.com");
}

#[tokio::test(start_paused = true)]
async fn loads_with_late_names_are_stored_beside_unrelated_evictions() {
    #[cacheable("list:{id}")]
    async fn list(id: u64) {
        sleep(ms(50)).await;
        depends_on((id..id + 20).map(|id| key!("user:{id}")));
    }
    let store = SlowStore::new();
    let (reader, writer) = (store.node().await, store.node().await);
    let evict = |number: u64| {
        let writer = writer.clone();
        async move { writer.delete(format!("other:{number}")).await.unwrap() }
    };
    let (loads, _) = tokio::join!(
        arrivals(50, secs(2), |id| reader.scope(list(id))),
        arrivals(1_000, secs(2), evict),
    );
    assert_eq!(reader.keys("list:*").await.unwrap().len(), loads.len());
}
