//! Running futures side by side, and in the background.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;
use tokio::task::{AbortHandle, JoinHandle};

/// Keeps a future's state out of its caller's, and its code out of users' crates.
pub(crate) type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// A part of a call that may have to wait. In process it seldom does, and then nothing is boxed.
#[must_use]
#[allow(missing_debug_implementations, reason = "public only for expansions")]
pub struct Step<'a>(pub(crate) Option<Boxed<'a, ()>>);

impl Step<'_> {
    pub(crate) const DONE: Self = Self(None);
}

impl Future for Step<'_> {
    type Output = ();

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().map_or(Poll::Ready(()), |work| work.as_mut().poll(context))
    }
}

/// A spawned task that ends when its owner is dropped.
#[derive(Debug)]
pub(crate) struct OwnedTask(AbortHandle);

impl OwnedTask {
    pub(crate) fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl From<JoinHandle<()>> for OwnedTask {
    fn from(task: JoinHandle<()>) -> Self {
        Self(task.abort_handle())
    }
}

impl Drop for OwnedTask {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl From<AbortHandle> for OwnedTask {
    fn from(task: AbortHandle) -> Self {
        Self(task)
    }
}

/// Runs both to their ends.
///
/// An `async fn` would hold each future twice: once as its argument, and once while awaiting it.
pub(crate) fn join<A: Future, B: Future>(first: A, second: B) -> Join<A, B, A::Output, B::Output> {
    Join { first, second, outputs: (None, None) }
}

pin_project! {
    pub(crate) struct Join<A, B, X, Y> {
        #[pin]
        first: A,
        #[pin]
        second: B,
        outputs: (Option<X>, Option<Y>),
    }
}

impl<A: Future<Output = X>, B: Future<Output = Y>, X, Y> Future for Join<A, B, X, Y> {
    type Output = (X, Y);

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<(X, Y)> {
        let this = self.project();
        let (first, second) = this.outputs;
        advance(this.first, first, context);
        advance(this.second, second, context);
        if first.is_none() || second.is_none() {
            return Poll::Pending;
        }
        first.take().zip(second.take()).map_or(Poll::Pending, Poll::Ready)
    }
}

fn advance<F: Future>(future: Pin<&mut F>, output: &mut Option<F::Output>, context: &mut Context) {
    if output.is_none() {
        if let Poll::Ready(ready) = future.poll(context) {
            *output = Some(ready);
        }
    }
}

/// Runs all to their ends. Each wake polls every one that is left, so it suits up to a few hundred.
pub(crate) async fn join_all<F: Future>(futures: Vec<F>) -> Vec<F::Output> {
    let mut running: Vec<_> = futures.into_iter().map(|future| (Box::pin(future), None)).collect();
    poll_fn(|context| {
        for (future, output) in &mut running {
            advance(future.as_mut(), output, context);
        }
        let has_ended = running.iter().all(|(_, output)| output.is_some());
        if has_ended { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
    running.into_iter().filter_map(|(_, output)| output).collect()
}

/// `None` if it would have to wait.
#[cfg(feature = "http")]
pub(crate) async fn if_ready<T>(work: impl Future<Output = T>) -> Option<T> {
    let mut work = std::pin::pin!(work);
    match poll_fn(|context| Poll::Ready(work.as_mut().poll(context))).await {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

/// Runs both until one has ended.
pub(crate) fn race<A: Future, B: Future<Output = A::Output>>(first: A, second: B) -> Race<A, B> {
    Race { first, second }
}

pin_project! {
    pub(crate) struct Race<A, B> {
        #[pin]
        first: A,
        #[pin]
        second: B,
    }
}

impl<A: Future, B: Future<Output = A::Output>> Future for Race<A, B> {
    type Output = A::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<A::Output> {
        let this = self.project();
        match this.first.poll(context) {
            Poll::Ready(output) => Poll::Ready(output),
            Poll::Pending => this.second.poll(context),
        }
    }
}

/// Tasks that end with their owner, at most one for each name.
#[cfg(feature = "cron")]
#[derive(Default)]
pub(crate) struct NamedTasks(std::sync::Mutex<std::collections::HashMap<String, OwnedTask>>);

#[cfg(feature = "cron")]
impl NamedTasks {
    pub(crate) fn is_running(&self, name: &str) -> bool {
        crate::sync::lock_registry(&self.0).get(name).is_some_and(|task| !task.is_finished())
    }

    /// Starts a task under the first of `names` that is free, if any is.
    pub(crate) fn start(
        &self,
        names: impl IntoIterator<Item = String>,
        spawn: impl FnOnce(String) -> JoinHandle<()>,
    ) -> Option<AbortHandle> {
        let mut running = crate::sync::lock_registry(&self.0);
        running.retain(|_, task| !task.is_finished());
        let name = names.into_iter().find(|name| !running.contains_key(name))?;
        let task = spawn(name.clone());
        let handle = task.abort_handle();
        running.insert(name, task.into());
        Some(handle)
    }

    pub(crate) fn stop_all(&self) {
        crate::sync::lock_registry(&self.0).clear();
    }
}
