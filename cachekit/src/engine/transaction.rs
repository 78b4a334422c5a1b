//! The evictions and puts that [`deferred`](crate::deferred) holds back until its future ends.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use super::{Core, Evictor, Put};
use crate::eviction::{Eviction, EvictionSet};
use crate::sync::lock_registry;
use crate::task;
use crate::value::Value;

const PUTS_AT_ONCE: usize = 64;

pub(crate) struct Transaction {
    outer: Option<Arc<Transaction>>,
    held: Mutex<Vec<Change>>,
}

/// Dropping a change evicts what it concerns.
enum Change {
    Evict(Evictor),
    Put(Box<Put>),
}

impl Change {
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
    pub(crate) fn inside(outer: Option<Arc<Self>>) -> Self {
        Self { outer, held: Mutex::default() }
    }

    pub(super) fn evict(&self, evictor: Evictor) {
        lock_registry(&self.held).push(Change::Evict(evictor));
    }

    pub(super) fn put(&self, put: Put) {
        lock_registry(&self.held).push(Change::Put(Box::new(put)));
    }

    /// What the transaction has made of `key`, if anything. A tag may be any key's.
    pub(super) fn written(&self, core: &Arc<Core>, key: &str) -> Option<Option<Value>> {
        let covers = |eviction: &Eviction| match eviction {
            Eviction::Key(evicted) => evicted == key,
            Eviction::Tag(_) => true,
            Eviction::Matching(pattern) => pattern.matcher()(key),
        };
        let held = lock_registry(&self.held);
        let mut own = held.iter().rev().filter(|change| Arc::ptr_eq(change.core(), core));
        let latest = own.find_map(|change| match change {
            Change::Put(put) => put.written(key),
            Change::Evict(evictor) => evictor.evictions.iter().any(covers).then_some(None),
        });
        drop(held);
        latest.or_else(|| self.outer.as_ref()?.written(core, key))
    }

    /// The database did not commit, so the values of the puts were never true.
    pub(crate) fn roll_back(&self) {
        let mut held = lock_registry(&self.held);
        *held = held.drain(..).map(|change| Change::Evict(change.withdrawn())).collect();
    }

    /// Carries out what was held back, or leaves it to the outer transaction.
    pub(crate) async fn finish(&self) {
        let mut held = self.pass_outward();
        while let Some(core) = held.first().map(|change| change.core().clone()) {
            let (own, others) =
                held.into_iter().partition(|change| Arc::ptr_eq(change.core(), &core));
            held = others;
            carry_out(own).await;
        }
    }

    /// Gives the changes to the outer transaction if there is one, and otherwise returns them.
    fn pass_outward(&self) -> Vec<Change> {
        let mut held = std::mem::take(&mut *lock_registry(&self.held));
        if let Some(outer) = &self.outer {
            lock_registry(&outer.held).append(&mut held);
        }
        held
    }
}

impl Drop for Transaction {
    /// A cancelled inner transaction still waits for the outer one's commit.
    fn drop(&mut self) {
        self.roll_back();
        self.pass_outward();
    }
}

/// Makes the changes of one service in a few round trips: the puts side by side, and then all the
/// evictions at once. Failures are counted, and their evictions retried.
async fn carry_out(changes: Vec<Change>) {
    let (mut puts, evictor) = sort_out(changes);
    while !puts.is_empty() {
        let some = puts.drain(..puts.len().min(PUTS_AT_ONCE));
        task::join_all(some.map(|put| put.finish()).collect()).await;
    }
    if let Some(evictor) = evictor {
        let _ = evictor.run().await;
    }
}

/// Leaves only what counts at the commit. A put that a later change overrides holds a value that
/// was never committed, so it is withdrawn. A key that is put later needs no eviction before that.
fn sort_out(changes: Vec<Change>) -> (Vec<Put>, Option<Evictor>) {
    let (mut puts, mut evictors) = (Vec::new(), Vec::new());
    let (mut changed_later, mut put_later) = (EvictionSet::default(), HashSet::new());
    for change in changes.into_iter().rev() {
        match change {
            Change::Put(put) if put.may_store() && !put.is_covered_by(&changed_later) => {
                put.evictions().iter().for_each(|key| changed_later.insert(key));
                put_later.extend(put.evictions().iter().cloned());
                puts.push(*put);
            }
            change => {
                let mut evictor = change.withdrawn();
                evictor.evictions.retain(|eviction| !put_later.contains(eviction));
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
