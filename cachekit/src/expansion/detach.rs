//! Loads that may outlive their caller: `background`, `soft_timeout` and `cron`.

use std::borrow::Borrow;
use std::pin::pin;
use std::time::Duration;

use smol_str::SmolStr;
use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};
use tracing::Instrument;

use super::{Argument, Miss, Shape};
use crate::engine::{Age, Call, Load};
use crate::task::OwnedTask;
use crate::value::{Form, Value};

pub enum Plan<T> {
    Ready(T),
    /// Load in place, with the arguments as they are.
    Inline,
    /// Load in a task, with owned arguments.
    Detach(Handoff<T>),
}

pub struct Handoff<T> {
    runtime: Handle,
    permit: OwnedSemaphorePermit,
    form: Form<T>,
    hung_after: Duration,
    meanwhile: Meanwhile<T>,
}

/// What the caller does while the task loads.
enum Meanwhile<T> {
    Return(T),
    Wait(Box<SoftTimeout>),
}

struct SoftTimeout {
    deadline: Instant,
    call: Call,
    key: SmolStr,
    tags: Vec<SmolStr>,
}

impl SoftTimeout {
    fn of(load: &Load) -> Option<Box<Self>> {
        let (timeout, (key, tags)) = (load.call.policy.soft_timeout?, load.keys.first()?.query());
        let (call, key, tags) = (load.call.clone(), key.into(), tags.to_vec());
        Some(Box::new(Self { deadline: Instant::now() + timeout, call, key, tags }))
    }

    /// The work's output, or the cached value if the deadline passes and there is one.
    async fn race<F: Future>(&self, work: F) -> Result<F::Output, Value> {
        let mut work = pin!(work);
        if let Ok(output) = timeout_at(self.deadline, &mut work).await {
            return Ok(output);
        }
        let cached = Box::pin(self.call.fallback(&[(&self.key, &self.tags)])).await;
        match cached.and_then(|mut values| values.pop()) {
            Some(value) => Err(value),
            None => Ok(work.await),
        }
    }
}

impl<T> Miss<T> {
    pub async fn plan(&mut self) -> Plan<T> {
        let (Some(load), Ok(runtime)) = (&mut self.load, Handle::try_current()) else {
            return Plan::Inline;
        };
        if load.call.is_forced() {
            return Plan::Inline;
        }
        self.resolved = true;
        let soft = SoftTimeout::of(load);
        load.soft_deadline = soft.as_ref().map(|soft| soft.deadline);
        if let Some(resolving) = load.resolve() {
            resolving.await;
        }
        if let Some(value) = self.take_found() {
            return Plan::Ready(value);
        }
        self.hand_off(runtime, soft).unwrap_or(Plan::Inline)
    }

    fn hand_off(&mut self, runtime: Handle, soft: Option<Box<SoftTimeout>>) -> Option<Plan<T>> {
        let load = self.load.as_mut()?;
        let meanwhile = match load.cached_age()? {
            Age::Due if load.call.policy.background => {
                Meanwhile::Return(self.form.recover(load.serve_cached()?)?)
            }
            _ => Meanwhile::Wait(soft?),
        };
        match (load.call.core.background.clone().try_acquire_owned(), meanwhile) {
            (Ok(permit), meanwhile) => {
                load.call.context = load.call.context.detached();
                Some(Plan::Detach(Handoff {
                    runtime,
                    permit,
                    form: self.form,
                    hung_after: hung_after(&load.call),
                    meanwhile,
                }))
            }
            // Too much is running already: a later caller refreshes.
            (Err(_), Meanwhile::Return(cached)) => Some(Plan::Ready(cached)),
            (Err(_), Meanwhile::Wait(_)) => None,
        }
    }
}

/// When a load that no caller is left to cancel is given up, so that its permit comes back. Others
/// have been free to take its key over since `max_wait`.
fn hung_after(call: &Call) -> Duration {
    call.max_wait().saturating_mul(10).max(Duration::from_secs(60))
}

impl<T> Handoff<T> {
    pub async fn run<S>(
        self,
        shape: S,
        load: impl Future<Output = S::Output> + Send + 'static,
    ) -> S::Output
    where
        S: Shape<Value = T, Output: Send + 'static>,
    {
        let Self { runtime, permit, form, hung_after, meanwhile } = self;
        let load = Box::pin(load.in_current_span());
        let mut task = runtime.spawn(async move {
            let _permit = permit;
            load.await
        });
        let cached_or_joined = match meanwhile {
            Meanwhile::Return(cached) => Err(cached),
            Meanwhile::Wait(soft) => {
                match soft.race(&mut task).await.map_err(|cached| form.recover(cached)) {
                    Ok(joined) => Ok(joined),
                    Err(Some(cached)) => Err(cached),
                    Err(None) => Ok((&mut task).await),
                }
            }
        };
        let joined = match cached_or_joined {
            Ok(joined) => joined,
            Err(cached) => {
                runtime.spawn(async move {
                    let _cancel = OwnedTask::from(task.abort_handle());
                    drop(timeout(hung_after, task).await);
                });
                return shape.ok(cached);
            }
        };
        match joined.map_err(tokio::task::JoinError::try_into_panic) {
            Ok(output) => output,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // Only a runtime that is shutting down cancels the task, and it drops this one too.
            Err(Err(_)) => std::future::pending().await,
        }
    }
}

/// On a wrapper, since for a plain reference the compiler would suggest borrowing it again.
#[diagnostic::on_unimplemented(
    message = "a background load cannot keep its own `{T}`",
    label = "needs an owned form that is `Send + Sync + 'static`",
    note = "derive `Clone` for it or take it in an `Arc`, as in `self: Arc<Self>`",
    note = "`refresh_after` without `background` works with any argument"
)]
pub trait Detachable<T: ?Sized> {
    fn to_detached(&self) -> Owned<T>;
}

#[diagnostic::do_not_recommend]
impl<T: ToOwned<Owned: Send + Sync + 'static> + ?Sized> Detachable<T> for Argument<'_, T> {
    fn to_detached(&self) -> Owned<T> {
        Owned(Box::new(self.0.to_owned()))
    }
}

/// The owned form of a reference argument.
pub struct Owned<T: ?Sized>(Box<dyn Borrow<T> + Send + Sync>);

impl<T: ?Sized> Owned<T> {
    pub fn get(&self) -> &T {
        (*self.0).borrow()
    }
}

pub fn owned<'a, T: ?Sized>(argument: &'a T) -> Owned<T>
where
    Argument<'a, T>: Detachable<T>,
{
    Argument(argument).to_detached()
}

#[diagnostic::on_unimplemented(
    message = "a background load cannot take `{Self}` to another thread",
    label = "needs `Send + 'static`",
    note = "`refresh_after` without `background` works with any argument"
)]
pub trait Sendable {}

#[diagnostic::do_not_recommend]
impl<T: Send + 'static> Sendable for T {}

pub fn sendable<T: Sendable>(argument: T) -> T {
    argument
}

#[diagnostic::on_unimplemented(
    message = "a schedule cannot keep its own `{Self}`",
    label = "needs `Clone + Send + 'static`",
    note = "derive `Clone` for it, or take it in an `Arc`"
)]
pub trait Repeatable {
    fn repeat(&self) -> Self;
}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + 'static> Repeatable for T {
    fn repeat(&self) -> Self {
        self.clone()
    }
}

pub fn repeated<T: Repeatable>(argument: &T) -> T {
    argument.repeat()
}
