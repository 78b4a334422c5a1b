//! What the `cachekit` command needs beyond the public API. It is pinned to this exact version.

#![allow(missing_docs, reason = "public only for the command")]

use std::sync::Arc;

use super::CacheService;
use crate::names::{Eviction, Pattern};
use crate::remote::Message;
use crate::runtime::Driver;
use crate::store::{Store, Subscription};
use crate::{Config, Error, ErrorKind, Options};

pub fn url(config: &Config) -> Option<&str> {
    config.url()
}

pub fn doubts(config: &Config) -> &[String] {
    &config.doubts
}

/// Whether any entry has a key that starts with `prefix`.
pub async fn has_prefix(service: &CacheService, prefix: &str) -> Result<bool, Error> {
    let mut scan = service.view().scan_matching(Pattern::prefix(prefix));
    while let Some(page) = scan.next_page().await? {
        if !page.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The URL without its password.
pub fn redact(url: &str) -> String {
    crate::store::redact(url)
}

/// Fails if opening the store at `url` would create a file.
pub fn check_exists(url: &str) -> Result<(), Error> {
    #[cfg(feature = "disk")]
    if url.trim().get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case("file:")) {
        return crate::store::DiskStore::check_exists(url);
    }
    let _ = url;
    Ok(())
}

pub fn store(service: &CacheService) -> Option<Arc<dyn Store>> {
    service.core.remote.as_ref().map(|remote| remote.link.store.clone())
}

pub fn namespace(service: &CacheService) -> &str {
    &service.core.settings.namespace
}

pub fn bookkeeping_key(service: &CacheService, name: &str) -> Option<String> {
    service.core.remote.as_ref().map(|remote| remote.link.keyspace.bookkeeping(name))
}

/// Waits until a heartbeat has come back through the backplane.
pub async fn check_backplane(service: &CacheService) -> Result<(), Error> {
    let remote = service.core.remote.as_ref().filter(|remote| remote.link.backplane.is_some());
    remote.ok_or_else(no_backplane)?.listen(Driver::Task).await
}

pub async fn get_version<T>(
    service: &CacheService,
    key: &str,
    version: u32,
) -> Result<Option<T>, Error>
where
    T: serde::Serialize + serde::de::DeserializeOwned + Clone + Send + Sync + 'static,
{
    let defaults = Options::new().version(version);
    super::view::View { defaults: Some(&defaults), ..service.view() }.get_one(key).await
}

fn no_backplane() -> Error {
    Error::new(ErrorKind::Unsupported, "it has no backplane")
}

pub struct Watch(Box<dyn Subscription>);

impl Watch {
    pub async fn start(service: &CacheService) -> Result<Self, Error> {
        service.core.remote.as_ref().ok_or_else(no_backplane)?.subscribe().await.map(Self)
    }

    /// The kind and the target of each invalidation in the next message.
    pub async fn next(&mut self) -> Result<Vec<(&'static str, String)>, Error> {
        let describe = |eviction| match eviction {
            Eviction::Key(key) => ("key", key.into()),
            Eviction::Tag(tag) => ("tag", tag.into()),
            Eviction::Matching(Pattern { prefix, glob: Some(glob), .. }) => {
                ("pattern", format!("{prefix}{glob}"))
            }
            Eviction::Matching(Pattern { prefix, .. }) if prefix.is_empty() => {
                ("all", String::new())
            }
            Eviction::Matching(Pattern { prefix, .. }) => ("prefix", prefix.into()),
        };
        Ok(Message::parse(&self.0.next().await?).evictions.into_iter().map(describe).collect())
    }
}
