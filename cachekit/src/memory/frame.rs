//! One run of a body, as the cached calls inside it and the callers waiting for it see it.
//!
//! A frame collects what its body depends on. Each name goes to every frame around it too, since
//! those bodies are built from this one.
//!
//! Frames also keep waiters out of two traps.
//!
//! **A circle.** A load that calls a cached function waits for whoever leads that key, who may in
//! turn be waiting for this load. So a waiter first writes into each frame around it whom it waits
//! for, and then follows those notes from the leader. If they lead back, it does not wait. Two
//! waiters that close a circle at the same moment may both see it, but cannot both miss it.
//!
//! **A leader that nobody polls**, such as a future in `buffered` while the loop's body runs. A
//! leader is polled through its frame, which so learns when it is woken and whether a poll follows.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};

use tokio::time::Instant;

use crate::names::Dependencies;
use crate::sync::lock_registry;

pub(crate) struct Frame {
    parent: Option<Arc<Frame>>,
    service: ServiceId,
    /// False inside `untracked`.
    is_tracked_by_parent: bool,
    dependencies: Mutex<Dependencies>,
    is_tainted: AtomicBool,
    has_read_another_service: AtomicBool,
    holds_up_a_batch: AtomicBool,
    /// The leaders that calls inside this frame are waiting for.
    awaited: Mutex<Vec<Arc<Frame>>>,
    leader: Mutex<Leader>,
}

/// Tells the services of one process apart.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ServiceId(pub(crate) usize);

struct Leader {
    waker: Option<Waker>,
    activity: Activity,
}

#[derive(Clone, Copy, PartialEq)]
enum Activity {
    Running,
    /// Woken while it was running.
    Notified,
    Asleep,
    Woken(Instant),
}

impl Frame {
    pub(crate) fn new(
        service: ServiceId,
        parent: Option<Arc<Self>>,
        is_tracked_by_parent: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            parent,
            service,
            is_tracked_by_parent,
            dependencies: Mutex::default(),
            is_tainted: AtomicBool::new(false),
            has_read_another_service: AtomicBool::new(false),
            holds_up_a_batch: AtomicBool::new(false),
            awaited: Mutex::default(),
            leader: Mutex::new(Leader { waker: None, activity: Activity::Running }),
        })
    }

    /// This frame and those around it.
    fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |frame| frame.parent.as_deref())
    }

    pub(crate) fn is_inside(&self, other: &Self) -> bool {
        self.chain().any(|frame| std::ptr::eq(frame, other))
    }

    /// This frame and those that depend on whatever it does.
    fn dependents(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |frame| {
            frame.parent.as_deref().filter(|_| frame.is_tracked_by_parent)
        })
    }

    pub(crate) fn depend_on(&self, name: &str) {
        for frame in self.dependents() {
            lock_registry(&frame.dependencies).add(name, None);
        }
    }

    pub(crate) fn depend_on_key(&self, key: &str) {
        for frame in self.dependents() {
            lock_registry(&frame.dependencies).add_key(key);
        }
    }

    /// A cached call in this frame has gone to `service`.
    pub(crate) fn note_service(&self, service: ServiceId) {
        for frame in self.dependents().filter(|frame| frame.service != service) {
            frame.has_read_another_service.store(true, SeqCst);
        }
    }

    pub(crate) fn has_read_another_service(&self) -> bool {
        self.has_read_another_service.load(SeqCst)
    }

    /// Takes on the dependencies of a value that came from `service`.
    pub(crate) fn inherit(&self, service: ServiceId, inherited: &Dependencies) {
        for frame in self.dependents() {
            let mut dependencies = lock_registry(&frame.dependencies);
            if frame.service == service {
                dependencies.add_all(inherited);
            } else {
                dependencies.add_all(&inherited.without_versions());
            }
        }
    }

    pub(crate) fn take_dependencies(&self) -> Dependencies {
        std::mem::take(&mut lock_registry(&self.dependencies))
    }

    /// Keeps this load and those around it from storing what they build on an expired value.
    pub(crate) fn taint(&self) {
        self.chain().for_each(|frame| frame.is_tainted.store(true, SeqCst));
    }

    pub(crate) fn is_tainted(&self) -> bool {
        self.is_tainted.load(SeqCst)
    }

    /// This load holds the leases of several keys.
    pub(crate) fn note_batch(&self) {
        self.holds_up_a_batch.store(true, SeqCst);
    }

    /// Whether a batch's body cannot end before this load does.
    ///
    /// A batch holds keys that have nothing to do with each other, so another node may be waiting
    /// for one of them in order to load the very key that this load wants. Circles through other
    /// nodes cannot be seen, so such a load does not wait for them at all.
    pub(crate) fn holds_up_a_batch(&self) -> bool {
        self.chain().any(|frame| frame.holds_up_a_batch.load(SeqCst))
    }

    /// Notes that this frame's caller waits for `leader`. `None` if that would close a circle.
    pub(super) fn wait_for<'a>(&'a self, leader: &Arc<Self>) -> Option<Awaiting<'a>> {
        for frame in self.chain() {
            lock_registry(&frame.awaited).push(leader.clone());
        }
        let awaiting = Awaiting { waiter: self, leader: leader.clone() };

        let holds_up_a_batch = self.holds_up_a_batch();
        let (mut ahead, mut seen) = (vec![leader.clone()], std::collections::HashSet::new());
        while let Some(frame) = ahead.pop() {
            if self.is_inside(&frame) {
                return None;
            }
            if seen.insert(Arc::as_ptr(&frame)) {
                frame.holds_up_a_batch.fetch_or(holds_up_a_batch, SeqCst);
                ahead.extend_from_slice(&lock_registry(&frame.awaited));
            }
        }
        Some(awaiting)
    }

    /// Awaits a part of the leader's work.
    pub(crate) fn watch<F: Future + ?Sized>(
        self: &Arc<Self>,
        mut work: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> {
        poll_fn(move |context| {
            let waker = self.begin_poll(context.waker());
            let polled = work.as_mut().poll(&mut Context::from_waker(&waker));
            if polled.is_pending() {
                self.end_poll();
            }
            polled
        })
    }

    fn begin_poll(self: &Arc<Self>, waker: &Waker) -> Waker {
        let mut leader = lock_registry(&self.leader);
        leader.activity = Activity::Running;
        if !leader.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
            leader.waker = Some(waker.clone());
        }
        Waker::from(self.clone())
    }

    fn end_poll(&self) {
        let mut leader = lock_registry(&self.leader);
        leader.activity = match leader.activity {
            Activity::Notified => Activity::Woken(Instant::now()),
            _ => Activity::Asleep,
        };
    }

    /// When the leader was woken, if it has not been polled since.
    pub(super) fn unpolled_since(&self) -> Option<Instant> {
        match lock_registry(&self.leader).activity {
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
        let mut leader = lock_registry(&self.leader);
        leader.activity = match leader.activity {
            Activity::Running => Activity::Notified,
            Activity::Asleep => Activity::Woken(Instant::now()),
            woken => woken,
        };
        let waker = leader.waker.clone();
        drop(leader);
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

/// A wait that the frames around the waiter know of, until this is dropped.
pub(super) struct Awaiting<'a> {
    waiter: &'a Frame,
    leader: Arc<Frame>,
}

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        for frame in self.waiter.chain() {
            let mut awaited = lock_registry(&frame.awaited);
            if let Some(index) = awaited.iter().position(|other| Arc::ptr_eq(other, &self.leader)) {
                awaited.swap_remove(index);
            }
        }
    }
}
