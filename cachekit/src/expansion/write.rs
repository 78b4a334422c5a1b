//! `#[cache_put]` and `#[cache_evict]`. Both evict when dropped, which covers panics and
//! cancellation. Their failures are counted and retried by the engine, never returned.

use std::pin::Pin;

use smol_str::SmolStr;

use super::{Driver, Subject, Target, Verdict};
use crate::Options;
use crate::call::{self, Evictor};
use crate::key::KeySet;
use crate::names::{Eviction, Pattern};
use crate::stats::Site;
use crate::task::Step;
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
        self.put.add(key.into(), None);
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
        self.put.run(body).await
    }

    pub fn offer(&mut self, value: &T, verdict: impl FnOnce(&T) -> Verdict) {
        let verdict = if self.wanted { verdict(value) } else { Verdict::Skip };
        if let Some(offer) = verdict.offer(&self.form, value) {
            self.put.offer(offer);
        }
    }

    pub fn finish(self) -> Step<'static> {
        self.put.finish_quietly()
    }
}

/// `None` inside where `when` is false.
pub struct Evict(Option<Evictor>);

/// What kind of name an eviction has.
#[derive(Clone, Copy)]
pub enum Evicted {
    Key,
    Tag,
    Prefix,
    Pattern,
}

impl Evicted {
    #[inline]
    fn named(self, name: &str) -> Eviction {
        match self {
            Self::Key => Eviction::Key(name.into()),
            Self::Tag => Eviction::Tag(name.into()),
            Self::Prefix => Eviction::Matching(Pattern::prefix(name)),
            Self::Pattern => Eviction::Matching(Pattern::glob("", name)),
        }
    }
}

impl Evict {
    #[inline]
    pub fn new(target: Target<'_>, site: &'static Site, driver: Driver, when: bool) -> Self {
        Self(when.then(|| Evictor::new(target.core(), site, driver)))
    }

    /// `position` is the target's among those written. Targets from the result come in late.
    #[inline]
    pub fn one(&mut self, kind: Evicted, position: usize, name: &str) {
        if let Some(evictor) = &mut self.0 {
            evictor.add(position, [kind.named(name)]);
        }
    }

    pub fn each(&mut self, kind: Evicted, position: usize, names: KeySet) {
        if let Some(evictor) = &mut self.0 {
            evictor.add(position, names.into_iter().map(|name| kind.named(&name)));
        }
    }

    /// Awaits the write. If that is cancelled, the evictions are repeated later.
    pub async fn after<F: Future>(&mut self, body: Pin<&mut F>) -> F::Output {
        self.0.iter_mut().for_each(Evictor::begin_write);
        let output = body.await;
        self.0.iter_mut().for_each(Evictor::end_write);
        output
    }

    /// The body returned an error.
    pub fn dismiss(&mut self) {
        self.0.iter_mut().for_each(Evictor::dismiss);
    }

    /// Its failures are counted, and need no more.
    #[inline]
    pub fn run(&mut self) -> Step<'static> {
        self.0.as_mut().map_or(Step::DONE, Evictor::run_quietly)
    }
}
