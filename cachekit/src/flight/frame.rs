//! One run of a body, as the cached calls inside it and the callers waiting for it see it.
//!
//! A frame collects what its body reads directly. A call inside it reports when it ends, however it
//! ends, so nothing is passed through more than one frame at a time.
//!
//! Frames also keep waiters out of three traps.
//!
//! **A circle.** A load that calls a cached function waits for whoever leads that key, who may in
//! turn be waiting for this load. So a waiter first writes into each frame around it whom it waits
//! for, and then follows those notes from the leader. If they lead back, it does not wait. Two
//! waiters that close a circle at the same moment may both see it, but cannot both miss it.
//!
//! **A leader that needs the waiter's thread.** A plain function waits by blocking. So it does not
//! wait for a task that last ran on its thread, or for any task if its thread is a runtime's.
//!
//! **A leader that nobody polls**, such as a future in `buffered` while the loop's body runs. A task
//! is polled through its frame, which so learns when it is woken and whether a poll follows.

use std::collections::HashSet;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use smol_str::SmolStr;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::time::Instant;

use super::nest::Nest;
use super::{Handover, Reads};
use crate::clock::Expiry;
use crate::runtime::{Driver, Spot};
use crate::sync::lock_registry;

pub(crate) struct Frame {
    parent: Option<Arc<Frame>>,
    /// `None` if this is it.
    outermost: Option<Arc<Frame>>,
    pub(crate) service: ServiceId,
    driver: Driver,
    /// False inside `untracked`.
    is_tracked_by_parent: bool,
    is_closed: AtomicBool,
    /// Made when first needed. A body that neither waits nor makes a cached call needs none of it.
    rest: OnceLock<Box<(Mutex<State>, Notify)>>,
}

/// Tells the services of one process apart.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ServiceId(pub(crate) usize);

#[derive(Default)]
struct State {
    reads: Reads,
    expiry: Expiry,
    has_read_another_service: bool,
    nest: Option<Box<Nest>>,

    /// The waits of its own caller that came to nothing, and how long those took.
    setbacks: u32,
    time_lost: Duration,
    /// The most on any one path from here down. Calls that run side by side lose their time together.
    most_setbacks: u32,
    holds_up_a_batch: bool,
    /// The leaders that calls inside this frame are waiting for.
    awaited: Vec<Arc<Frame>>,

    activity: Activity,
    /// `None` if the task is polled through the parent frame.
    waker: Option<Waker>,
    last_polled_at: Option<Spot>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Activity {
    #[default]
    Running,
    /// Woken while it was running.
    Notified,
    Asleep,
    Woken(Instant),
}

impl Frame {
    pub(crate) fn new(
        service: ServiceId,
        driver: Driver,
        parent: Option<&Arc<Self>>,
        is_tracked_by_parent: bool,
    ) -> Arc<Self> {
        // A spawned task may outlive the load that it was a part of.
        let parent = parent.filter(|parent| !parent.is_closed.load(Acquire));
        Arc::new(Self {
            outermost: parent.map(|parent| parent.outermost.as_ref().unwrap_or(parent).clone()),
            parent: parent.cloned(),
            service,
            driver,
            is_tracked_by_parent,
            is_closed: AtomicBool::new(false),
            rest: OnceLock::new(),
        })
    }

    /// Whether it is as [`new`](Self::new) made it, and so can serve another body.
    #[inline]
    pub(crate) fn is_new(&self) -> bool {
        self.rest.get().is_none()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock_registry(&self.rest.get_or_init(Box::default).0)
    }

    #[inline]
    fn state_if_any(&self) -> Option<MutexGuard<'_, State>> {
        self.rest.get().map(|rest| lock_registry(&rest.0))
    }

    /// This frame and those around it.
    fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |frame| frame.parent.as_deref())
    }

    pub(crate) fn is_inside(&self, other: &Self) -> bool {
        self.chain().any(|frame| std::ptr::eq(frame, other))
    }

    pub(crate) fn is_nested(&self) -> bool {
        self.parent.is_some()
    }
}

/// What the body reads.
impl Frame {
    /// Lets `add` add to it. The values in question come from `service`, and end at `expiry`.
    pub(crate) fn note(&self, service: ServiceId, expiry: Expiry, add: impl FnOnce(&mut Reads)) {
        if self.is_closed.load(Acquire) {
            return;
        }
        let mut state = self.state();
        state.expiry = state.expiry.min(expiry);
        if service == self.service {
            return add(&mut state.reads);
        }
        let mut foreign = Reads::default();
        add(&mut foreign);
        state.reads.add_all(&foreign.as_bare_names());
        state.has_read_another_service = true;
    }

    /// Takes on what a value was built from, or only its marks if the call was not tracked.
    pub(crate) fn inherit(&self, from: ServiceId, reads: &Reads, expiry: Expiry, is_tracked: bool) {
        match is_tracked {
            true => self.note(from, expiry, |own| own.add_all(reads)),
            false => self.note(self.service, Expiry::NEVER, |own| own.add_marks(reads)),
        }
    }

    #[inline]
    pub(crate) fn has_reads(&self) -> bool {
        self.state_if_any().is_some_and(|state| !state.reads.is_empty())
    }

    pub(crate) fn is_tainted(&self) -> bool {
        self.state_if_any().is_some_and(|state| state.reads.is_tainted)
    }

    pub(crate) fn has_read_another_service(&self) -> bool {
        self.state_if_any().is_some_and(|state| state.has_read_another_service)
    }

    /// The body has ended. Gives what it read, if anything, and when the first of that expires.
    pub(crate) fn close(&self) -> Option<Box<(Reads, Expiry)>> {
        if self.is_closed.load(Acquire) {
            return None;
        }
        self.is_closed.store(true, Release);
        let mut state = self.state_if_any()?;
        let (read, kept) = (std::mem::take(&mut state.reads), state.nest.take());
        let closed = (!read.is_empty()).then(|| Box::new((read, state.expiry)));
        // Users' destructors run outside the lock.
        drop((state, kept));
        closed
    }

    /// Tells the frame around this one what this body's value was built from.
    pub(crate) fn report(&self, reads: &Reads, expiry: Expiry) {
        if let Some(parent) = &self.parent {
            parent.inherit(self.service, reads, expiry, self.is_tracked_by_parent);
        }
    }

    /// Closes a frame that gave no value. The body around it may still make one of that.
    pub(crate) fn abandon(&self) {
        if let Some(closed) = self.close() {
            self.report(&closed.0, closed.1);
        }
    }

    /// `None` if this is the outermost frame, or that has ended.
    pub(crate) fn with_nest<R>(&self, change: impl FnOnce(&mut Nest) -> R) -> Option<R> {
        let outermost = self.outermost.as_ref().filter(|it| !it.is_closed.load(Acquire))?;
        Some(change(outermost.state().nest.get_or_insert_default()))
    }

    pub(crate) fn kept(&self, key: &SmolStr) -> Option<Arc<Handover>> {
        let state = self.outermost.as_ref()?.state_if_any()?;
        state.nest.as_ref()?.kept.get(&(self.service, key.clone())).cloned()
    }
}

/// What its caller has been through.
impl Frame {
    /// A wait of its caller has come to nothing. That holds up whoever waits for a frame around it.
    pub(super) fn set_back(&self, time_lost: Duration, spares_own_waiters: bool) {
        let mut own = self.state();
        (own.setbacks, own.time_lost) = (own.setbacks + 1, time_lost);
        let mut on_this_path = if spares_own_waiters { own.setbacks } else { 0 };
        drop(own);
        for frame in self.chain().skip(spares_own_waiters.into()) {
            let mut state = frame.state();
            on_this_path += state.setbacks;
            state.most_setbacks = state.most_setbacks.max(on_this_path);
            drop(state);
            frame.rest.get().inspect(|rest| rest.1.notify_waiters());
        }
    }

    /// Those of its own caller, and of the callers around that.
    pub(super) fn setbacks(&self) -> u32 {
        self.chain().filter_map(Self::state_if_any).map(|state| state.setbacks).sum()
    }

    /// By the callers around its own.
    pub(super) fn time_lost_outside(&self) -> Duration {
        self.chain().skip(1).filter_map(Self::state_if_any).map(|state| state.time_lost).sum()
    }

    /// The setbacks in and under it so far, and a future that the next one ends.
    pub(super) fn watch_setbacks(&self) -> (u32, Notified<'_>) {
        let next = self.rest.get_or_init(Box::default).1.notified();
        (self.state().most_setbacks, next)
    }

    /// Whether a call inside its body has been set back.
    pub(crate) fn is_held_up(&self) -> bool {
        self.state_if_any().is_some_and(|state| state.most_setbacks > state.setbacks)
    }

    /// This load holds the leases of several keys.
    pub(crate) fn note_batch(&self) {
        self.state().holds_up_a_batch = true;
    }

    /// Whether a batch's body cannot end before this load does.
    ///
    /// A batch holds keys that have nothing to do with each other, so another node may be waiting
    /// for one of them in order to load the very key that this load wants. Circles through other
    /// nodes cannot be seen, so such a load does not wait for them at all.
    pub(crate) fn holds_up_a_batch(&self) -> bool {
        self.chain().filter_map(Self::state_if_any).any(|state| state.holds_up_a_batch)
    }

    /// Notes that this frame's caller waits for `leader`, until the guard is dropped. `None` if that
    /// could not go on meanwhile.
    pub(super) fn wait_for<'a>(&'a self, leader: &'a Arc<Self>) -> Option<impl Drop> {
        self.chain().for_each(|frame| frame.state().awaited.push(leader.clone()));
        let awaiting = scopeguard::guard((), move |()| {
            for mut state in self.chain().map(Self::state) {
                let index = state.awaited.iter().position(|other| Arc::ptr_eq(other, leader));
                index.map(|index| state.awaited.swap_remove(index));
            }
        });

        let holds_up_a_batch = self.holds_up_a_batch();
        let own: HashSet<_> = self.chain().map(std::ptr::from_ref).collect();
        let (mut ahead, mut seen) = (vec![leader.clone()], HashSet::new());
        while let Some(frame) = ahead.pop() {
            if own.contains(&Arc::as_ptr(&frame)) {
                return None;
            }
            if seen.insert(Arc::as_ptr(&frame)) {
                let mut state = frame.state();
                if frame.driver == Driver::Task && Spot::here().holds_up(state.last_polled_at) {
                    drop(state);
                    return None;
                }
                state.holds_up_a_batch |= holds_up_a_batch;
                ahead.extend_from_slice(&state.awaited);
            }
        }
        Some(awaiting)
    }
}

/// Polling.
impl Frame {
    /// Awaits a part of the leader's work.
    pub(crate) fn watch<F: Future + ?Sized>(
        self: &Arc<Self>,
        mut work: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> {
        poll_fn(move |task| {
            self.resume();
            let polled = work.as_mut().poll(&mut Context::from_waker(&self.clone().into()));
            if polled.is_pending() {
                self.suspend(task.waker());
            }
            polled
        })
    }

    /// It is about to be polled, with itself as the waker.
    #[inline]
    pub(crate) fn resume(&self) {
        if let Some(mut state) = self.state_if_any() {
            state.activity = Activity::Running;
        }
    }

    /// The poll was pending. `waker` is that of whoever polled the frame.
    pub(crate) fn suspend(&self, waker: &Waker) {
        let is_parents =
            self.parent.as_ref().is_some_and(|it| waker.data() == Arc::as_ptr(it).cast());
        let mut state = self.state();
        let _earlier = std::mem::replace(&mut state.waker, (!is_parents).then(|| waker.clone()));
        state.last_polled_at = Some(Spot::here());
        let was_woken = state.activity == Activity::Notified;
        state.activity = if was_woken { Activity::Woken(Instant::now()) } else { Activity::Asleep };
        drop(state);
        if was_woken {
            waker.wake_by_ref();
        }
    }

    /// When the leader was woken, if it has not been polled since.
    pub(super) fn unpolled_since(&self) -> Option<Instant> {
        match self.state_if_any()?.activity {
            Activity::Woken(at) => Some(at),
            _ => None,
        }
    }
}

impl Wake for Frame {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        for frame in self.chain() {
            let mut state = frame.state();
            match state.activity {
                Activity::Running | Activity::Notified => {
                    return state.activity = Activity::Notified;
                }
                Activity::Asleep => state.activity = Activity::Woken(Instant::now()),
                Activity::Woken(_) => {}
            }
            if let Some(waker) = state.waker.clone() {
                drop(state);
                return waker.wake();
            }
        }
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        let mut next = self.parent.take();
        while let Some(mut frame) = next.and_then(Arc::into_inner) {
            next = frame.parent.take();
        }
    }
}
