//! Wrappers that change how the cached calls inside a future behave. None crosses a spawn
//! without [`propagate`].

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};

use cachekit_syntax::slip::Role;
use pin_project_lite::pin_project;

use self::sealed::Outcome as _;
use crate::call::{Context, Mode, Puts, RequestScope, Scopes, Transaction, scoped};
use crate::names::warn_of_slip;
use crate::task::Boxed;

/// Makes every cached call inside `future` run its body and store the result.
///
/// Other callers get the old value meanwhile, and keep it if the body fails. Of refreshes that
/// overlap, each is stored when it ends, unless one that began later has been.
///
/// So that a recursion ends, one outermost call repeats at most 256 reloads. After that, a key that it
/// has reloaded already is read as usual.
pub fn refresh<F: Future>(future: F) -> impl Future<Output = F::Output> {
    in_mode(Mode::new_refresh, future)
}

/// Makes every call inside `future` neither read nor store. Evictions go through, and a put or a
/// `set` becomes one.
pub fn bypass<F: Future>(future: F) -> impl Future<Output = F::Output> {
    in_mode(|| Mode::Bypass, future)
}

fn in_scopes<F: Future>(
    change: impl FnOnce(&mut Scopes),
    future: F,
) -> impl Future<Output = F::Output> {
    scoped(|outer| outer.changed(change), future)
}

fn in_mode<F: Future>(mode: fn() -> Mode, future: F) -> impl Future<Output = F::Output> {
    in_scopes(move |scopes| scopes.mode = scopes.mode.max(mode()), future)
}

/// Makes the value that is being loaded depend on `names`. Outside a load it does nothing.
///
/// The entry then goes when the key or the tag of any of these names is evicted or written, or
/// when a prefix, a pattern or `clear` covers it. No entry need exist under the name. Cached calls
/// in the body are dependencies already; this is for what the body reads by other means.
///
/// ```
/// # #[derive(Clone, serde::Serialize, serde::Deserialize)] struct User { id: u64 }
/// # async fn query_members(team: u64) -> Vec<User> { Vec::new() }
/// #[cachekit::cacheable("members:{team}")]
/// async fn members(team: u64) -> Vec<User> {
///     let users = query_members(team).await;
///     cachekit::depends_on(users.iter().map(|user| cachekit::key!("user:{user.id}")));
///     users
/// }
/// ```
///
/// A value whose body reads more than 4,096 names, or one of over 16 KiB, is returned and counted as
/// oversized, and not stored. On a store, the names beneath its cached calls count too.
pub fn depends_on(names: impl IntoIterator<Item: AsRef<str>>) {
    let names = names.into_iter().inspect(|name| warn_of_slip(name.as_ref(), Role::Label));
    Context::current().depend_on(names);
}

/// In a body: returns its value without storing it, and stores none of the loads around it, even through
/// [`untracked`]. Outside a load it does nothing, and so in a task that was spawned without [`propagate`].
///
/// It is for a fallback or a partial answer. Callers that are waiting for this load get the value too. An
/// older entry stays as it is, but a put evicts its key. In a batch it holds for every id.
///
/// It does not follow a value that you pass to a `set`, and it changes no HTTP header.
///
/// ```
/// # async fn fetch_tips(user: u64) -> std::io::Result<Vec<String>> { Ok(Vec::new()) }
/// #[cachekit::cacheable("tips:{user}", ttl = "1h")]
/// async fn tips(user: u64) -> Vec<String> {
///     fetch_tips(user).await.unwrap_or_else(|_| {
///         cachekit::do_not_store();
///         Vec::new()
///     })
/// }
/// ```
pub fn do_not_store() {
    Context::current().taint();
}

/// Keeps what `future` reads from becoming a dependency of the enclosing load.
///
/// ```
/// # #[cachekit::cacheable("token")] async fn token() -> String { String::new() }
/// # async fn fetch_rate(token: &str) -> f64 { 1.0 }
/// #[cachekit::cacheable("rate", ttl = 60)]
/// async fn rate() -> f64 {
///     // A new token makes no rate wrong.
///     fetch_rate(&cachekit::untracked(token()).await).await
/// }
/// ```
pub fn untracked<F: Future>(future: F) -> impl Future<Output = F::Output> {
    in_scopes(|scopes| scopes.is_untracked = true, future)
}

/// Makes `future` keep the scopes and the load that this is called in, wherever it is polled.
///
/// A spawned task starts with none, so what it reads would be no dependency of the load that
/// spawned it. Only what it has read by the time that load's body ends counts.
///
/// ```
/// # #[cachekit::cacheable("user:{id}")] async fn user(id: u64) -> String { String::new() }
/// #[cachekit::cacheable("greeting:{id}")]
/// async fn greeting(id: u64) -> Result<String, tokio::task::JoinError> {
///     let name = tokio::spawn(cachekit::propagate(user(id))).await?;
///     Ok(format!("Hello, {name}"))
/// }
/// ```
pub fn propagate<F: Future>(future: F) -> impl Future<Output = F::Output> {
    Context::current().around(future)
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
    in_scopes(|scopes| scopes.request = Some(Arc::new(RequestScope::inside(scopes))), future)
}

/// Holds back the evictions inside `future` until it ends. Wrap a database transaction, commit
/// included, so that no reader can refill the old row before the commit.
///
/// Cached calls inside run their bodies and store nothing: they see the transaction's own writes
/// and publish none of them. A put or a `set` becomes an eviction, whatever `future` returns, since
/// no return value proves a commit. So does a `set_if_absent`: take a lock before the transaction.
///
/// Put a timeout outside it. Only then can it tell that a COMMIT may still be on its way, and repeat
/// its evictions later.
///
/// ```
/// # #[cachekit::cache_evict("user:{id}")]
/// # async fn rename(id: u64) -> std::io::Result<()> { Ok(()) }
/// # async fn commit() -> std::io::Result<()> { Ok(()) }
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// cachekit::in_transaction(async {
///     rename(7).await?;
///     commit().await
/// })
/// .await // user:7 is evicted here
/// # }
/// ```
pub fn in_transaction<F: Future>(future: F) -> impl Future<Output = F::Output> {
    transaction(Puts::Evicted, |_| false, future)
}

/// As [`in_transaction`], but puts and `set`s are stored if `future` returns `Ok` or `()`. After an
/// `Err`, a panic or cancellation, they become evictions.
///
/// It takes every `Ok` for a commit. If the transaction was rolled back, a value that never existed
/// is served, and no feed can mend that. Prefer [`in_transaction`].
///
/// ```
/// # struct Transaction;
/// # impl Transaction { async fn commit(self) -> std::io::Result<()> { Ok(()) } }
/// #[cachekit::cache_put("stock")]
/// async fn take_stock(transaction: &mut Transaction) -> std::io::Result<i32> {
///     Ok(-1) // write the row here
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), cachekit::BoxError> {
/// cachekit::deferred(async {
///     let mut transaction = Transaction;
///     if take_stock(&mut transaction).await? < 0 {
///         return Ok(None); // This rolls back, and is still an `Ok`.
///     }
///     transaction.commit().await.map(Some)
/// })
/// .await?;
/// assert_eq!(cachekit::CacheService::global().get("stock").await?, Some(-1));
/// # Ok(()) }
/// ```
pub fn deferred<F: Future<Output: TransactionOutcome>>(
    future: F,
) -> impl Future<Output = F::Output> {
    transaction(Puts::StoredOnSuccess, |output| output.committed(), future)
}

fn transaction<F: Future>(
    puts: Puts,
    proves_a_commit: fn(&F::Output) -> bool,
    future: F,
) -> impl Future<Output = F::Output> {
    let begin = move |scopes: &mut Scopes| {
        scopes.transaction = Some(Arc::new(Transaction::inside(scopes.transaction.as_ref(), puts)));
    };
    in_scopes(begin, Deferred::Running { future, proves_a_commit, open: None })
}

pin_project! {
    /// Runs a future, and then finishes the transaction that it is polled in.
    #[project = DeferredParts]
    enum Deferred<F: Future> {
        Running { #[pin] future: F, proves_a_commit: fn(&F::Output) -> bool, open: Option<Open> },
        Finishing { finish: Boxed<'static, ()>, output: Option<F::Output> },
    }
}

impl<F: Future> Future for Deferred<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, task: &mut std::task::Context<'_>) -> Poll<F::Output> {
        loop {
            match self.as_mut().project() {
                DeferredParts::Running { future, proves_a_commit, open } => {
                    open.get_or_insert_with(|| Open(Context::current().transaction()));
                    let output = ready!(future.poll(task));
                    let finish = Box::pin(finish(open.take(), proves_a_commit(&output)));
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

/// Cancels a transaction that is dropped before it has finished.
struct Open(Option<Arc<Transaction>>);

impl Drop for Open {
    fn drop(&mut self) {
        if let Some(transaction) = &self.0 {
            transaction.cancel();
        }
    }
}

async fn finish(open: Option<Open>, has_committed: bool) {
    if let Some(Open(Some(transaction))) = &open {
        transaction.finish(has_committed).await;
    }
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
