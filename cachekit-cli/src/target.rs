use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use cachekit::__private::operate;
use cachekit::{CacheService, Config, Store};

use crate::output::{escaped, remark};

/// No URL was given, or that of a store which no other process can open.
#[derive(Debug)]
pub(crate) struct NoSharedStore(String);

impl fmt::Display for NoSharedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// What to do if the URL names a disk store that does not exist.
#[derive(Clone, Copy)]
pub(crate) enum IfMissing {
    Refuse,
    Create,
}

/// The namespace and the store that a command works on.
pub(crate) struct Target {
    pub(crate) cache: CacheService,
    pub(crate) store: Arc<dyn Store>,
    /// Without its password.
    pub(crate) url: String,
    pub(crate) was_created: bool,
}

impl Target {
    pub(crate) async fn connect(
        url: Option<&str>,
        namespace: Option<&str>,
        if_missing: IfMissing,
    ) -> anyhow::Result<Self> {
        let config = Config::from_env()?;
        operate::doubts(&config).iter().for_each(|it| remark(&format!("warning: {}", escaped(it))));
        let url = url
            .or(operate::url(&config))
            .context(NoSharedStore("no store is given; pass --url or set CACHE_URL".into()))?
            .to_owned();
        let is_private =
            ["memory://", "moka://"].iter().any(|private| url.trim().eq_ignore_ascii_case(private));
        ensure!(
            !is_private,
            NoSharedStore(format!(
                "{url} lives inside a service's own process; name a shared store"
            ))
        );

        let was_created = match (operate::check_exists(&url), if_missing) {
            (Err(error), IfMissing::Refuse) => return Err(error.into()),
            (exists, _) => exists.is_err(),
        };

        // The service's own switches must not hide its entries from us.
        let builder =
            CacheService::builder().store_timeout(Duration::from_secs(10)).config(config).url(&url);
        let builder = builder
            .enabled(true)
            .local_tier(false)
            .start_without_store(false)
            .outage_ttl(Duration::ZERO);
        let cache =
            namespace.into_iter().fold(builder, cachekit::Builder::namespace).build().await?;
        let store = operate::store(&cache).context("name a shared store")?;
        Ok(Self { cache, store, url: operate::redact(&url), was_created })
    }

    pub(crate) fn namespace(&self) -> &str {
        operate::namespace(&self.cache)
    }

    pub(crate) fn require_listing(&self) -> anyhow::Result<()> {
        ensure!(
            self.store.can_list(),
            "{} cannot list keys; get, del and flush still work",
            self.url
        );
        Ok(())
    }

    /// True where the store cannot or will not tell.
    pub(crate) async fn may_have(&self, prefix: &str) -> bool {
        !self.store.can_list() || operate::has_prefix(&self.cache, prefix).await.unwrap_or(true)
    }

    /// Says whether it is. An empty namespace is often a mistyped one, but that is worth no long search.
    pub(crate) async fn remark_if_empty(&self) -> bool {
        let is_empty =
            tokio::time::timeout(Duration::from_secs(1), self.may_have("")).await == Ok(false);
        if is_empty {
            remark(&format!(
                "nothing matched: the namespace \"{}\" at {} has no entries; check --namespace and --url",
                escaped(self.namespace()),
                self.url
            ));
        }
        is_empty
    }

    pub(crate) fn confirm_flush(&self) -> anyhow::Result<()> {
        let what = format!(
            "every entry of the namespace \"{}\" at {}",
            escaped(self.namespace()),
            self.url
        );
        ensure!(io::stdin().is_terminal(), "this evicts {what}; without a terminal, pass --yes");
        write!(io::stderr(), "Evict {what}? [y/N] ")?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        ensure!(
            ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()),
            "nothing was evicted"
        );
        Ok(())
    }

    /// Waits until the other nodes have been told.
    pub(crate) async fn finish_evicting(&self) -> anyhow::Result<()> {
        ensure!(
            !self.cache.shutdown().await.incomplete,
            "the store has evicted, but the backplane failed: local tiers may lag"
        );
        Ok(())
    }
}
