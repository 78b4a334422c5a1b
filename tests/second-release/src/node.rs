//! One node of a rolling deploy. It answers each line of its input with one line.

use std::time::Duration;

use anyhow::{Context, Result};
use cachekit::changes::Feed;
use cachekit::codec::MessagePack;
use cachekit::http::CatchUpLayer;
use cachekit::{Builder, CacheService};

use crate::{entries, feed};

#[derive(PartialEq)]
pub(crate) enum Tiers {
    StoreOnly,
    /// Copies stay for an hour, so only a message removes one.
    Both,
}

pub(crate) fn builder() -> Builder {
    let builder = CacheService::builder().store_timeout(Duration::from_secs(30));
    builder.codec(MessagePack::new()).compress_above(100)
}

pub(crate) async fn serve(url: &str, tiers: Tiers) -> Result<()> {
    let builder = builder().url(url).local_ttl(Duration::from_secs(3600));
    let cache = builder.local_tier(tiers == Tiers::Both).build().await?;
    let mut following: Option<Feed> = None;
    for line in std::io::stdin().lines() {
        let (line, mut answer) = (line?, "ok".to_owned());
        match line.split_once(' ').unwrap_or((&line, "")) {
            ("read", label) => answer = entries::read(&cache, label).await?,
            ("evict", how) => entries::evict(&cache, how).await?,
            ("install", database) => feed::changes(database).install().await?,
            ("uninstall", database) => feed::changes(database).uninstall().await?,
            ("follow", database) => following = Some(feed::changes(database).follow(&cache).await?),
            ("unfollow", _) => following = None,
            ("catch-up", _) => {
                let feed = following.as_ref().context("it follows nothing")?;
                let _ = CatchUpLayer::new(feed.clone()).max_wait(Duration::from_secs(1));
                feed.catch_up().await?;
            }
            _ => anyhow::bail!("cannot {line:?}"),
        }
        let stats = cache.stats();
        assert_eq!((stats.store_errors, stats.codec_errors), (0, 0));
        println!("{answer}");
    }
    assert!(!cache.shutdown().await.incomplete);
    Ok(())
}
