//! One miss, or one batch of them, from the first lookup to the fill.

use std::pin::Pin;
use std::sync::Arc;

use smallvec::SmallVec;
use tokio::time::Instant;
use tracing::Instrument;

use super::caller::Caller;
use super::fill::LateTags;
use super::key::{Key, State, Target};
use super::{Age, Call, Context, Offer};
use crate::local::{Claim, Frame, Outcome, Position, Sequence, Start};
use crate::shared::{Leases, Release};
use crate::stats::Count;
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
    pub(super) late_tags: Option<Box<LateTags>>,
}

/// What was noted just before the body started.
#[derive(Default)]
pub(super) struct Body {
    pub(super) started_at: Sequence,
    /// For a copy of the value in the local tier.
    pub(super) copy_position: Option<Position>,
    /// For keeping the value under `outage_ttl`.
    pub(super) outage_position: Option<Position>,
}

impl Load {
    pub(crate) fn new(call: Call, keys: SmallVec<[Key; 1]>) -> Self {
        let caller = Caller::new(&call, keys.len());
        Self {
            call,
            keys,
            soft_deadline: None,
            caller,
            leases: None,
            body: Body::default(),
            late_tags: None,
        }
    }

    /// The value that the load of a single key is to replace.
    pub(crate) fn cached(&self) -> Option<(&Value, Age)> {
        self.keys.first()?.cached.as_ref().map(|cached| (&cached.value, cached.age))
    }

    /// Awaits `body` in place, so that the cached calls inside know of this load.
    pub(crate) async fn run<F: Future>(&mut self, body: Pin<&mut F>) -> F::Output {
        let (frame, context, span) = self.start_body();
        let started = Instant::now();
        let output = context.enter(frame.watch(body)).instrument(span).await;
        self.end_body(started);
        output
    }

    fn start_body(&mut self) -> (Arc<Frame>, Context, tracing::Span) {
        let Self { call, keys, caller, body, late_tags, .. } = self;
        let core = &call.core;
        call.count(Count::Load);
        if core.shared.is_some() || late_tags.is_some() {
            let is_copied = core.settings.local_tier && call.store().is_some();
            *body = Body {
                started_at: core.next_sequence(),
                copy_position: is_copied.then(|| core.tier.position()),
                outage_position: core.tiers.outage.as_ref().map(|tier| tier.position()),
            };
        }

        let (frame, mut claims) = (caller.frame(call).clone(), 0);
        for leader in keys.iter_mut().filter_map(Key::leader) {
            let versions = match &leader.target {
                Target::Store(turn) => Some(turn.versions.clone()),
                Target::Tier | Target::Nothing => None,
            };
            leader.claim.start(Start { at: body.started_at, versions });
            claims += 1;
        }
        if claims > 1 && call.store().is_some() {
            frame.note_batch();
        }

        let context = Context { frame: Some(frame.clone()), ..call.context.clone() };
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

    /// The body failed: waiters go on by themselves, and the old values stay.
    pub(crate) fn fail(&mut self) {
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
            if !self.call.policy.falls_back() && !is_refresh {
                self.fail();
                return false;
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
    fn end_claims_after(&mut self, release: Release) {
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
