//! A call that the fast path did not answer.

use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use smol_str::SmolStr;

use super::bounds::IntoDuration;
use super::detach::KeyCheck;
use super::{Shape, Subject};
use crate::call::{Call, Context, Load, Missed, Offer, Origin, Solo};
use crate::hooks::Hooks;
use crate::options::Policy;
use crate::task::Step;
use crate::value::{Form, Value, Wanted};
use crate::{Options, clock};

/// With neither a solo nor a load, the cache is bypassed.
pub struct Miss<T> {
    solo: Option<Box<Solo>>,
    pub(super) load: Option<Box<Load>>,
    pub(super) form: Form<T>,
    pub(super) is_resolved: bool,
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
    #[inline]
    pub(super) fn offer<T>(self, form: &Form<T>, value: &T) -> Option<Offer> {
        let ttl = self.ttl()?;
        Some(Offer::new(form.copy(value)?, ttl))
    }

    /// `None` if the value is not to be stored.
    #[inline]
    fn ttl(self) -> Option<Option<clock::Millis>> {
        match self {
            Self::Skip => None,
            Self::Store => Some(None),
            Self::StoreFor(ttl) => Some(Some(clock::millis(ttl))),
        }
    }

    /// Gives `load` the body's value for its key at `index`.
    pub(super) fn give<T>(self, load: &mut Load, index: usize, form: &Form<T>, value: &T) {
        if let Some(copy) = load.is_verifying().then(|| form.copy(value)).flatten() {
            load.compare(index, copy);
        }
        load.offer(index, self.offer(form, value));
    }
}

/// All of a load's start that does not depend on its type.
fn open(
    missed: Missed,
    (origin, wanted): (Origin, Wanted),
    key: &str,
    policy: &Policy,
    (tags, hooks): (Vec<SmolStr>, Option<Arc<Hooks>>),
) -> Option<Box<Load>> {
    let mut call = Call::new(missed.core, origin, wanted, *policy);
    call.hooks = hooks;
    call.verification = missed.verification;
    if call.admits(key, &tags) { Some(Load::one(call, key, tags)) } else { None }
}

/// Runs `part` in a stack frame of its own, unless the build is optimised.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn apart<R>(part: impl FnOnce() -> R) -> R {
    part()
}

/// Whether a load encloses this call, and depends on what it reads.
pub fn is_tracked() -> bool {
    Context::with(|context| context.dependent().is_some()) == Some(true)
}

/// For a call that `when` keeps from the cache. What it reads is still what its key stands for.
pub fn note_uncached(key: &str, tags: &[impl AsRef<str>]) {
    Context::current().note_asked(None, key, tags);
}

impl<T> Miss<T> {
    #[inline]
    pub fn bypass(form: Form<T>) -> Self {
        Self { solo: None, load: None, form, is_resolved: false, key_check: None }
    }

    #[inline]
    pub fn form(&self) -> Form<T> {
        self.form
    }

    /// For one that is still a [`bypass`](Self::bypass).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn begin(&mut self, subject: &Subject<'_, T>, key: &str, options: Options, missed: Missed) {
        let Options { policy, mut tags, hooks, .. } = options;
        let solo = match hooks {
            None => Solo::begin(missed, subject.origin(), key, policy, &mut tags),
            Some(_) => Err(missed),
        };
        match solo {
            Ok(solo) => self.solo = Some(solo),
            Err(missed) => {
                let caller = (subject.origin(), subject.form.wanted());
                self.load = open(missed, caller, key, &policy, (tags, hooks));
            }
        }
    }

    fn leave_solo(&mut self) {
        if let Some(solo) = self.solo.take() {
            self.load = solo.into_load(None);
        }
    }

    /// Afterwards there is a value to [`take`](Self::take), or it falls to this caller to load it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn resolve(&mut self) -> Step<'_> {
        match &mut self.load {
            Some(load) if !self.is_resolved => load.resolve(),
            _ => Step::DONE,
        }
    }

    #[inline]
    pub fn take(&mut self) -> Option<T> {
        self.form.recover(self.load.as_mut()?.take(0)?)
    }

    /// [`judge_found`](Self::judge_found). In a load that may be detached, only the shape tells the closure
    /// its argument's type.
    pub fn rejects(
        &mut self,
        _: impl Shape<Value = T>,
        reload_if: impl FnOnce(&T) -> bool,
    ) -> bool {
        self.judge_found(reload_if)
    }

    /// Asks `reload_if` about the value that was found. Says whether to [`resolve`](Self::resolve) again.
    pub(super) fn judge_found(&mut self, reload_if: impl FnOnce(&T) -> bool) -> bool {
        let rejects =
            |value: &Value| self.form.recover(value.clone()).is_some_and(|it| reload_if(&it));
        let is_open = self.load.as_mut().is_some_and(|load| load.judge(rejects));
        self.is_resolved &= !is_open;
        is_open
    }

    /// Another load's error, which `error_ttl` has shared.
    pub fn take_error<E>(&mut self, form: &Form<E>) -> Option<E> {
        form.recover(self.load.as_mut()?.take_error()?)
    }

    /// For `error_ttl`, before the body's `output` is judged.
    pub fn share_error<S: Shape, D: IntoDuration>(
        &mut self,
        shape: S,
        form: &Form<S::Error>,
        output: &S::Output,
        ttl: impl FnOnce(&S::Error) -> D,
    ) -> Step<'_> {
        let failed = self.load.as_mut().filter(|load| load.leads(0)).zip(shape.error(output));
        let Some((load, error)) = failed else { return Step::DONE };
        let Some(Ok(copy)) = form.copy(error) else { return Step::DONE };
        load.share_error(copy.value, clock::millis(ttl(error).into_duration()))
    }

    /// Awaits the body in place.
    #[inline]
    pub fn run<'a, F>(&'a mut self, body: Pin<&'a mut F>) -> Run<'a, F> {
        Run { solo: self.solo.as_deref_mut(), load: self.load.as_deref_mut(), body }
    }

    /// Continues with the body's value. Its error is never held across an await, so the future is
    /// `Send` even if that is not.
    #[inline]
    pub fn judge<S: Shape<Value = T>>(
        &mut self,
        shape: S,
        output: S::Output,
    ) -> ControlFlow<S::Output, T> {
        let error = match shape.split(output) {
            Ok(value) => return Continue(value),
            Err(error) => error,
        };
        self.leave_solo();
        self.load.iter_mut().for_each(|load| load.fail());
        Break(self.take().map_or_else(|| shape.err(error), |value| shape.ok(value)))
    }

    /// [`judge`](Self::judge), answering a failure with the cached value where the options allow.
    /// `is_passing` is `stale_when`.
    pub async fn judge_or_fall_back<S: Shape<Value = T>>(
        &mut self,
        shape: S,
        output: S::Output,
        is_passing: impl FnOnce(&S::Error) -> bool,
    ) -> ControlFlow<S::Output, T> {
        let error = match shape.split(output) {
            Ok(value) => return Continue(value),
            Err(error) => error,
        };
        self.leave_solo();
        if !is_passing(&error) {
            reject(self.load.take()).await;
        } else if let Some(load) = &mut self.load {
            load.fall_back().await;
        }
        Break(self.take().map_or_else(|| shape.err(error), |value| shape.ok(value)))
    }

    /// Whether this caller may store the body's value.
    #[inline]
    pub fn leads(&self) -> bool {
        self.solo.is_some() || self.load.as_ref().is_some_and(|load| load.leads(0))
    }

    #[inline]
    pub fn store(&mut self, value: &T, verdict: Verdict) -> Step<'static> {
        let Some(solo) = self.solo.take() else { return self.store_loaded(value, verdict) };
        let Some(ttl) = verdict.ttl() else { return Self::store_slowly(solo, None) };
        let mut copy = self.form.copy(value);
        let solo = match &mut copy {
            Some(Ok(surveyed)) => solo.fill(surveyed, ttl),
            _ => Some(solo),
        };
        solo.map_or(Step::DONE, |solo| Self::store_slowly(solo, copy.map(|it| Offer::new(it, ttl))))
    }

    #[cold]
    fn store_slowly(solo: Box<Solo>, offer: Option<Offer>) -> Step<'static> {
        solo.into_load(offer).map_or(Step::DONE, Load::fill)
    }

    #[inline(never)]
    fn store_loaded(&mut self, value: &T, verdict: Verdict) -> Step<'static> {
        let verdict = if self.leads() { verdict } else { Verdict::Skip };
        let Some(mut load) = self.load.take() else { return Step::DONE };
        verdict.give(&mut load, 0, &self.form, value);
        load.fill()
    }
}

/// Ends a load whose error says that the old values are wrong too.
pub(super) fn reject(load: Option<Box<Load>>) -> Step<'static> {
    load.map_or(Step::DONE, Load::reject)
}

/// A body, polled as part of its load if it has one. A recursion has one of these on the stack for
/// each level, so it is no `async fn`.
pub struct Run<'a, F> {
    solo: Option<&'a mut Solo>,
    load: Option<&'a mut Load>,
    body: Pin<&'a mut F>,
}

impl<'a, F> Run<'a, F> {
    pub(crate) fn new(load: Option<&'a mut Load>, body: Pin<&'a mut F>) -> Self {
        Self { solo: None, load, body }
    }
}

impl<F: Future> Future for Run<'_, F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, task: &mut std::task::Context<'_>) -> Poll<F::Output> {
        let Self { solo, load, body } = self.get_mut();
        match (solo, load) {
            (Some(solo), _) => solo.poll(body.as_mut(), task.waker()),
            (_, Some(load)) => load.poll(body.as_mut(), task.waker()),
            (None, None) => body.as_mut().poll(task),
        }
    }
}

/// For the option `depends_on`, whose templates have been checked.
pub fn depend_on(names: crate::key::KeySet) {
    Context::current().depend_on(names);
}
