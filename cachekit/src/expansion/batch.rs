//! Many ids in one call: one look for the hits, one run of the body for the misses.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, Hash};
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::{Pin, pin};

use smol_str::SmolStr;

use super::miss::{Run, reject};
use super::{Shape, Subject, Verdict};
use crate::Options;
use crate::call::{Call, Context, Load};
use crate::stats::Warning;
use crate::value::Form;

#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a map from id to value",
    label = "expected a `HashMap` or a `BTreeMap`, or a `Result` of one"
)]
pub trait IdMap: Default {
    type Id;
    type Value;
    /// Always `S`. Where the trait is missing it is unknown, which spares the user further errors.
    type Checked<S>;

    fn checked<S>(shape: S) -> Self::Checked<S>;
    fn value(&self, id: &Self::Id) -> Option<&Self::Value>;
    fn add(&mut self, id: Self::Id, value: Self::Value);
    fn count(&self) -> usize;
}

impl<K: Eq + Hash, V, S: BuildHasher + Default> IdMap for HashMap<K, V, S> {
    type Id = K;
    type Value = V;
    type Checked<Shape> = Shape;

    fn checked<Shape>(shape: Shape) -> Shape {
        shape
    }

    fn value(&self, id: &K) -> Option<&V> {
        self.get(id)
    }

    fn add(&mut self, id: K, value: V) {
        self.insert(id, value);
    }

    fn count(&self) -> usize {
        self.len()
    }
}

impl<K: Ord, V> IdMap for BTreeMap<K, V> {
    type Id = K;
    type Value = V;
    type Checked<Shape> = Shape;

    fn checked<Shape>(shape: Shape) -> Shape {
        shape
    }

    fn value(&self, id: &K) -> Option<&V> {
        self.get(id)
    }

    fn add(&mut self, id: K, value: V) {
        self.insert(id, value);
    }

    fn count(&self) -> usize {
        self.len()
    }
}

pub fn map_shape<M: IdMap, S: Shape<Value = M>>(shape: S) -> M::Checked<S> {
    M::checked(shape)
}

pub struct Batch<Id, T> {
    /// `None` where the cache is bypassed.
    load: Option<Box<Load>>,
    /// The distinct ids in the order asked, each with the index of its key in the load, if any.
    ids: Vec<(Id, Option<usize>)>,
    form: Form<Option<T>>,
    /// For a value that is there, which the body's map only lends.
    present: Form<T>,
}

/// The ids' keys, in the making.
pub struct Keys<Id, T> {
    call: Call,
    tags: Vec<SmolStr>,
    /// With each key, its id's position and its tags.
    keys: BTreeMap<SmolStr, (usize, Vec<SmolStr>)>,
    batch: Batch<Id, T>,
}

impl<Id: Clone, T> Keys<Id, T> {
    pub fn add(&mut self, id: &Id, key: &str, tags: &[impl AsRef<str>]) {
        self.keys.entry(key.into()).or_insert_with(|| {
            self.batch.ids.push((id.clone(), None));
            (
                self.batch.ids.len() - 1,
                self.tags.iter().cloned().chain(tags.iter().map(SmolStr::new)).collect(),
            )
        });
    }

    pub fn finish(self) -> Batch<Id, T> {
        let Self { call, keys, mut batch, .. } = self;
        keys.iter().for_each(|(key, (_, tags))| call.note_asked(key, tags));
        if call.may_load() {
            let mut usable = Vec::with_capacity(keys.len());
            for (key, (position, tags)) in
                keys.into_iter().filter(|(key, (_, tags))| call.check(key, tags).is_ok())
            {
                batch.ids[position].1 = Some(usable.len());
                usable.push((key, tags));
            }
            batch.load = Some(Load::many(call, usable));
        }
        batch
    }
}

impl<Id: Clone, T> Batch<Id, T> {
    pub fn keys(
        subject: &Subject<'_, Option<T>>,
        present: Form<T>,
        options: Options,
    ) -> Keys<Id, T> {
        let (mut call, tags) = subject.call(options);
        call.verification = call.pick_for_verification();
        Keys { call, tags, keys: BTreeMap::new(), batch: Self::bypass(subject.form, present, &[]) }
    }

    pub fn bypass(form: Form<Option<T>>, present: Form<T>, ids: &[Id]) -> Self {
        Self { load: None, ids: ids.iter().map(|id| (id.clone(), None)).collect(), form, present }
    }

    fn missing(&self) -> impl Iterator<Item = &Id> {
        let is_found = |index: Option<usize>| {
            self.load.as_ref().zip(index).is_some_and(|(load, index)| load.is_found(index))
        };
        self.ids.iter().filter(move |(_, index)| !is_found(*index)).map(|(id, _)| id)
    }

    /// The ids for the body.
    pub async fn resolve(&mut self) -> Vec<Id> {
        if let Some(load) = &mut self.load {
            load.resolve().await;
        }
        self.missing().cloned().collect()
    }

    /// Continues with the body's map, or an empty one if no id is missing.
    pub async fn load<S, F>(
        &mut self,
        shape: S,
        body: Pin<&mut F>,
    ) -> ControlFlow<S::Output, S::Value>
    where
        S: Shape<Value: IdMap<Id = Id, Value = T>>,
        F: Future<Output = S::Output>,
    {
        match self.run(shape, body).await {
            Ok(map) => Continue(map),
            Err(error) => self.fail(shape, error),
        }
    }

    fn fail<S: Shape<Value: Default>>(
        &mut self,
        shape: S,
        error: S::Error,
    ) -> ControlFlow<S::Output, S::Value> {
        if let Some(load) = &mut self.load {
            load.fail();
        }
        // A body that ran only to verify the hits was not needed.
        match self.missing().next() {
            None => Continue(S::Value::default()),
            Some(_) => Break(shape.err(error)),
        }
    }

    async fn run<S, F>(&mut self, shape: S, body: Pin<&mut F>) -> Result<S::Value, S::Error>
    where
        S: Shape<Value: IdMap<Id = Id, Value = T>>,
        F: Future<Output = S::Output>,
    {
        if self.missing().next().is_none() {
            return Ok(S::Value::default());
        }
        shape.split(Run::new(self.load.as_deref_mut(), pin!(body)).await)
    }

    /// [`load`](Self::load), answering a failure with cached values if every id has one.
    pub async fn load_or_fall_back<S, F>(
        &mut self,
        shape: S,
        body: Pin<&mut F>,
        is_passing: impl FnOnce(&S::Error) -> bool,
    ) -> ControlFlow<S::Output, S::Value>
    where
        S: Shape<Value: IdMap<Id = Id, Value = T>>,
        F: Future<Output = S::Output>,
    {
        let error = match self.run(shape, body).await {
            Ok(map) => return Continue(map),
            Err(error) => error,
        };
        if !is_passing(&error) {
            reject(self.load.take()).await;
            return Break(shape.err(error));
        }
        let all_have_keys = self.ids.iter().all(|(_, index)| index.is_some());
        let Some(load) = &mut self.load else { return Break(shape.err(error)) };
        if all_have_keys {
            load.fall_back().await;
            if load.has_found_all() {
                return Continue(S::Value::default());
            }
        } else {
            load.fail();
        }
        Break(shape.err(error))
    }

    /// Makes each loaded id depend on the names that `add_names` gives for it and its value.
    pub fn depend(
        &mut self,
        map: &impl IdMap<Id = Id, Value = T>,
        add_names: impl Fn(&Id, Option<&T>, &mut Vec<String>),
    ) {
        let context = Context::current();
        for (id, index) in &self.ids {
            let load = self.load.as_deref_mut().zip(*index);
            if load.as_ref().is_some_and(|(load, index)| load.is_found(*index)) {
                continue;
            }
            let mut names = Vec::new();
            add_names(id, map.value(id), &mut names);
            context.depend_on(&names);
            if let Some((load, index)) = load {
                load.depend_on(index, &names);
            }
        }
    }

    /// [`depend`](Self::depend) after a failure, from which the enclosing load may still make a value.
    pub fn depend_without_values(&self, add_names: impl Fn(&Id, Option<&T>, &mut Vec<String>)) {
        let mut names = Vec::new();
        self.missing().for_each(|id| add_names(id, None, &mut names));
        Context::current().depend_on(names);
    }

    /// Offers each loaded value for storing, and adds the cached ones to `map`.
    pub fn merge(
        &mut self,
        map: &mut impl IdMap<Id = Id, Value = T>,
        verdict: impl Fn(&T) -> Verdict,
    ) {
        // An id that was not asked for may be another spelling of one that seems absent.
        let has_unasked_ids =
            map.count() > self.missing().filter(|id| map.value(id).is_some()).count();
        let Some(load) = &mut self.load else { return };
        for (id, index) in self.ids.drain(..) {
            let Some(index) = index else { continue };
            if let Some(found) = load.take(index) {
                if let Some(value) = self.form.recover(found).flatten() {
                    map.add(id, value);
                }
            } else if load.leads(index) {
                let value = map.value(&id);
                let verdict = match value {
                    Some(value) => verdict(value),
                    None if has_unasked_ids => {
                        warn_of_unasked_ids(load.call());
                        Verdict::Skip
                    }
                    None => Verdict::Store,
                };
                match value {
                    Some(value) => verdict.give(load, index, &self.present, value),
                    None => verdict.give(load, index, &self.form, &None),
                }
            }
        }
    }

    pub async fn store(self) {
        if let Some(load) = self.load {
            load.fill().await;
        }
    }
}

fn warn_of_unasked_ids(call: &Call) {
    if call.is_due(Warning::UnaskedIds) {
        tracing::warn!(
            target: "cachekit", template = call.site().template(),
            "the body returned ids that it was not asked for, so those that it left out are not \
             cached; return each id as it was given"
        );
    }
}
