use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use self::sealed::Outcome as _;
use crate::context::Context;
use crate::engine::{Core, Evictor, Put};
use crate::eviction::Eviction;
use crate::shared::Pending;
use crate::sync::lock_registry;
use crate::value::Value;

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
pub async fn deferred<F: Future<Output: TransactionOutcome>>(future: F) -> F::Output {
    let context = Context::current();
    let own = Arc::new(Deferred { outer: context.deferred.clone(), held: Mutex::default() });
    let output = Context { deferred: Some(own.clone()), ..context }.enter(future).await;
    let mut held = own.take();
    if !output.committed() {
        held.iter_mut().for_each(Change::withdraw);
    }
    match &own.outer {
        Some(outer) => lock_registry(&outer.held).append(&mut held),
        None => {
            withdraw_superseded(&mut held);
            for change in held {
                // Failures are counted, and their evictions retried.
                let _ = match change {
                    Change::Evict(evictor) => evictor.run().await,
                    Change::Put(put) => put.finish().await,
                };
            }
        }
    }
    output
}

/// A put that a later change overrides holds a value that was never committed.
fn withdraw_superseded(held: &mut [Change]) {
    let mut by_service: HashMap<*const Core, Pending> = HashMap::new();
    for change in held.iter_mut().rev() {
        let (core, evictions) = match change {
            Change::Evict(evictor) => (&evictor.core, &evictor.evictions[..]),
            Change::Put(put) => {
                if by_service
                    .get(&Arc::as_ptr(put.core()))
                    .is_some_and(|later| put.is_covered(later))
                {
                    put.withdraw();
                }
                (put.core(), put.evictions())
            }
        };
        let later = by_service.entry(Arc::as_ptr(core)).or_default();
        evictions.iter().for_each(|eviction| later.insert(eviction.clone()));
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

/// Dropping a change evicts what it concerns.
enum Change {
    Evict(Evictor),
    Put(Box<Put>),
}

impl Change {
    fn withdraw(&mut self) {
        if let Self::Put(put) = self {
            put.withdraw();
        }
    }
}

pub(crate) struct Deferred {
    outer: Option<Arc<Deferred>>,
    held: Mutex<Vec<Change>>,
}

impl Deferred {
    pub(crate) fn evict(&self, evictor: Evictor) {
        lock_registry(&self.held).push(Change::Evict(evictor));
    }

    pub(crate) fn put(&self, put: Put) {
        lock_registry(&self.held).push(Change::Put(Box::new(put)));
    }

    fn take(&self) -> Vec<Change> {
        std::mem::take(&mut lock_registry(&self.held))
    }

    /// What the transaction has made of `key`, if anything. A tag may be any key's.
    pub(crate) fn written(&self, core: &Arc<Core>, key: &str) -> Option<Option<Value>> {
        let covers = |eviction: &Eviction| match eviction {
            Eviction::Key(evicted) => evicted == key,
            Eviction::Tag(_) => true,
            Eviction::Matching(pattern) => pattern.matcher()(key),
        };
        let latest = lock_registry(&self.held).iter().rev().find_map(|change| match change {
            Change::Put(put) if Arc::ptr_eq(put.core(), core) => put.written(key),
            Change::Evict(evictor) if Arc::ptr_eq(&evictor.core, core) => {
                evictor.evictions.iter().any(covers).then_some(None)
            }
            _ => None,
        });
        latest.or_else(|| self.outer.as_ref()?.written(core, key))
    }
}

impl Drop for Deferred {
    /// A cancelled inner transaction still waits for the outer one's commit.
    fn drop(&mut self) {
        let Some(outer) = &self.outer else { return };
        let mut held = self.take();
        held.iter_mut().for_each(Change::withdraw);
        lock_registry(&outer.held).append(&mut held);
    }
}
