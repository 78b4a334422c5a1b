//! What no release could write: an entry with an idle period, a touched one, and a remembered error.

use std::time::Duration;

use cachekit::{CacheService, Options};

const HOUR: Duration = Duration::from_secs(3600);

/// An old node, which has an entry `tagged` of version 2 with the tag `org:5`, and one `prefixed:1`.
pub(crate) struct OldNode<'a> {
    /// The key that it evicts.
    pub(crate) key: &'a str,
    /// Whether `tagged` holds this label.
    pub(crate) reads: &'a dyn Fn(&str) -> bool,
    pub(crate) evict: &'a dyn Fn(&str),
}

#[tokio::main]
pub(crate) async fn check(url: &str, old: OldNode<'_>) {
    let builder = CacheService::builder().url(url).store_timeout(Duration::from_secs(30));
    let cache = builder.build().await.unwrap();
    let tagged = Options::new().version(2).tags(["org:5"]).ttl(HOUR);
    for options in [tagged.clone(), tagged.clone().idle(HOUR / 2)] {
        cache.set("tagged", "written", options).await.unwrap();
        assert!((old.reads)("written") && cache.touch("tagged", 2 * HOUR).await.unwrap());
        assert!((old.reads)("written"), "an old node reads an entry that was touched");
        (old.evict)("tag");
        assert!(!cache.touch("tagged", HOUR).await.unwrap());
    }

    for (how, key) in [("key", old.key), ("tag", "tagged"), ("prefix", "prefixed:1")] {
        cache.clear().await.unwrap();
        let fail = |error| {
            let loader = move || async move { Err::<String, u8>(error) };
            cache.wrap(key, tagged.clone().error_ttl(HOUR), loader)
        };
        assert_eq!([fail(1).await, fail(2).await], [Err(1), Err(1)]);
        (old.evict)(how);
        assert_eq!(fail(3).await, Err(3), "an old node's eviction by {how} ends an error");
    }
    assert!(!cache.shutdown().await.incomplete);
}
