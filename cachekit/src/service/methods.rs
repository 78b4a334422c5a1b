//! The methods that [`CacheService`](super::CacheService) and [`Group`](super::Group) have in common.
//!
//! They come from macros and not from a trait, so that users import nothing and find them on each
//! type's own page. Both types have a `view`, which does the work.

macro_rules! wrap_methods {
    () => {
        /// The value under `key`, from the cache or else from `loader`. Concurrent callers on all
        /// nodes share one load.
        ///
        /// ```
        /// # use std::time::Duration;
        /// # async fn read_name(id: u64) -> std::io::Result<String> { Ok("Ada".into()) }
        /// # #[tokio::main] async fn main() -> std::io::Result<()> {
        /// # let cache = cachekit::CacheService::default();
        /// let id = 7;
        /// let name = cache.wrap(cachekit::key!("name:{id}"), Duration::from_secs(60), || read_name(id)).await?;
        /// # Ok(()) }
        /// ```
        pub async fn wrap<T, E, F>(
            &self,
            key: impl AsRef<str>,
            options: impl WrapOptions<E>,
            loader: impl FnOnce() -> F,
        ) -> Result<T, E>
        where
            T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
            F: Future<Output = Result<T, E>>,
        {
            self.view().wrap(key, options, loader).await
        }

        /// [`wrap`](Self::wrap) for a value without serde, such as a client or a pool. It is kept in this
        /// process, as with [`Options::local`].
        ///
        /// Without serde a `None` cannot be told from another value, so [`Options::none_ttl`] and
        /// [`Options::cache_none`] do nothing here.
        ///
        /// ```
        /// # #[derive(Clone)] struct Pool;
        /// # async fn connect(tenant: u64) -> std::io::Result<Pool> { Ok(Pool) }
        /// # #[tokio::main] async fn main() -> std::io::Result<()> {
        /// # let (cache, tenant) = (cachekit::CacheService::default(), 7);
        /// let options = cachekit::Options::new().max_entries(100).ignore_scopes();
        /// let pool = cache.wrap_local(cachekit::key!("pool:{tenant}"), options, || connect(tenant)).await?;
        /// # Ok(()) }
        /// ```
        pub async fn wrap_local<T, E, F>(
            &self,
            key: impl AsRef<str>,
            options: impl WrapOptions<E>,
            loader: impl FnOnce() -> F,
        ) -> Result<T, E>
        where
            T: Clone + Send + Sync + 'static,
            F: Future<Output = Result<T, E>>,
        {
            self.view().wrap_local(key, options, loader).await
        }

        /// [`wrap`](Self::wrap) for a loader that cannot fail.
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
    };
}

macro_rules! entry_methods {
    () => {
        /// The value under `key`. An entry that does not decode as `T` is a miss.
        pub async fn get<T>(&self, key: impl AsRef<str>) -> Result<Option<T>, Error>
        where
            T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        {
            self.view().get_one(key).await
        }

        /// The value under each key, in order, from one round trip.
        pub async fn get_many<T>(
            &self,
            keys: impl IntoIterator<Item: AsRef<str>>,
        ) -> Result<Vec<Option<T>>, Error>
        where
            T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        {
            self.view().get(self.view().keys(keys)).await
        }

        /// Whether `key` has a value that has not expired, of any type or version.
        pub async fn has(&self, key: impl AsRef<str>) -> Result<bool, Error> {
            self.view().has(key.as_ref()).await
        }

        /// Stores `value`. If it cannot, because the value is too large or will not encode, it evicts
        /// the older value and returns the error.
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

        /// Stores each value under its key. If one cannot be stored, all the keys are evicted.
        pub async fn set_many<K, T>(
            &self,
            entries: impl IntoIterator<Item = (K, T)>,
            options: impl Into<Options>,
        ) -> Result<(), Error>
        where
            K: AsRef<str>,
            T: Serialize + Send + Sync + 'static,
        {
            Box::pin(self.view().put(entries, options).finish()).await
        }

        /// Stores `value` unless `key` has one, and returns whether it had none. Of several concurrent
        /// callers on any nodes, one gets `true`.
        ///
        /// Where nothing is stored it excludes nobody: inside [`in_transaction`](crate::in_transaction), and
        /// with a TTL of zero. While caching is [off](crate::CacheService::set_enabled) or
        /// [bypassed](crate::bypass), every caller gets `true`, as on an empty cache.
        pub async fn set_if_absent<T>(
            &self,
            key: impl AsRef<str>,
            value: T,
            options: impl Into<Options>,
        ) -> Result<bool, Error>
        where
            T: Serialize + Send + Sync + 'static,
        {
            self.view().set_if(Wanting::Absent, key.as_ref(), value, options.into()).await
        }

        /// Stores `value` if `key` has one, and returns whether it had. It never revives an entry that was
        /// evicted meanwhile, as a `get` and a `set` would.
        ///
        /// The entry gets these options and keeps none of its own, tags included. After an error or a
        /// cancellation it has the older value or the new one, unless it is a `local` entry beside a store.
        ///
        /// Where a [`set`](Self::set) is an eviction, so is this: with a TTL of zero, while caching is off, and
        /// inside [`bypass`](crate::bypass) or [`in_transaction`](crate::in_transaction) unless it has
        /// [`Options::ignore_scopes`].
        pub async fn set_if_present<T>(
            &self,
            key: impl AsRef<str>,
            value: T,
            options: impl Into<Options>,
        ) -> Result<bool, Error>
        where
            T: Serialize + Send + Sync + 'static,
        {
            self.view().set_if(Wanting::Present, key.as_ref(), value, options.into()).await
        }

        /// Makes the entry under `key` expire `ttl` from now, and returns whether there was one. It keeps its
        /// value, tags and dependencies, and never comes back from an eviction or from its expiry. A `ttl` of
        /// zero evicts it.
        ///
        /// An entry with an [idle period](Options::idle) keeps that too. On a store, a touch that would add
        /// less than a thousandth of `ttl` and less than 100 ms writes nothing. Inside a transaction it takes
        /// effect at once, and does nothing to a value that the transaction has yet to store.
        ///
        /// ```
        /// # use std::time::Duration;
        /// # #[tokio::main] async fn main() -> Result<(), cachekit::Error> {
        /// # let cache = cachekit::CacheService::default();
        /// let half_an_hour = Duration::from_secs(1800);
        /// cache.set("session:5f7c", 7, half_an_hour).await?;
        /// assert!(cache.touch("session:5f7c", half_an_hour).await?);
        /// cache.delete("session:5f7c").await?;
        /// assert!(!cache.touch("session:5f7c", half_an_hour).await?);
        /// # Ok(()) }
        /// ```
        pub async fn touch(&self, key: impl AsRef<str>, ttl: Duration) -> Result<bool, Error> {
            self.view().touch(key.as_ref(), ttl).await
        }

        /// Evicts `key`, which is taken as it is.
        ///
        /// A template percent-encodes its arguments, so build the key with [`key!`](crate::key) and not
        /// with `format!`, which would miss the entry for an id such as `auth0|5f7c`.
        ///
        /// ```
        /// # #[tokio::main] async fn main() -> Result<(), cachekit::Error> {
        /// # let cache = cachekit::CacheService::default();
        /// let id = "auth0|5f7c";
        /// cache.delete(cachekit::key!("user:{id}")).await?; // user:auth0%7C5f7c
        /// # Ok(()) }
        /// ```
        pub async fn delete(&self, key: impl AsRef<str>) -> Result<(), Error> {
            self.delete_many([key]).await
        }

        /// Evicts each key.
        pub async fn delete_many(
            &self,
            keys: impl IntoIterator<Item: AsRef<str>>,
        ) -> Result<(), Error> {
            self.view().delete(self.view().keys(keys)).await
        }

        /// The size, remaining TTL, tags and dependencies of the entry under `key`.
        pub async fn inspect(&self, key: impl AsRef<str>) -> Result<Option<EntryInfo>, Error> {
            self.view().inspect(key.as_ref()).await
        }

        /// The keys that match `pattern`, sorted. Fails on a store that cannot list keys.
        pub async fn keys(&self, pattern: impl AsRef<str>) -> Result<Vec<String>, Error> {
            self.view().matching_keys(pattern.as_ref()).await
        }
    };
}

pub(super) use {entry_methods, wrap_methods};
