//! What a cached call inherits from the futures around it.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use pin_project_lite::pin_project;
use tokio::task::futures::TaskLocalFuture;

use super::{Core, Transaction};
use crate::memory::{Frame, Tier, Tiers};
use crate::sync::lock_registry;

tokio::task_local! {
    static CONTEXT: Context;
}

#[derive(Clone, Default)]
pub(crate) struct Context {
    /// Stands in for the global and the named services.
    pub(crate) service: Option<Arc<Core>>,
    pub(crate) mode: Mode,
    pub(crate) request: Option<Arc<RequestScope>>,
    pub(crate) transaction: Option<Arc<Transaction>>,
    /// The innermost load that this call is part of.
    pub(crate) frame: Option<Arc<Frame>>,
    /// What this call reads is no dependency of that load.
    pub(crate) is_untracked: bool,
    /// How many of the loads around this call will write to a store.
    pub(crate) shared_depth: u32,
}

/// Of two nested modes, the later one here wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mode {
    #[default]
    Normal,
    Refresh,
    Bypass,
}

impl Context {
    pub(crate) fn current() -> Self {
        let mut context = CONTEXT.try_with(Self::clone).unwrap_or_default();
        context.transaction = Transaction::still_open(context.transaction);
        context
    }

    /// Shows `read` the context. `None` where there is none, which is the common case.
    #[inline]
    pub(crate) fn with<R>(read: impl FnOnce(&Self) -> R) -> Option<R> {
        CONTEXT.try_with(read).ok()
    }

    pub(crate) fn enter<F: Future>(self, future: F) -> impl Future<Output = F::Output> + use<F> {
        CONTEXT.scope(self, future)
    }

    /// What work that outlives its caller keeps.
    pub(crate) fn detached(&self) -> Self {
        Self { mode: Mode::Normal, request: None, transaction: None, ..self.clone() }
    }

    /// The context of a body that runs in `frame`.
    pub(super) fn inside(&self, frame: &Arc<Frame>, writes_to_store: bool) -> Self {
        let shared_depth = self.shared_depth + u32::from(writes_to_store);
        Self { frame: Some(frame.clone()), is_untracked: false, shared_depth, ..self.clone() }
    }

    /// The load that depends on whatever is read here.
    #[inline]
    pub(crate) fn dependent(&self) -> Option<&Arc<Frame>> {
        self.frame.as_ref().filter(|_| !self.is_untracked)
    }

    pub(crate) fn depend_on(&self, names: impl IntoIterator<Item: AsRef<str>>) {
        if let Some(frame) = self.dependent() {
            names.into_iter().for_each(|name| frame.depend_on(name.as_ref()));
        }
    }

    /// A cached call has asked for `key`.
    pub(crate) fn note_asked(&self, key: &str, tags: &[impl AsRef<str>]) {
        if let Some(frame) = self.dependent() {
            frame.depend_on_key(key);
            self.depend_on(tags);
        }
    }

    /// Keeps the enclosing loads from storing what they build on an expired value.
    pub(crate) fn taint(&self) {
        if let Some(frame) = &self.frame {
            frame.taint();
        }
    }
}

/// Runs `future` in the context that `derive` makes of the one in which it is first polled.
///
/// An `async fn` would hold `future` twice: once as its argument, and once while awaiting it.
pub(crate) fn scoped<F, D>(derive: D, future: F) -> impl Future<Output = F::Output>
where
    F: Future,
    D: FnOnce(Context) -> Context,
{
    Scoped::Unstarted { parts: Some((derive, future)) }
}

pin_project! {
    #[project = ScopedParts]
    enum Scoped<F, D> {
        Unstarted { parts: Option<(D, F)> },
        Running { #[pin] future: TaskLocalFuture<Context, F> },
    }
}

impl<F: Future, D: FnOnce(Context) -> Context> Future for Scoped<F, D> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, task: &mut std::task::Context<'_>) -> Poll<F::Output> {
        if let ScopedParts::Unstarted { parts } = self.as_mut().project() {
            if let Some((derive, future)) = parts.take() {
                self.set(Self::Running {
                    future: CONTEXT.scope(derive(Context::current()), future),
                });
            }
        }
        match self.project() {
            ScopedParts::Running { future } => future.poll(task),
            ScopedParts::Unstarted { .. } => Poll::Pending,
        }
    }
}

/// Where the entries with the option `request` live.
pub(crate) struct RequestScope {
    /// [`Context::shared_depth`] when the scope was opened.
    pub(super) shared_depth: u32,
    /// One for each service used, since each hears its own evictions.
    tiers: Mutex<Vec<(Arc<Tiers>, Arc<Tier>)>>,
}

impl RequestScope {
    pub(crate) fn inside(context: &Context) -> Self {
        Self { shared_depth: context.shared_depth, tiers: Mutex::default() }
    }

    pub(super) fn tier(&self, service: &Arc<Tiers>) -> Arc<Tier> {
        let mut tiers = lock_registry(&self.tiers);
        if let Some((_, tier)) = tiers.iter().find(|(owner, _)| Arc::ptr_eq(owner, service)) {
            return tier.clone();
        }
        let tier = service.open_request_tier();
        tiers.push((service.clone(), tier.clone()));
        tier
    }
}
