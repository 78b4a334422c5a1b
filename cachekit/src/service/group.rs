use std::collections::HashMap;
use std::fmt::Display;
use std::hash::Hash;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::CacheService;
use super::view::View;
use crate::eviction::Pattern;
use crate::{EntryInfo, Error, Options};

/// The keys of a service under one prefix, with their own default options: a cache for one kind
/// of entity, or the fields of one object. Its methods are those of [`CacheService`], with keys
/// relative to the prefix.
///
/// ```
/// # use std::time::Duration;
/// # #[tokio::main] async fn main() -> Result<(), cachekit::Error> {
/// let cache = cachekit::CacheService::default();
/// let cart = cache.group("cart:7").defaults(Duration::from_secs(600));
/// cart.set("apples", 3, None).await?;
/// assert_eq!(cache.get::<i32>("cart:7:apples").await?, Some(3));
/// assert_eq!(cart.keys("*").await?, ["apples"]);
/// cart.clear().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Group {
    service: CacheService,
    prefix: String,
    defaults: Options,
}

impl Group {
    pub(super) fn new(service: CacheService, prefix: &str) -> Self {
        // Otherwise clearing `user` would reach `users`.
        let prefix = format!("{}:", prefix.strip_suffix(':').unwrap_or(prefix));
        Self { service, prefix, defaults: Options::new() }
    }

    fn view(&self) -> View<'_> {
        View { service: &self.service, prefix: &self.prefix, defaults: Some(&self.defaults) }
    }

    /// The options for whatever a call leaves unset. Their tags are added to the call's.
    #[must_use]
    pub fn defaults(mut self, options: impl Into<Options>) -> Self {
        self.defaults = options.into();
        self
    }

    /// See [`CacheService::wrap`].
    pub async fn wrap<T, E, F>(
        &self,
        key: impl AsRef<str>,
        options: impl Into<Options>,
        loader: impl FnOnce() -> F,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = Result<T, E>>,
    {
        self.view().wrap(key, options, loader).await
    }

    /// See [`CacheService::wrap_value`].
    pub async fn wrap_value<T, F>(
        &self,
        key: impl AsRef<str>,
        options: impl Into<Options>,
        loader: impl FnOnce() -> F,
    ) -> T
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = T>,
    {
        self.view().wrap_value(key, options, loader).await
    }

    /// See [`CacheService::wrap_many`]. Each id's key is its text.
    pub async fn wrap_many<Id, T, E, F>(
        &self,
        ids: impl IntoIterator<Item = Id>,
        options: impl Into<Options>,
        loader: impl FnOnce(Vec<Id>) -> F,
    ) -> Result<HashMap<Id, T>, E>
    where
        Id: Display + Clone + Eq + Hash,
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = Result<HashMap<Id, T>, E>>,
    {
        self.view().wrap_many(ids, Id::to_string, options, loader).await
    }

    /// See [`CacheService::get`].
    pub async fn get<T>(&self, key: impl AsRef<str>) -> Result<Option<T>, Error>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        self.view().get_one(key).await
    }

    /// See [`CacheService::get_many`].
    pub async fn get_many<T>(
        &self,
        keys: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Vec<Option<T>>, Error>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        self.view().get(self.view().keys(keys)).await
    }

    /// See [`CacheService::has`].
    pub async fn has(&self, key: impl AsRef<str>) -> Result<bool, Error> {
        self.view().has(key.as_ref()).await
    }

    /// See [`CacheService::set`].
    pub async fn set<T>(
        &self,
        key: impl AsRef<str>,
        value: T,
        options: impl Into<Options>,
    ) -> Result<(), Error>
    where
        T: Serialize + Send + Sync + 'static,
    {
        self.set_many([(key, value)], options).await
    }

    /// See [`CacheService::set_many`].
    pub async fn set_many<K, T>(
        &self,
        entries: impl IntoIterator<Item = (K, T)>,
        options: impl Into<Options>,
    ) -> Result<(), Error>
    where
        K: AsRef<str>,
        T: Serialize + Send + Sync + 'static,
    {
        self.view().put(entries, options).finish().await
    }

    /// See [`CacheService::set_if_absent`].
    pub async fn set_if_absent<T>(
        &self,
        key: impl AsRef<str>,
        value: T,
        options: impl Into<Options>,
    ) -> Result<bool, Error>
    where
        T: Serialize + Send + Sync + 'static,
    {
        self.view().set_if_absent(key.as_ref(), value, options.into()).await
    }

    /// See [`CacheService::delete`].
    pub async fn delete(&self, key: impl AsRef<str>) -> Result<(), Error> {
        self.delete_many([key]).await
    }

    /// See [`CacheService::delete_many`].
    pub async fn delete_many(
        &self,
        keys: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<(), Error> {
        self.view().delete(self.view().keys(keys)).await
    }

    /// Evicts the group's keys. On a store that cannot list keys, that is the whole namespace.
    pub async fn clear(&self) -> Result<(), Error> {
        self.view().delete_matching(Pattern::prefix(&self.prefix)).await
    }

    /// See [`CacheService::inspect`].
    pub async fn inspect(&self, key: impl AsRef<str>) -> Result<Option<EntryInfo>, Error> {
        self.view().inspect(key.as_ref()).await
    }

    /// See [`CacheService::keys`].
    pub async fn keys(&self, pattern: impl AsRef<str>) -> Result<Vec<String>, Error> {
        self.view().matching_keys(pattern.as_ref()).await
    }
}
