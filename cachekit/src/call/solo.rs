//! The common miss in process: one key, no load around it, and nobody else who wants the key.
//!
//! It claims the key, runs the body and inserts the value, and allocates only for that. If more comes
//! of it, because the body reads other entries or fails, or a waiter joins, it becomes a [`Load`].
//!
//! Larger values are passed by reference and written in place here. Copying one that has just been
//! written stalls the processor, and a few such stalls would add a quarter to a miss.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, Waker};

use smol_str::SmolStr;

use super::key::State;
use super::{Call, Context, Core, Home, Load, Missed, Offer, Origin, Scope, Verification};
use crate::clock::{self, Lifespan, Millis, Moment};
use crate::flight::{Flight, Frame, Start};
use crate::key;
use crate::memory::{Entry, HashedKey, Ticket};
use crate::names::{Cell, Role, Sequence};
use crate::options::{Placement, Policy};
use crate::stats::Count;
use crate::value::{Surveyed, Top, Wanted};

/// The exact clock would be a fifth of a quick miss. So it times only this many of a template's loads on
/// each thread, and bodies that wait. Over the rest, the errors of the coarse one cancel out.
const TIMED_EXACTLY: u64 = 1_000;

crate::sync::thread_local! {
    /// The last that ended on this thread, if nothing has touched its frame.
    static SPARE: std::cell::Cell<Option<Box<Solo>>> = const { std::cell::Cell::new(None) };
}

pub(crate) struct Solo {
    /// `None` once it has filled the key, or become a load.
    core: Option<Arc<Core>>,
    ticket: Ticket,
    guard: Option<Arc<Cell>>,
    origin: Origin,
    policy: Policy,
    tags: Vec<SmolStr>,
    frame: Arc<Frame>,
    /// The frame again: in the body's context, as its waker, and as its flight's leader.
    context: Context,
    waker: Waker,
    /// `None` while the shard has it.
    flight: Option<Box<Flight>>,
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
            core: None,
            ticket: Ticket::default(),
            guard: None,
            origin,
            policy: Policy::default(),
            tags: Vec::new(),
            context: Context::default().inside(&frame),
            waker: frame.clone().into(),
            flight: Some(Flight::of(&frame)),
            frame,
            position: 0,
            started: Moment::Coarse(0),
            ended: 0,
        })
    }

    /// Claims the key, or else gives back what a [`Load`] needs.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn begin(
        missed: Missed,
        origin: Origin,
        key: &str,
        policy: Policy,
        tags: &mut Vec<SmolStr>,
    ) -> Result<Box<Self>, Missed> {
        let key = HashedKey { hash: missed.hash, text: key };
        let claim = || Self::claim(&missed.core, origin, key, tags);
        let Some(mut solo) = Self::suits(&missed, &policy).then(claim).flatten() else {
            return Err(missed);
        };
        solo.policy = policy;
        solo.core = Some(missed.core);
        Ok(solo)
    }

    /// `None` if the key has an entry or a flight, or is past a limit.
    fn claim(
        core: &Core,
        origin: Origin,
        key: HashedKey<'_>,
        tags: &mut Vec<SmolStr>,
    ) -> Option<Box<Self>> {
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
        let mut flight = solo.flight.take()?;
        if !tags.is_empty() {
            solo.guard = memory.bundle(memory.hold(Role::Tag, &*tags, None));
            flight.guard.clone_from(&solo.guard);
        }
        (solo.origin, solo.position) = (origin, memory.position());
        flight.start = match tally.get(Count::Load) {
            ..TIMED_EXACTLY => Some(solo.start(Moment::exact())),
            _ => Some(solo.start(Moment::Coarse(uptime))),
        };
        flight.hash = key.hash;
        flight.key.set(key.text);
        solo.ticket = memory.main.claim_if_free(flight, core.settings.clock.at(uptime))?;
        std::mem::swap(&mut solo.tags, tags);
        tally.add(Count::Miss, 1);
        tally.add(Count::Load, 1);
        Some(solo)
    }

    #[inline]
    fn start(&mut self, time: Moment) -> Start {
        self.started = time;
        Start { at: self.position + 1, time, may_lag: true, versions: None }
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
        if let Moment::Coarse(_) = self.started {
            let start = self.start(Moment::Exact(self.started.instant()));
            self.core.iter().for_each(|core| core.memory.main.start(self.ticket, start.clone()));
        }
        self.frame.suspend(task);
    }

    #[inline]
    fn end_body(&mut self) {
        self.ended = clock::uptime();
        if let (took @ 1.., Some(core)) = (self.started.nanos_until(self.ended), &self.core) {
            core.recorder.add(self.origin.site, Count::LoadNanos, took);
        }
    }

    /// Stores the body's value. If that takes a [load](Self::into_load), it leaves the value and gives
    /// itself back.
    #[inline]
    pub(crate) fn fill(
        mut self: Box<Self>,
        Surveyed { value, survey }: &mut Surveyed,
        computed_ttl: Option<Millis>,
    ) -> Option<Box<Self>> {
        let (core, policy) = (self.core.as_ref()?, &self.policy);
        let ttl = core.ttl_of(survey.top, computed_ttl, policy);
        if ttl == 0 || survey.top == Top::Failure || self.frame.has_reads() {
            return Some(self);
        }
        let life = Lifespan::with_idle(
            core.settings.clock.at(self.ended),
            policy.jittered(ttl),
            0,
            policy.idle,
        );
        let (version, writer) = (policy.version(), self.origin.instance.fingerprint());
        let mut entry =
            Some(Entry::new(std::mem::take(value), survey.known_bytes(), life, version, writer));
        if let (Some(entry), Some(guard)) = (&mut entry, &self.guard) {
            entry.build_on(Some(guard.clone()), None);
        }
        if let (Some(entry), Some(room)) = (&mut entry, policy.room) {
            core.memory.put_in_room(entry, room);
        }
        self.flight = core.memory.main.fill_if_alone(self.ticket, &mut entry);
        if let Some(entry) = entry {
            *value = entry.value;
            return Some(self);
        }
        (self.core, self.guard) = (None, None);
        if Arc::strong_count(&self.frame) == 4 && self.frame.is_new() && self.context.is_bare() {
            let _ = SPARE.try_with(|spare| spare.set(Some(self)));
        } else {
            self.frame.close();
        }
        None
    }

    /// A load whose body has ended.
    #[cold]
    pub(crate) fn into_load(mut self: Box<Self>, offer: Option<Offer>) -> Option<Box<Load>> {
        let core = self.core.take()?;
        let (claim, key) = core.memory.main.claim_of(self.ticket);
        let call = Call::new(core, self.origin, Wanted::nothing(), self.policy);
        // What held when the key was claimed decides.
        let call = Call { home: Home::Memory, ..call };
        let mut load = Load::one(call, &key, std::mem::take(&mut self.tags));
        (load.caller.frame, load.body.position) = (self.frame.clone(), self.position);
        load.keys[0].state = State::loading(claim, self.guard.take(), None);
        load.offer(0, offer);
        Some(load)
    }
}

impl Drop for Solo {
    fn drop(&mut self) {
        if let Some(core) = &self.core {
            self.frame.abandon();
            drop(core.memory.main.claim_of(self.ticket));
        }
    }
}
