use std::collections::HashMap;
use std::fmt::Display;
use std::hash::Hash;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::CacheService;
use super::methods::{entry_methods, wrap_methods};
use super::view::View;
use crate::call::Wanting;
use crate::names::Pattern;
use crate::{EntryInfo, Error, Options, WrapOptions};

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

    wrap_methods!();

    /// Like [`CacheService::wrap_many`], with each id's text as its key.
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

    entry_methods!();

    /// Evicts the group's keys. On a store that cannot list keys, that is the whole namespace.
    pub async fn clear(&self) -> Result<(), Error> {
        self.view().delete_matching(Pattern::prefix(&self.prefix)).await
    }
}
