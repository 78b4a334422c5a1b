//! Wrappers that change how the cached calls inside a future behave. None crosses a spawn.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};

use pin_project_lite::pin_project;

use self::sealed::Outcome as _;
use crate::engine::{Context, Mode, RequestScope, Transaction, scoped};
use crate::task::Boxed;

/// Makes every cached call inside `future` run its body and store the result.
///
/// Other callers get the old value meanwhile, and keep it if the body fails. Of refreshes that
/// overlap, each is stored when it ends, unless one that began later has been.
pub fn refresh<F: Future>(future: F) -> impl Future<Output = F::Output> {
    in_mode(Mode::Refresh, future)
}

/// Makes every call inside `future` neither read nor store. Evictions go through, and a put or a
/// `set` becomes one.
pub fn bypass<F: Future>(future: F) -> impl Future<Output = F::Output> {
    in_mode(Mode::Bypass, future)
}

fn in_mode<F: Future>(mode: Mode, future: F) -> impl Future<Output = F::Output> {
    scoped(move |outer| Context { mode: outer.mode.max(mode), ..outer }, future)
}

/// Gives `request` entries a place to live: they are shared inside `future` and freed with it.
///
/// ```
/// #[cachekit::cacheable("permissions:{user}", request)]
/// async fn permissions(user: u64) -> Vec<String> {
///     vec![format!("read:{user}")]
/// }
///
/// # #[tokio::main] async fn main() {
/// cachekit::request_scope(async {
///     permissions(7).await; // runs the body
///     permissions(7).await; // does not
/// })
/// .await;
/// # }
/// ```
pub fn request_scope<F: Future>(future: F) -> impl Future<Output = F::Output> {
    scoped(
        |outer| Context { request: Some(Arc::new(RequestScope::inside(&outer))), ..outer },
        future,
    )
}

/// Holds back the evictions and puts inside `future` until it ends. Wrap a database transaction,
/// commit included, so that no reader can refill the old row before the commit.
///
/// Cached calls inside run their bodies and store nothing: they see the transaction's own writes
/// and publish none of them. After an `Err`, a panic or cancellation, puts become evictions.
///
/// ```
/// # #[cachekit::cache_evict("user:{id}")]
/// # async fn rename(id: u64) -> std::io::Result<()> { Ok(()) }
/// # async fn commit() -> std::io::Result<()> { Ok(()) }
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// cachekit::deferred(async {
///     rename(7).await?;
///     commit().await
/// })
/// .await // user:7 is evicted here
/// # }
/// ```
pub fn deferred<F: Future<Output: TransactionOutcome>>(
    future: F,
) -> impl Future<Output = F::Output> {
    let begin = |outer: Context| {
        let transaction = Some(Arc::new(Transaction::inside(outer.transaction.clone())));
        Context { transaction, ..outer }
    };
    scoped(begin, Deferred::Running { future })
}

pin_project! {
    /// Runs a future, and then finishes the transaction that it is polled in.
    #[project = DeferredParts]
    enum Deferred<F: Future> {
        Running { #[pin] future: F },
        Finishing { finish: Boxed<'static, ()>, output: Option<F::Output> },
    }
}

impl<F: Future<Output: TransactionOutcome>> Future for Deferred<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, task: &mut std::task::Context<'_>) -> Poll<F::Output> {
        loop {
            match self.as_mut().project() {
                DeferredParts::Running { future } => {
                    let output = ready!(future.poll(task));
                    let finish = Box::pin(finish(output.committed()));
                    self.set(Self::Finishing { finish, output: Some(output) });
                }
                DeferredParts::Finishing { finish, output } => {
                    ready!(finish.as_mut().poll(task));
                    return output.take().map_or(Poll::Pending, Poll::Ready);
                }
            }
        }
    }
}

async fn finish(has_committed: bool) {
    let Some(transaction) = Context::current().transaction else { return };
    if !has_committed {
        transaction.roll_back();
    }
    transaction.finish().await;
}

/// What a [`deferred`] future may return: a `Result`, or `()`.
pub trait TransactionOutcome: sealed::Outcome {}

impl<T, E> TransactionOutcome for Result<T, E> {}
impl TransactionOutcome for () {}

mod sealed {
    pub trait Outcome {
        fn committed(&self) -> bool;
    }

    impl<T, E> Outcome for Result<T, E> {
        fn committed(&self) -> bool {
            self.is_ok()
        }
    }

    impl Outcome for () {
        fn committed(&self) -> bool {
            true
        }
    }
}
