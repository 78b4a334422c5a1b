//! The direct operations, once, for a whole service and for a group.

use std::borrow::Cow;
use std::collections::HashMap;
use std::time::Duration;

use cachekit_syntax::slip::Role;
use serde::Serialize;
use serde::de::DeserializeOwned;
use smol_str::SmolStr;

use super::CacheService;
use crate::call::{Call, EntryInfo, Evictor, Offer, Origin, Put, Scan, Wanting};
use crate::names::{Eviction, Pattern, warn_of_slip};
use crate::runtime::Driver;
use crate::stats::DIRECT;
use crate::value::{Form, Surveyed, Value, Wanted};
use crate::{Error, Options, clock};

#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) service: &'a CacheService,
    pub(super) prefix: &'a str,
    pub(super) defaults: Option<&'a Options>,
}

impl View<'_> {
    #[inline]
    pub(super) fn key<'k>(self, key: &'k str) -> Cow<'k, str> {
        if self.prefix.is_empty() { key.into() } else { [self.prefix, key].concat().into() }
    }

    /// For a key that is about to be written, or has missed.
    #[inline]
    pub(super) fn checked_key<'k>(self, key: &'k str) -> Cow<'k, str> {
        let key = self.key(key);
        warn_of_slip(&key, Role::Key);
        key
    }

    pub(super) fn keys(self, keys: impl IntoIterator<Item: AsRef<str>>) -> Vec<SmolStr> {
        keys.into_iter().map(|key| self.key(key.as_ref()).into()).collect()
    }

    #[inline]
    pub(super) fn options(self, options: impl Into<Options>) -> Options {
        match self.defaults {
            Some(defaults) => options.into().or(defaults),
            None => options.into(),
        }
    }

    /// For `get`. A group's TTL is for what it stores, and does not cut short what it reads.
    #[inline]
    pub(super) fn reading_options(self) -> Options {
        let mut options = self.options(None);
        options.policy.ttl = None;
        options
    }

    fn call(self, options: impl Into<Options>, wanted: Wanted) -> (Call, Vec<SmolStr>) {
        self.call_with(self.options(options), wanted)
    }

    fn call_with(
        self,
        Options { policy, tags, .. }: Options,
        wanted: Wanted,
    ) -> (Call, Vec<SmolStr>) {
        tags.iter().for_each(|tag| warn_of_slip(tag, Role::Label));
        (Call::new(self.service.core.clone(), Origin::task(&DIRECT), wanted, policy), tags)
    }

    pub(super) async fn get<T>(self, keys: Vec<SmolStr>) -> Result<Vec<Option<T>>, Error>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        keys.iter().for_each(|key| warn_of_slip(key, Role::Key));
        let form = Form::<T>::portable();
        let (call, tags) = self.call_with(self.reading_options(), form.wanted());
        let values = Box::pin(call.get(&keys, &tags)).await?;
        Ok(values.into_iter().map(|value| form.recover(value?)).collect())
    }

    /// Of several values for one key, the last counts.
    pub(super) fn put<K: AsRef<str>, T>(
        self,
        entries: impl IntoIterator<Item = (K, T)>,
        options: impl Into<Options>,
    ) -> Put
    where
        T: Serialize + Send + Sync + 'static,
    {
        let (call, tags) = self.call(options, Wanted::nothing());
        let mut put = Put::new(call, tags);
        let entries = entries
            .into_iter()
            .map(|(key, value)| (SmolStr::new(self.checked_key(key.as_ref())), value));
        for (key, value) in entries.collect::<HashMap<_, _>>() {
            put.add(key, Some(offer(value)));
        }
        put
    }

    pub(super) async fn set_if<T>(
        self,
        wanting: Wanting,
        key: &str,
        value: T,
        options: Options,
    ) -> Result<bool, Error>
    where
        T: Serialize + Send + Sync + 'static,
    {
        let (call, tags) = self.call(options, Wanted::nothing());
        Box::pin(call.put_if(wanting, self.checked_key(key).into(), tags, offer(value))).await
    }

    pub(super) async fn touch(self, key: &str, ttl: Duration) -> Result<bool, Error> {
        let call = self.call(None, Wanted::nothing()).0;
        Box::pin(call.touch(&self.checked_key(key).into(), clock::millis(ttl))).await
    }

    pub(super) async fn has(self, key: &str) -> Result<bool, Error> {
        Box::pin(self.call(None, Wanted::nothing()).0.has(&self.checked_key(key).into())).await
    }

    pub(super) async fn inspect(self, key: &str) -> Result<Option<EntryInfo>, Error> {
        let info =
            Box::pin(self.call(None, Wanted::nothing()).0.inspect(&self.checked_key(key))).await?;
        Ok(info.map(|info| EntryInfo { key: key.to_owned(), ..info }))
    }

    pub(super) fn scan(self, pattern: &str) -> Scan {
        warn_of_slip(pattern, Role::Pattern);
        self.scan_matching(Pattern::glob(self.prefix, pattern))
    }

    pub(super) fn scan_matching(self, pattern: Pattern) -> Scan {
        Scan::new(self.call(None, Wanted::nothing()).0, pattern)
    }

    pub(super) async fn matching_keys(self, pattern: &str) -> Result<Vec<String>, Error> {
        let (mut scan, mut keys) = (self.scan(pattern), Vec::new());
        while let Some(page) = Box::pin(scan.next_page()).await? {
            keys.extend(
                page.iter()
                    .filter_map(|entry| entry.key.strip_prefix(self.prefix))
                    .map(str::to_owned),
            );
        }
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }

    pub(super) async fn delete(self, keys: Vec<SmolStr>) -> Result<(), Error> {
        keys.iter().for_each(|key| warn_of_slip(key, Role::Eviction));
        self.evict(keys.into_iter().map(Eviction::Key).collect()).await
    }

    pub(super) async fn delete_matching(self, pattern: Pattern) -> Result<(), Error> {
        self.evict(vec![Eviction::Matching(pattern)]).await
    }

    /// A target over the limit is reported after the others have been evicted.
    pub(super) async fn evict(self, evictions: Vec<Eviction>) -> Result<(), Error> {
        let checked = evictions.iter().try_for_each(Eviction::check);
        let mut evictor = Evictor::new(self.service.core.clone(), &DIRECT, Driver::Task);
        evictor.add(0, evictions);
        evictor.run().await.and(checked)
    }
}

fn offer(value: impl Serialize + Send + Sync + 'static) -> Offer {
    Offer::new(Surveyed::new(Value::new(value)), None)
}
