//! Cache-aside without the attributes.

use std::collections::HashMap;
use std::convert::Infallible;
use std::hash::Hash;
use std::ops::ControlFlow::{Break, Continue};
use std::pin::pin;
use std::time::Duration;

use cachekit_syntax::slip::Role;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::methods::wrap_methods;
use super::view::View;
use super::{CacheService, target};
use crate::expansion::shape::fallible;
use crate::expansion::{Batch, Demands, Hooks, Miss, Placement, Plan, Subject, Verdict};
use crate::names::warn_of_slip;
use crate::stats::DIRECT;
use crate::value::Form;
use crate::{Error, Options, WrapOptions};

/// How to share a loader's errors, and for how long.
type Errors<E> = Option<(Form<E>, Duration)>;

/// These never fail because of the cache, and cache an error only with [`Options::error_ttl`].
impl CacheService {
    wrap_methods!();

    /// [`wrap`](Self::wrap) for a loader that owns what it uses, so that it can go on without its
    /// caller, as [`Options::background`] and [`Options::soft_timeout`] need.
    pub async fn wrap_owned<T, E, F>(
        &self,
        key: impl AsRef<str>,
        options: impl WrapOptions<E>,
        loader: impl FnOnce() -> F + Send + 'static,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        E: Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        let (mut miss, (options, errors)) = (Miss::bypass(Form::portable()), options.split());
        if let Some(value) =
            self.view().look_up(key, self.view().options(options), &errors, &mut miss)
        {
            return Ok(value);
        }
        match miss.plan(|_| false).await {
            Plan::Ready(value) => Ok(value),
            Plan::Inline => load(&mut miss, &errors, loader).await,
            Plan::Detach(handoff) => {
                handoff.run(fallible(), async move { load(&mut miss, &errors, loader).await }).await
            }
        }
    }

    /// The values of many ids: one round trip for those in the cache, and one call of `loader`
    /// with the rest. An id that the loader leaves out is cached as `None`.
    ///
    /// ```
    /// # use std::collections::HashMap;
    /// # #[tokio::main] async fn main() -> std::io::Result<()> {
    /// # let cache = cachekit::CacheService::default();
    /// let squares = cache
    ///     .wrap_many([1, 2, 3], |n| cachekit::key!("square:{n}"), None, |missing| async move {
    ///         std::io::Result::Ok(missing.into_iter().map(|n: u64| (n, n * n)).collect())
    ///     })
    ///     .await?;
    /// assert_eq!(squares[&3], 9);
    /// # Ok(()) }
    /// ```
    pub async fn wrap_many<Id, K, T, E, F>(
        &self,
        ids: impl IntoIterator<Item = Id>,
        key: impl Fn(&Id) -> K,
        options: impl Into<Options>,
        loader: impl FnOnce(Vec<Id>) -> F,
    ) -> Result<HashMap<Id, T>, E>
    where
        Id: Clone + Eq + Hash,
        K: AsRef<str>,
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = Result<HashMap<Id, T>, E>>,
    {
        self.view().wrap_many(ids, key, options, loader).await
    }
}

async fn load<T, E, F>(
    miss: &mut Miss<T>,
    errors: &Errors<E>,
    loader: impl FnOnce() -> F,
) -> Result<T, E>
where
    F: Future<Output = Result<T, E>>,
{
    miss.resolve().await;
    if let Some(value) = miss.take() {
        return Ok(value);
    }
    if let Some(error) = errors.as_ref().and_then(|(form, _)| miss.take_error(form)) {
        return Err(error);
    }
    let output = miss.run(pin!(async move { loader().await })).await;
    if let Some((form, ttl)) = errors {
        miss.share_error(fallible(), form, &output, |_| ttl).await;
    }
    let value = match miss.judge_or_fall_back(fallible(), output, |_| true).await {
        Break(result) => return result,
        Continue(value) => value,
    };
    miss.store(&value, Verdict::Store).await;
    Ok(value)
}

impl<'a> View<'a> {
    #[inline]
    fn subject<T>(self, form: Form<T>) -> Subject<'a, T> {
        Subject::task(target(self.service), &DIRECT, form)
    }

    /// The value, or else it begins the `miss`.
    #[inline]
    fn look_up<T, E>(
        self,
        key: impl AsRef<str>,
        mut options: Options,
        errors: &Errors<E>,
        miss: &mut Miss<T>,
    ) -> Option<T> {
        let (key, subject) = (self.key(key.as_ref()), self.subject(miss.form()));
        let (demands, mut value) = (Demands::of(&options.policy), None);
        if let Some(missed) = subject.hit(&key, &options.tags, demands, &mut value) {
            warn_of_slip(&key, Role::Key);
            options.tags.iter().for_each(|tag| warn_of_slip(tag, Role::Label));
            if let Some((form, _)) = errors {
                options = Hooks::default().errors(form).onto(options);
            }
            miss.begin(&subject, &key, options, missed);
        }
        value
    }

    pub(super) async fn get_one<T>(self, key: impl AsRef<str>) -> Result<Option<T>, Error>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        let (Options { policy, tags, .. }, subject) =
            (self.reading_options(), self.subject(Form::portable()));
        if let Some(value) = subject.get(&self.key(key.as_ref()), &tags, Demands::of(&policy)) {
            return Ok(Some(value));
        }
        Ok(self.get(self.keys([key])).await?.pop().flatten())
    }

    pub(super) async fn wrap<T, E, F>(
        self,
        key: impl AsRef<str>,
        options: impl WrapOptions<E>,
        loader: impl FnOnce() -> F,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = Result<T, E>>,
    {
        let (mut miss, (options, errors)) = (Miss::bypass(Form::portable()), options.split());
        if let Some(value) = self.look_up(key, self.options(options), &errors, &mut miss) {
            return Ok(value);
        }
        load(&mut miss, &errors, loader).await
    }

    pub(super) async fn wrap_local<T, E, F>(
        self,
        key: impl AsRef<str>,
        options: impl WrapOptions<E>,
        loader: impl FnOnce() -> F,
    ) -> Result<T, E>
    where
        T: Clone + Send + Sync + 'static,
        F: Future<Output = Result<T, E>>,
    {
        let (mut miss, (options, errors)) = (Miss::bypass(Form::opaque(|_| None)), options.split());
        let mut options = self.options(options);
        if options.policy.placement == Placement::Service {
            options = options.local();
        }
        if let Some(value) = self.look_up(key, options, &errors, &mut miss) {
            return Ok(value);
        }
        load(&mut miss, &errors, loader).await
    }

    pub(super) async fn wrap_value<T, F>(
        self,
        key: impl AsRef<str>,
        options: impl Into<Options>,
        loader: impl FnOnce() -> F,
    ) -> T
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = T>,
    {
        let Ok(value) = self
            .wrap(key, options, move || async move { Ok::<_, Infallible>(loader().await) })
            .await;
        value
    }

    pub(super) async fn wrap_many<Id, K, T, E, F>(
        self,
        ids: impl IntoIterator<Item = Id>,
        key: impl Fn(&Id) -> K,
        options: impl Into<Options>,
        loader: impl FnOnce(Vec<Id>) -> F,
    ) -> Result<HashMap<Id, T>, E>
    where
        Id: Clone + Eq + Hash,
        K: AsRef<str>,
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
        F: Future<Output = Result<HashMap<Id, T>, E>>,
    {
        let options = self.options(options);
        options.tags.iter().for_each(|tag| warn_of_slip(tag, Role::Label));
        let mut keys =
            Batch::keys(&self.subject(Form::portable_or_absent()), Form::portable(), options);
        ids.into_iter()
            .for_each(|id| keys.add(&id, &self.checked_key(key(&id).as_ref()), &[] as &[&str]));
        let mut batch = keys.finish();
        let missing = batch.resolve().await;
        let mut map = match batch
            .load_or_fall_back(fallible(), pin!(async move { loader(missing).await }), |_| true)
            .await
        {
            Break(result) => return result,
            Continue(map) => map,
        };
        batch.merge(&mut map, |_| Verdict::Store);
        batch.store().await;
        Ok(map)
    }
}
