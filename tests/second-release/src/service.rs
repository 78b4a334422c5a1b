//! The builder's settings, the statistics, and logins.

use std::time::Duration;

use anyhow::Result;
use cachekit::store::{Credentials, PostgresStore, RedisStore};
use cachekit::{BoxError, CacheService, Options};

const SECOND: Duration = Duration::from_secs(1);

pub(crate) async fn login() -> Result<Credentials, BoxError> {
    Ok(Credentials::password("secret").user("cache"))
}

pub(crate) async fn run() -> Result<()> {
    let builder = CacheService::builder().heartbeat_interval(SECOND).evict_again_after(SECOND);
    let cache = builder.verify(1.0).build().await?;
    for value in [1, 2] {
        let options = Options::new().lossy();
        assert_eq!(cache.wrap_value("changing", options, || async { value }).await, value);
    }
    let stats = cache.stats();
    assert_eq!((stats.mismatches, stats.templates["(direct)"].mismatches), (1, 1));
    assert_eq!((stats.feed_lag, stats.feed_widenings), (None, 0));

    // Neither connects until it is used.
    let _ = RedisStore::new("redis://127.0.0.1:1")?.credentials(login);
    let _ = PostgresStore::new("postgres://127.0.0.1:1/cache")?.credentials(login);
    Ok(())
}
