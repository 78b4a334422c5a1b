//! One miss, or one batch of them, from the first lookup to the fill.

use std::pin::Pin;
use std::sync::Arc;

use smallvec::SmallVec;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tracing::Instrument;

use super::caller::Caller;
use super::key::{Key, State, Target};
use super::{Age, Call, Context, Offer};
use crate::memory::{Claim, Frame, Outcome, Position, Sequence, Start};
use crate::names::Dependencies;
use crate::remote::{Leases, Release};
use crate::stats::Count;
use crate::store::journal;
use crate::task::Boxed;
use crate::value::Value;

pub(crate) struct Load {
    pub(crate) call: Call,
    /// Sorted by name, without duplicates, so that batches claim their keys in one order.
    pub(crate) keys: SmallVec<[Key; 1]>,
    /// When to stop waiting for another's load, if there is an expired value to return.
    pub(crate) soft_deadline: Option<Instant>,
    pub(super) caller: Caller,
    pub(super) leases: Option<Leases>,
    pub(super) body: Body,
    /// The store's journal from before the body. `None` if it is not needed, or could not be read.
    pub(super) store_position: Option<journal::Position>,
    /// While verifying: what each key's lookup gave, and the indices of those that the body contradicts.
    pub(super) hits: Vec<Value>,
    pub(super) differing: Vec<usize>,
}

/// What was noted just before the body started.
#[derive(Default)]
pub(super) struct Body {
    pub(super) started_at: Sequence,
    /// In the journal of the service's tiers, and in that of the values kept under `outage_ttl`.
    pub(super) position: Position,
    pub(super) outage_position: Position,
    /// It was free to use what this process keeps.
    pub(super) may_lag: bool,
}

impl Load {
    /// Inlined, since each move of a call or a key is a large copy.
    #[inline(always)]
    pub(crate) fn new(call: Call, keys: SmallVec<[Key; 1]>) -> Box<Self> {
        Box::new(Self {
            caller: Caller::new(&call, keys.len()),
            call,
            keys,
            soft_deadline: None,
            leases: None,
            body: Body::default(),
            store_position: None,
            hits: Vec::new(),
            differing: Vec::new(),
        })
    }

    /// The age of the value that the load of a single key is to replace.
    pub(crate) fn cached_age(&self) -> Option<Age> {
        Some(self.keys.first()?.cached.as_ref()?.age)
    }

    /// That value, for a caller that returns it and leaves the load to run.
    pub(crate) fn serve_cached(&self) -> Option<Value> {
        let cached = self.keys.first()?.cached.as_ref()?;
        self.call.inherit_from(cached);
        Some(cached.value.clone())
    }

    /// Readies it to outlive its caller, for as long as the permit is held. `None` if too many do.
    pub(crate) fn detach(&mut self) -> Option<OwnedSemaphorePermit> {
        let permit = self.call.core.background.clone().try_acquire_owned().ok()?;
        self.call.context = self.call.context.detached();
        Some(permit)
    }

    /// Awaits `body` in place, so that the cached calls inside know of this load.
    pub(crate) async fn run<F: Future>(&mut self, body: Pin<&mut F>) -> F::Output {
        let started = Instant::now();
        let (frame, context, span) = self.start_body(started);
        let output = context.enter(frame.watch(body)).instrument(span).await;
        self.end_body(started);
        output
    }

    fn start_body(&mut self, time: Instant) -> (Arc<Frame>, Context, tracing::Span) {
        let Self { call, keys, caller, body, .. } = self;
        let core = &call.core;
        call.count(Count::Load);
        body.started_at = core.next_sequence();
        body.position = core.tier.journal.position();
        if let Some(tier) = &core.tiers.outage {
            body.outage_position = tier.journal.position();
        }

        let (frame, mut turns) = (caller.frame(call).clone(), 0);
        for leader in keys.iter_mut().filter_map(Key::leader) {
            let versions = match &leader.target {
                Target::Store(turn) => Some(turn.versions.clone()),
                Target::Tier | Target::Nothing => None,
            };
            turns += usize::from(versions.is_some());
            leader.claim.start(Start { at: body.started_at, time, versions });
        }
        if turns > 1 {
            frame.note_batch();
        }

        let context = call.context.inside(&frame, turns > 0);
        body.may_lag = context.shared_depth == 0;
        let span =
            tracing::debug_span!(target: "cachekit", "load", template = call.site.template());
        (frame, context, span)
    }

    fn end_body(&self, started: Instant) {
        let (took, template) = (started.elapsed(), self.call.site.template());
        self.call.core.recorder.add(self.call.site, Count::LoadNanos, took.as_nanos() as u64);
        tracing::debug!(target: "cachekit", template, ?took, "loaded");
    }

    /// The body's value for the key at `index`.
    pub(crate) fn offer(&mut self, index: usize, offer: Option<Offer>) {
        if let Some(leader) = self.keys.get_mut(index).and_then(Key::leader) {
            leader.value = offer.and_then(|offer| self.call.storable(offer).ok().flatten());
        }
    }

    /// Names that only the key at `index` depends on. The enclosing load must be told apart.
    pub(crate) fn depend_on(&mut self, index: usize, names: &[String]) {
        if let Some(leader) = self.keys.get_mut(index).and_then(Key::leader) {
            for name in names {
                Arc::make_mut(leader.dependencies.get_or_insert_default()).add(name, None);
            }
        }
    }

    /// The body failed: waiters go on by themselves, and the old values stay.
    ///
    /// If it only ran to verify hits, the keys are found again.
    pub(crate) fn fail(&mut self) {
        if self.is_verifying() {
            self.call.count(Count::LoadFailure);
            return self.give_up_verifying();
        }
        self.note_failure();
        self.release_soon();
    }

    /// [`fail`](Self::fail), and then answers the open keys with the values that they were to
    /// replace, where the options allow. Returns whether it could.
    pub(crate) fn fall_back(&mut self) -> Boxed<'_, bool> {
        Box::pin(async {
            let is_due =
                |key: &Key| key.cached.as_ref().is_some_and(|cached| cached.age == Age::Due);
            let is_refresh = self.keys.iter().any(is_due) && !self.call.is_forced();
            if self.is_verifying() || (!self.call.falls_back() && !is_refresh) {
                self.fail();
                return self.is_verifying();
            }

            // The next caller goes by the failure that the release records, so it must find it.
            self.note_failure();
            let (frame, release) = (self.caller.frame(&self.call).clone(), self.failed());
            if let Some(leases) = self.leases.take() {
                frame.watch(std::pin::pin!(leases.release(release))).await;
            }
            self.release_soon();
            self.answer_from_cache().await
        })
    }

    /// The body failed in a way that makes the old values wrong too, so they are removed.
    pub(crate) fn reject(mut self: Box<Self>) -> Option<Boxed<'static, ()>> {
        self.call.count(Count::LoadFailure);
        self.settle(&Dependencies::default(), false);
        self.store_settled()
    }

    fn note_failure(&mut self) {
        self.call.count(Count::LoadFailure);
        for leader in self.keys.iter_mut().filter_map(Key::leader) {
            leader.claim.ends_with(Outcome::Failed);
        }
    }

    fn failed(&self) -> Release {
        Release::Failed { pause: self.call.policy.refresh_pause() }
    }

    /// Ends the load without a fill, and puts off the next refresh.
    pub(super) fn release_soon(&mut self) {
        let Self { call, keys, .. } = self;
        let due_again = call.core.settings.clock.now() + call.policy.refresh_pause();
        let aged_from = call.policy.refresh_after.map_or(0, |age| due_again.saturating_sub(age));
        for key in keys.iter_mut().filter(|key| key.cached.is_some()) {
            if let Some(leader) =
                key.leader().filter(|leader| matches!(leader.target, Target::Tier))
            {
                leader.claim.note_failure(aged_from);
            }
        }
        self.end_claims_after(self.failed());
    }

    /// The flights end after the leases, so that their waiters find the keys free.
    pub(super) fn end_claims_after(&mut self, release: Release) {
        let claim = |key: &mut Key| match key.take_state() {
            State::Loading(leader) => Some(leader.claim),
            State::Leasing { claim, .. } => Some(claim),
            other => {
                key.state = other;
                None
            }
        };
        let claims: Vec<Claim> = self.keys.iter_mut().filter_map(claim).collect();
        if let Some(leases) = self.leases.take() {
            leases.release_soon(release, claims);
        }
    }

    pub(super) async fn answer_from_cache(&mut self) -> bool {
        let open = self.keys.iter().filter(|key| !key.is_found());
        let queries: Vec<_> = open.map(Key::query).collect();
        let Some(values) = self.call.fallback(&queries).await else { return false };
        for (key, value) in self.keys.iter_mut().filter(|key| !key.is_found()).zip(values) {
            key.state = State::Found(Some(value));
        }
        true
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        if self.leases.is_some() {
            self.end_claims_after(Release::Abandoned);
        }
    }
}
