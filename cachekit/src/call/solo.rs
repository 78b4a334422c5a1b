//! The common miss in process: one key, no load around it, and nobody else who wants the key.
//!
//! It claims the key, runs the body and inserts the value, and allocates only for that. If more comes
//! of it, because the body reads other entries or fails, or a waiter joins, it becomes a [`Load`].

use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, Waker};

use smol_str::SmolStr;

use super::key::State;
use super::{Call, Context, Core, Home, Load, Missed, Offer, Origin, Scope, Verification};
use crate::clock::{self, Lifespan, Millis, Moment};
use crate::flight::{Frame, Start};
use crate::memory::{Entry, HashedKey, Ticket};
use crate::names::{Cell, Role, Sequence};
use crate::options::{Placement, Policy};
use crate::stats::Count;
use crate::value::{Surveyed, Top, Wanted};
use crate::{Options, key};

/// The exact clock would be a fifth of a quick miss. So it times only this many of a template's loads on
/// each thread, and bodies that wait. Over the rest, the errors of the coarse one cancel out.
const TIMED_EXACTLY: u64 = 1_000;

crate::sync::thread_local! {
    /// The last that ended on this thread, if nothing has touched its frame.
    static SPARE: std::cell::Cell<Option<Box<Solo>>> = const { std::cell::Cell::new(None) };
}

pub(crate) struct Solo {
    /// `None` once it has filled the key, or become a load.
    claim: Option<(Arc<Core>, Ticket)>,
    guard: Option<Arc<Cell>>,
    origin: Origin,
    options: Options,
    frame: Arc<Frame>,
    /// The frame again: in the body's context, as its waker, and to lend to the flight.
    context: Context,
    waker: Waker,
    leader: Option<Arc<Frame>>,
    position: Sequence,
    started: Moment,
    /// The uptime at which the body ended.
    ended: Millis,
}

impl Solo {
    /// Whether a call that the fast path did not answer may try to go solo.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn suits(Missed { core, scope, verification, .. }: &Missed, policy: &Policy) -> bool {
        let may_use_old_value = policy.refresh_after.is_some()
            || policy.stale_if_error.is_some()
            || policy.soft_timeout.is_some();
        *scope == Scope::Plain
            && *verification == Verification::None
            && policy.placement != Placement::Request
            && !may_use_old_value
            && core.remote.is_none()
            && core.is_enabled()
            && !tracing::enabled!(target: "cachekit", tracing::Level::DEBUG)
    }

    #[cold]
    fn new(core: &Core, origin: Origin) -> Box<Self> {
        let frame = Frame::new(core.id(), origin.driver, None, true);
        Box::new(Self {
            claim: None,
            guard: None,
            origin,
            options: Options::new(),
            context: Context::default().inside(&frame),
            waker: frame.clone().into(),
            leader: Some(frame.clone()),
            frame,
            position: 0,
            started: Moment::Coarse(0),
            ended: 0,
        })
    }

    /// Claims the key, or else gives what a [`Load`] needs.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn begin(
        missed: Missed,
        origin: Origin,
        key: &str,
        options: Options,
    ) -> ControlFlow<Box<Self>, (Missed, Options)> {
        let key = HashedKey { hash: missed.hash, text: key };
        if Self::suits(&missed, &options.policy) {
            if let Some((mut solo, ticket)) = Self::claim(&missed.core, origin, key, &options.tags)
            {
                (solo.claim, solo.options) = (Some((missed.core, ticket)), options);
                return Break(solo);
            }
        }
        Continue((missed, options))
    }

    /// `None` if the key has an entry or a flight, or is past a limit.
    fn claim(
        core: &Core,
        origin: Origin,
        key: HashedKey<'_>,
        tags: &[SmolStr],
    ) -> Option<(Box<Self>, Ticket)> {
        if tags.iter().map(|tag| tag.len()).fold(key.text.len(), usize::max) > key::MAX_BYTES {
            return None;
        }
        let spare = SPARE.try_with(std::cell::Cell::take).ok().flatten();
        let spare =
            spare.filter(|it| it.frame.service == core.id() && it.origin.driver == origin.driver);
        let mut solo = spare.unwrap_or_else(|| Self::new(core, origin));
        Context::with(|outer| solo.context = outer.inside(&solo.frame));

        let (memory, tally, uptime) =
            (&core.memory, core.recorder.tally(origin.site), clock::uptime());
        if !tags.is_empty() {
            solo.guard = memory.bundle(memory.hold(Role::Tag, tags, None));
        }
        let is_exact = tally.get(Count::Load) < TIMED_EXACTLY;
        solo.started = if is_exact { Moment::exact() } else { Moment::Coarse(uptime) };
        (solo.origin, solo.position) = (origin, memory.position());
        let (now, leader) = (core.settings.clock.at(uptime), solo.leader.take()?);
        let ticket = memory.main.claim_if_free(key, now, leader, &solo.guard, solo.start())?;
        tally.add(Count::Miss, 1);
        tally.add(Count::Load, 1);
        Some((solo, ticket))
    }

    fn start(&self) -> Start {
        Start { at: self.position + 1, time: self.started, may_lag: true, versions: None }
    }

    #[inline]
    pub(crate) fn poll<F: Future>(&mut self, body: Pin<&mut F>, task: &Waker) -> Poll<F::Output> {
        self.frame.resume();
        let polled = {
            let _entered = self.context.enter();
            body.poll(&mut std::task::Context::from_waker(&self.waker))
        };
        if polled.is_pending() {
            self.suspend(task)
        } else {
            self.end_body()
        }
        polled
    }

    fn suspend(&mut self, task: &Waker) {
        if let (Moment::Coarse(_), Some((core, ticket))) = (self.started, &self.claim) {
            self.started = Moment::Exact(self.started.instant());
            core.memory.main.start(*ticket, self.start());
        }
        self.frame.suspend(task);
    }

    #[inline]
    fn end_body(&mut self) {
        self.ended = clock::uptime();
        if let (took @ 1.., Some((core, _))) = (self.started.nanos_until(self.ended), &self.claim) {
            core.recorder.add(self.origin.site, Count::LoadNanos, took);
        }
    }

    /// Stores the body's value, or else gives the load that is to do so.
    #[inline]
    pub(crate) fn fill(
        mut self: Box<Self>,
        Surveyed { value, survey }: Surveyed,
        computed_ttl: Option<Millis>,
    ) -> Option<Box<Load>> {
        let ((core, ticket), policy) = (self.claim.as_ref()?, &self.options.policy);
        let ttl = core.ttl_of(survey.top, computed_ttl, policy);
        let life = Lifespan::new(core.settings.clock.at(self.ended), policy.jittered(ttl), 0);
        let writer = self.origin.instance.fingerprint();
        let mut entry = Entry::new(value, survey.bytes, life, policy.version(), writer);
        entry.build_on(self.guard.clone(), None);

        let is_simple = ttl > 0 && survey.top != Top::Failure && !self.frame.has_reads();
        match if is_simple { core.memory.main.fill_if_alone(*ticket, entry) } else { Err(entry) } {
            Ok(leader) => {
                (self.claim, self.guard, self.leader) = (None, None, Some(leader));
                self.put_back();
                None
            }
            Err(Entry { value, .. }) => {
                self.into_load(Some(Offer::new(Ok(Surveyed { value, survey }), computed_ttl)))
            }
        }
    }

    fn put_back(self: Box<Self>) {
        if Arc::strong_count(&self.frame) == 4 && self.frame.is_new() && self.context.is_bare() {
            let _ = SPARE.try_with(|spare| spare.set(Some(self)));
        } else {
            self.frame.close();
        }
    }

    /// A load whose body has ended.
    #[cold]
    pub(crate) fn into_load(mut self: Box<Self>, offer: Option<Offer>) -> Option<Box<Load>> {
        let (core, ticket) = self.claim.take()?;
        let (claim, key) = core.memory.main.claim_of(ticket);
        let call = Call::new(core, self.origin, Wanted::nothing(), self.options.policy);
        // What held when the key was claimed decides.
        let call = Call { home: Home::Memory, ..call };
        let mut load = Load::one(call, &key, std::mem::take(&mut self.options.tags));
        (load.caller.frame, load.body.position) = (self.frame.clone(), self.position);
        load.keys[0].state = State::loading(claim, self.guard.take(), None);
        load.offer(0, offer);
        Some(load)
    }
}

impl Drop for Solo {
    fn drop(&mut self) {
        if let Some((core, ticket)) = &self.claim {
            self.frame.abandon();
            drop(core.memory.main.claim_of(*ticket));
        }
    }
}
