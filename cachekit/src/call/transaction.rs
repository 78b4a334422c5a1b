//! The evictions and puts that [`in_transaction`](crate::in_transaction) and
//! [`deferred`](crate::deferred) hold back until their future ends.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use super::{Core, Evictor, Put};
use crate::names::{Eviction, EvictionSet};
use crate::sync::lock_registry;
use crate::task;
use crate::value::Value;

const PUTS_AT_ONCE: usize = 64;

pub(crate) struct Transaction {
    outer: Option<Arc<Transaction>>,
    pub(super) puts: Puts,
    /// `None` once it has ended, which a task that `propagate` let in may outlive.
    held: Mutex<Option<Vec<Deferred>>>,
}

/// What becomes of a transaction's puts. Of two that are nested, the later one here wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Puts {
    StoredOnSuccess,
    Evicted,
}

/// Dropping a change evicts what it concerns.
enum Deferred {
    Evict(Evictor),
    Put(Box<Put>),
}

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Committed,
    Failed,
    /// Its COMMIT may be on its way.
    Cancelled,
}

impl Deferred {
    fn core(&self) -> &Arc<Core> {
        match self {
            Self::Evict(evictor) => &evictor.core,
            Self::Put(put) => put.core(),
        }
    }

    /// A put becomes the eviction of its keys.
    fn withdrawn(self) -> Evictor {
        match self {
            Self::Evict(evictor) => evictor,
            Self::Put(put) => put.into_evictor(),
        }
    }
}

impl Transaction {
    pub(crate) fn inside(outer: Option<&Arc<Self>>, puts: Puts) -> Self {
        let outer = outer.and_then(Self::still_open);
        let puts = outer.as_ref().map_or(puts, |outer| outer.puts.max(puts));
        Self { outer, puts, held: Mutex::new(Some(Vec::new())) }
    }

    /// The innermost of `transaction` and those around it that has not ended.
    pub(super) fn still_open(transaction: &Arc<Self>) -> Option<Arc<Self>> {
        std::iter::successors(Some(transaction), |it| it.outer.as_ref())
            .find(|it| lock_registry(&it.held).is_some())
            .cloned()
    }

    /// Gives the evictor back if no transaction is open any more.
    pub(super) fn evict(&self, evictor: Evictor) -> Option<Evictor> {
        self.hold(vec![Deferred::Evict(evictor)]).pop().map(Deferred::withdrawn)
    }

    /// If no transaction is open any more, nobody can tell whether the put's value was committed,
    /// so it becomes an eviction, which is given back.
    pub(super) fn put(&self, put: Put) -> Option<Evictor> {
        self.hold(vec![Deferred::Put(Box::new(put))]).pop().map(Deferred::withdrawn)
    }

    /// Adds `changes` to the innermost open transaction. Returns them if there is none.
    fn hold(&self, mut changes: Vec<Deferred>) -> Vec<Deferred> {
        for transaction in std::iter::successors(Some(self), |it| it.outer.as_deref()) {
            if let Some(held) = &mut *lock_registry(&transaction.held) {
                held.append(&mut changes);
                break;
            }
        }
        changes
    }

    /// What the transaction has made of `key`, if anything. A tag may be any key's.
    pub(super) fn written(&self, core: &Arc<Core>, key: &str) -> Option<Option<Value>> {
        let covers = |eviction: &Eviction| match eviction {
            Eviction::Key(evicted) => evicted == key,
            Eviction::Tag(_) => true,
            Eviction::Matching(pattern) => pattern.matcher()(key),
        };
        let held = lock_registry(&self.held);
        let mut own = held.iter().flatten().rev().filter(|change| Arc::ptr_eq(change.core(), core));
        let latest = own.find_map(|change| match change {
            Deferred::Put(put) => put.written(key),
            Deferred::Evict(evictor) => evictor.evictions.iter().any(covers).then_some(None),
        });
        drop(held);
        latest.or_else(|| self.outer.as_ref()?.written(core, key))
    }

    /// Ends it, and returns the changes unless the outer transaction takes them. If the database
    /// did not commit, the values of the puts were never true.
    fn end(&self, ending: Ending) -> Vec<Deferred> {
        let mut held = lock_registry(&self.held).take().unwrap_or_default();
        let withdraw = |change: Deferred| {
            let mut evictor = change.withdrawn();
            if ending == Ending::Cancelled {
                evictor.begin_write();
            }
            Deferred::Evict(evictor)
        };
        if ending != Ending::Committed {
            held = held.into_iter().map(withdraw).collect();
        }
        self.hold(held)
    }

    /// Its future was dropped. Dropping the changes starts their evictions.
    pub(crate) fn cancel(&self) {
        self.end(Ending::Cancelled);
    }

    /// Carries out what was held back, or leaves it to the outer transaction.
    pub(crate) async fn finish(&self, has_committed: bool) {
        let mut held = self.end(if has_committed { Ending::Committed } else { Ending::Failed });
        while let Some(core) = held.first().map(|change| change.core().clone()) {
            let (own, others) =
                held.into_iter().partition(|change| Arc::ptr_eq(change.core(), &core));
            held = others;
            carry_out(own).await;
        }
    }
}

/// Makes the changes of one service in a few round trips: the puts side by side, and then all the
/// evictions at once. Failures are counted, and their evictions retried.
async fn carry_out(changes: Vec<Deferred>) {
    let (mut puts, evictor) = sort_out(changes);
    while !puts.is_empty() {
        let some = puts.drain(..puts.len().min(PUTS_AT_ONCE));
        task::join_all(some.map(Put::commit).collect()).await;
    }
    if let Some(mut evictor) = evictor {
        let _ = evictor.run().await;
    }
}

/// Leaves only what counts at the commit. A put that a later change overrides holds a value that
/// was never committed, so it is withdrawn. A key that is put later needs no eviction before that.
fn sort_out(changes: Vec<Deferred>) -> (Vec<Put>, Option<Evictor>) {
    let (mut puts, mut evictors) = (Vec::new(), Vec::new());
    let (mut changed_later, mut put_later) = (EvictionSet::default(), HashSet::new());
    for change in changes.into_iter().rev() {
        match change {
            Deferred::Put(put) if put.may_store() && !put.is_covered_by(&changed_later) => {
                put.evictions().iter().for_each(|key| changed_later.insert(key));
                put_later.extend(put.evictions().iter().cloned());
                puts.push(*put);
            }
            change => {
                let mut evictor = change.withdrawn();
                if !evictor.is_writing {
                    evictor.evictions.retain(|eviction| !put_later.contains(eviction));
                }
                evictor.evictions.iter().for_each(|eviction| changed_later.insert(eviction));
                evictors.push(evictor);
            }
        }
    }

    let mut in_order = evictors.into_iter().rev();
    let mut all = in_order.next();
    if let Some(all) = &mut all {
        in_order.for_each(|later| all.absorb(later));
    }
    (puts, all)
}
