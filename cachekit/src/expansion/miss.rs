//! A call that the fast path did not answer.

use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::Pin;
use std::time::Duration;

use smallvec::SmallVec;

use super::detach::KeyCheck;
use super::subject::Missed;
use super::{Shape, Subject};
use crate::call::{Call, Context, Key, Load, Offer};
use crate::stats::Site;
use crate::value::{Form, Instance, Wanted};
use crate::{Options, clock};

pub struct Miss<T> {
    /// `None` where the cache is bypassed.
    pub(crate) load: Option<Box<Load>>,
    pub(super) form: Form<T>,
    pub(super) resolved: bool,
    /// Set while a task that is to take the load over has yet to render the key.
    pub(super) key_check: Option<KeyCheck>,
}

/// What the options that look at a value make of it.
#[derive(Clone, Copy)]
pub enum Verdict {
    Skip,
    Store,
    StoreFor(Duration),
}

impl Verdict {
    pub(super) fn offer<T>(self, form: &Form<T>, value: &T) -> Option<Offer> {
        let ttl = match self {
            Self::Skip => return None,
            Self::Store => None,
            Self::StoreFor(ttl) => Some(clock::millis(ttl)),
        };
        Some(Offer::new(form.copy(value)?, ttl))
    }

    /// Gives `load` the body's value for its key at `index`.
    pub(super) fn give<T>(self, load: &mut Load, index: usize, form: &Form<T>, value: &T) {
        if let Some(copy) = load.is_verifying().then(|| form.copy(value)).flatten() {
            load.compare(index, copy);
        }
        load.offer(index, self.offer(form, value));
    }
}

/// A value from the body, not yet stored.
pub struct Loaded<T> {
    miss: Miss<T>,
    value: T,
}

/// All of a miss's start that does not depend on its type.
fn open(
    Missed { core, verification }: Missed,
    (site, instance, wanted): (&'static Site, Instance, Wanted),
    key: &str,
    options: Options,
) -> Option<Box<Load>> {
    let mut call = Call::new(core, site, options.policy, instance, wanted);
    call.verification = verification;
    if !call.admits(key, &options.tags) {
        return None;
    }
    Some(Load::new(call, SmallVec::from_buf([Key::new(key.into(), options.tags)])))
}

/// Whether a load encloses this call, and depends on what it reads.
pub fn is_tracked() -> bool {
    Context::with(|context| context.dependent().is_some()) == Some(true)
}

/// For a call that `when` keeps from the cache. What it reads is still what its key stands for.
pub fn note_uncached(key: &str, tags: &[impl AsRef<str>]) {
    Context::current().note_asked(key, tags);
}

/// Awaits `body` in place, as part of `load` if there is one.
pub(super) async fn run_body<F: Future>(load: Option<&mut Load>, body: Pin<&mut F>) -> F::Output {
    match load {
        Some(load) => load.run(body).await,
        None => body.await,
    }
}

/// Ends a load whose error says that the old values are wrong too.
pub(super) async fn reject(load: Option<Box<Load>>) {
    if let Some(removing) = load.and_then(Load::reject) {
        removing.await;
    }
}

impl<T> Miss<T> {
    pub fn new(subject: &Subject<'_, T>, key: &str, options: Options, missed: Missed) -> Self {
        let &Subject { site, instance, form, .. } = subject;
        let load = open(missed, (site, instance, form.wanted()), key, options);
        Self { load, form, resolved: false, key_check: None }
    }

    pub fn bypass(form: Form<T>) -> Self {
        Self { load: None, form, resolved: true, key_check: None }
    }

    /// The value, unless it falls to this caller to load it.
    pub(crate) async fn resolve(&mut self) -> Option<T> {
        let load = self.load.as_mut()?;
        if !std::mem::replace(&mut self.resolved, true) {
            if let Some(resolving) = load.resolve() {
                resolving.await;
            }
        }
        self.take_found()
    }

    pub(super) fn take_found(&mut self) -> Option<T> {
        self.form.recover(self.load.as_mut()?.keys.first_mut()?.take_found()?)
    }

    /// Never holds the error across an await, so the future is `Send` even if the error is not.
    pub async fn load<S, F>(
        mut self,
        shape: S,
        body: Pin<&mut F>,
    ) -> ControlFlow<S::Output, Loaded<T>>
    where
        S: Shape<Value = T>,
        F: Future<Output = S::Output>,
    {
        if let Some(value) = self.resolve().await {
            return Break(shape.ok(value));
        }
        match shape.split(run_body(self.load.as_deref_mut(), body).await) {
            Ok(value) => Continue(Loaded { miss: self, value }),
            Err(error) => {
                if let Some(load) = &mut self.load {
                    load.fail();
                }
                Break(self.take_found().map_or_else(|| shape.err(error), |value| shape.ok(value)))
            }
        }
    }

    /// [`load`](Self::load), answering a failure with the cached value where the options allow.
    /// `is_passing` is `stale_when`.
    pub async fn load_or_fall_back<S, F>(
        mut self,
        shape: S,
        body: Pin<&mut F>,
        is_passing: impl FnOnce(&S::Error) -> bool,
    ) -> ControlFlow<S::Output, Loaded<T>>
    where
        S: Shape<Value = T>,
        F: Future<Output = S::Output>,
    {
        if let Some(value) = self.resolve().await {
            return Break(shape.ok(value));
        }
        let error = match shape.split(run_body(self.load.as_deref_mut(), body).await) {
            Ok(value) => return Continue(Loaded { miss: self, value }),
            Err(error) => error,
        };
        if !is_passing(&error) {
            reject(self.load.take()).await;
        } else if let Some(load) = &mut self.load {
            load.fall_back().await;
        }
        Break(self.take_found().map_or_else(|| shape.err(error), |value| shape.ok(value)))
    }
}

impl<T> Loaded<T> {
    /// The value, if this caller may store it.
    pub fn storable(&self) -> Option<&T> {
        let leads =
            self.miss.load.as_ref().is_some_and(|load| load.keys.iter().any(Key::is_leading));
        leads.then_some(&self.value)
    }

    pub async fn store(self, verdict: Verdict) -> T {
        let verdict = if self.storable().is_some() { verdict } else { Verdict::Skip };
        let Self { miss: Miss { load, form, .. }, value } = self;
        let filling = load.and_then(|mut load| {
            verdict.give(&mut load, 0, &form, &value);
            load.fill()
        });
        if let Some(filling) = filling {
            filling.await;
        }
        value
    }
}
