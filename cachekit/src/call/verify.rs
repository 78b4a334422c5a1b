//! `verify`: running the body of a hit, to see whether the entry is still right.
//!
//! The call loads as inside `refresh`, so other callers go on getting the entry. A value that
//! differs may only mean that a write has committed and its eviction is on its way. So it counts
//! only if, a little later, the entry is still there and no eviction has voided the load.

use std::pin::pin;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::Instant;

use super::cached::{Age, Cached};
use super::key::State;
use super::load::Load;
use crate::Error;
use crate::clock;
use crate::options::Placement;
use crate::remote::Release;
use crate::runtime::Driver;
use crate::stats::{Count, Warning};
use crate::task::Boxed;
use crate::value::Surveyed;

/// How long an eviction may come after its write.
const GRACE: Duration = Duration::from_millis(250);

/// Whether a call verifies its hit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verification {
    /// It was not picked.
    None,
    /// It was picked for that, if it turns out to be a hit.
    Wanted,
    /// It was a hit, and is now a load.
    Running,
}

#[derive(Default)]
pub(super) struct Verifying {
    /// What each key's look gave.
    hits: Vec<Cached>,
    /// The indices of those that the body contradicts.
    differing: Vec<usize>,
}

impl Load {
    /// [`resolve`](Self::resolve), which after a hit makes this caller load all the same.
    pub(super) async fn resolve_to_verify(&mut self, soft_deadline: Option<Instant>) {
        if let Some(resolving) = self.resolve_once(soft_deadline) {
            resolving.await;
        }
        let is_hit = !self.caller.has_waited() && self.has_found_all();
        // A `request` entry is meant to stay as it is for its request.
        let is_exempt = self.call.is_forced() || self.call.policy.placement == Placement::Request;
        // A token or a pool differs each time, and one that is made to be compared would never be closed.
        let is_a_resource = self.call.policy.ignores_scopes
            || self.call.has_reload_if()
            || self.call.hooks.as_ref().is_some_and(|hooks| hooks.on_remove.is_some());
        if !is_hit || is_exempt || is_a_resource || !self.call.wanted.can_compare() {
            return;
        }

        self.call.verification = Verification::Running;
        (0..self.keys.len()).for_each(|index| self.note_reloaded(index));
        self.body.time = None;
        let hits = self.keys.iter_mut().filter_map(|key| key.cached.take()).collect();
        self.verifying = Some(Box::new(Verifying { hits, differing: Vec::new() }));
        self.keys.iter_mut().for_each(|key| key.state = State::OPEN);
        if let Some(resolving) = self.resolve_once(soft_deadline) {
            resolving.await;
        }
    }

    pub(crate) fn is_verifying(&self) -> bool {
        self.verifying.is_some()
    }

    /// Answers with the hits after all, and leaves their entries as they are.
    pub(super) fn give_up_verifying(&mut self) {
        self.end_claims_after(Release::Abandoned);
        let hits = self.verifying.iter_mut().flat_map(|verifying| verifying.hits.drain(..));
        for (key, hit) in self.keys.iter_mut().zip(hits) {
            (key.cached, key.state) = (Some(hit), State::Found);
        }
    }

    /// In place of [`fill`](Self::fill).
    pub(super) fn finish_verifying(self: Box<Self>) -> Option<Boxed<'static, ()>> {
        if self.differing().is_empty() || self.caller.frame.is_tainted() {
            return None;
        }
        // On a task of its own, so that a caller with a short timeout does not cut it off every time.
        Some(match Handle::try_current().ok().filter(|_| self.call.driver == Driver::Task) {
            Some(runtime) => {
                let task = runtime.spawn(self.replace_if_unevicted());
                Box::pin(async { drop(task.await) })
            }
            None => Box::pin(self.replace_if_unevicted()),
        })
    }

    async fn replace_if_unevicted(mut self: Box<Self>) {
        let frame = self.caller.frame.clone();
        frame.watch(pin!(clock::sleep_until(Instant::now() + GRACE))).await;

        // The load's own guards began a moment after its lookup, and know nothing of other verifiers.
        let (keys, wanted) = (&self.keys, self.call.wanted);
        let queries = Vec::from_iter(self.differing().iter().map(|&index| keys[index].query()));
        let mut found = self.call.find(&queries).await.0.into_iter();
        let is_unchanged = |&index: &usize| {
            let both = found.next().flatten().zip(keys[index].cached.as_ref());
            both.is_some_and(|(now, before)| !wanted.differ(&now.value, &before.value))
        };
        if let Some(verifying) = &mut self.verifying {
            verifying.differing.retain(is_unchanged);
        }
        if let Some(filling) = self.store() {
            filling.await;
        }
    }

    /// Notes whether the body's value for the key at `index` differs from the entry.
    pub(crate) fn compare(&mut self, index: usize, loaded: Result<Surveyed, Error>) {
        let wanted = match self.call.policy.is_lossy {
            true => self.call.wanted.by_serde_form_alone(),
            false => self.call.wanted,
        };
        let cached = self.keys.get(index).and_then(|key| key.cached.as_ref());
        // What is cached could be stored, so it differs from a value that cannot.
        let differs = |cached| loaded.map_or(true, |loaded| wanted.differ(&loaded.value, cached));
        if cached.is_some_and(|cached| cached.age < Age::Expired && differs(&cached.value)) {
            self.verifying.iter_mut().for_each(|verifying| verifying.differing.push(index));
        }
    }

    fn differing(&self) -> &[usize] {
        self.verifying.as_ref().map_or(&[], |verifying| &verifying.differing)
    }

    /// The entry of the key at `index` has been replaced or removed.
    pub(super) fn note_replaced(&self, index: usize) {
        if !self.differing().contains(&index) {
            return;
        }
        let (recorder, site) = (&self.call.core.recorder, self.call.site);
        recorder.count(site, Count::Mismatch);
        if recorder.is_due(site, Warning::Mismatch) {
            tracing::warn!(
                target: "cachekit", template = site.template(),
                "an entry differed from what its body gives; a write does not evict it, or its key \
                 leaves out an argument"
            );
        }
    }
}
