//! `#[cache_put]` and `#[cache_evict]`. Both evict when dropped, which covers panics and
//! cancellation. Their failures are counted and retried by the engine, never returned.

use std::pin::Pin;

use smol_str::SmolStr;

use super::{Subject, Target, Verdict};
use crate::Options;
use crate::call::{self, Evictor, Item, Writing};
use crate::key::KeySet;
use crate::names::{Eviction, Pattern};
use crate::stats::Site;
use crate::value::Form;

pub struct Put<T> {
    put: Box<call::Put>,
    form: Form<T>,
    wanted: bool,
}

impl<T> Put<T> {
    pub fn new(subject: &Subject<'_, T>, options: Options, when: bool) -> Self {
        let (call, tags) = subject.call(options);
        Self { put: Box::new(call::Put::new(call, tags)), form: subject.form, wanted: when }
    }

    pub fn key(&mut self, key: &str) {
        self.put.add(Item { key: key.into(), offer: None });
    }

    pub fn tag(&mut self, tag: &str) {
        self.put.add_tags([SmolStr::new(tag)]);
    }

    /// `complete` says that neither the key nor a tag comes from the result.
    pub async fn begin(&mut self, complete: bool) {
        if self.wanted {
            self.put.begin(complete).await;
        } else {
            self.put.withdraw();
        }
    }

    pub async fn run<F: Future>(&mut self, body: Pin<&mut F>) -> F::Output {
        let (frame, context) = self.put.start_body();
        let output = context.enter(body).await;
        self.put.end_body(&frame);
        output
    }

    pub fn offer(&mut self, value: &T, verdict: impl FnOnce(&T) -> Verdict) {
        let verdict = if self.wanted { verdict(value) } else { Verdict::Skip };
        if let Some(offer) = verdict.offer(&self.form, value) {
            self.put.offer(offer);
        }
    }

    pub async fn finish(self) {
        let _ = self.put.finish().await;
    }
}

/// `None` inside where `when` is false.
pub struct Evict(Option<Box<Evictor>>);

impl Evict {
    pub fn new(target: Target<'_>, site: &'static Site, when: bool) -> Self {
        Self(when.then(|| Box::new(Evictor::new(target.core(), site))))
    }

    /// `position` is the target's among those written. Targets from the result come in late.
    fn add(&mut self, position: usize, names: KeySet, eviction: fn(&str) -> Eviction) {
        if let Some(Evictor { evictions, .. }) = self.0.as_deref_mut() {
            let at = position.min(evictions.len());
            evictions.splice(at..at, names.into_iter().map(|name| eviction(&name)));
        }
    }

    pub fn key(&mut self, position: usize, keys: KeySet) {
        self.add(position, keys, |key| Eviction::Key(key.into()));
    }

    pub fn tag(&mut self, position: usize, tags: KeySet) {
        self.add(position, tags, |tag| Eviction::Tag(tag.into()));
    }

    pub fn prefix(&mut self, position: usize, prefixes: KeySet) {
        self.add(position, prefixes, |prefix| Eviction::Matching(Pattern::prefix(prefix)));
    }

    pub fn pattern(&mut self, position: usize, patterns: KeySet) {
        self.add(position, patterns, |pattern| Eviction::Matching(Pattern::glob("", pattern)));
    }

    /// Awaits the write. If that is cancelled, the evictions are repeated later.
    pub async fn after<F: Future>(&mut self, body: Pin<&mut F>) -> F::Output {
        self.note(Writing::UnderWay);
        let output = body.await;
        self.note(Writing::Ended);
        output
    }

    fn note(&mut self, write: Writing) {
        if let Some(evictor) = &mut self.0 {
            evictor.write = write;
        }
    }

    /// The body returned an error.
    pub fn dismiss(self) {
        self.0.into_iter().for_each(|mut evictor| evictor.evictions.clear());
    }

    pub async fn run(self) {
        if let Some(evictor) = self.0 {
            let _ = evictor.run().await;
        }
    }
}
