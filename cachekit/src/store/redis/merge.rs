//! Calls that arrive while another of their kind is under way share one command. None joins a
//! command already sent, which could have passed an eviction that the caller began after.
//!
//! Each runtime gathers a batch of its own, since a task on one that has gone idle would never send it.
//!
//! Calls can reach the server in another order than they were made in. No answer depends on that.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::runtime::{self, Handle};
use tokio::sync::oneshot;

use super::link::Link;
use super::reply::unexpected;
use crate::Error;
use crate::store::one_each;
use crate::sync::lock_registry;

/// A reply is dealt out in up to this many groups, each of which gets to send its next calls before
/// the one after it is decoded. Otherwise the server and this process would take turns at being idle.
const MOST_GROUPS: usize = 4;

/// A larger call gains nothing from company.
pub(super) const MOST_KEYS_MERGED: usize = 16;

const MOST_CALLS_EXPECTED: usize = 64;

/// How often a merged command that has no answer looks whether anybody still waits for it.
const ABANDONMENT_CHECK: Duration = Duration::from_millis(250);

/// What one command is made of.
pub(super) trait Batch: Sized + Send + 'static {
    type Call<'a>: Copy;
    type Answer: Send;

    /// Fewer callers than this give the server too little work to be worth a command of their own.
    const SMALLEST_GROUP: usize;

    fn with_room_for(calls: usize) -> Self;

    /// Whether the call gains from company, and can have this one.
    fn takes(&self, call: Self::Call<'_>) -> bool;

    fn add(&mut self, call: Self::Call<'_>);

    /// Gives an answer for each call, in order.
    fn send(self, link: &Link) -> impl Future<Output = Result<impl Answers<Self>, Error>> + Send;
}

pub(super) trait Answers<B: Batch>: Iterator<Item = B::Answer> + Send {}

impl<B: Batch, I: Iterator<Item = B::Answer> + Send> Answers<B> for I {}

type Answered<B> = Result<<B as Batch>::Answer, Error>;

/// The number of keys in each call of a batch.
pub(super) struct Sizes(SmallVec<[usize; 1]>);

impl Sizes {
    pub(super) fn with_room_for(calls: usize) -> Self {
        Self(SmallVec::with_capacity(calls))
    }

    pub(super) fn push(&mut self, keys: usize) {
        self.0.push(keys);
    }

    /// Deals out to the calls what the server gave for each key.
    pub(super) fn split<T>(self, all: Vec<T>) -> Result<impl Iterator<Item = Vec<T>>, Error> {
        let mut all = one_each(all, self.0.iter().sum())?.into_iter();
        // Most calls have one key, and `collect` is slow for that.
        let deal = move |keys| match keys {
            1 => all.next().map_or_else(Vec::new, |only| vec![only]),
            _ => all.by_ref().take(keys).collect(),
        };
        Ok(self.0.into_iter().map(deal))
    }
}

pub(super) struct Merger<B: Batch> {
    link: Arc<Link>,
    under_way: AtomicUsize,
    gatherings: Mutex<Vec<Gathering<B>>>,
}

struct Gathering<B: Batch> {
    runtime: runtime::Id,
    batch: B,
    callers: Vec<oneshot::Sender<Answered<B>>>,
}

impl<B: Batch> Gathering<B> {
    fn add(&mut self, call: B::Call<'_>) -> Option<oneshot::Receiver<Answered<B>>> {
        if !self.batch.takes(call) {
            return None;
        }
        let (sender, receiver) = oneshot::channel();
        self.batch.add(call);
        self.callers.push(sender);
        Some(receiver)
    }
}

impl<B: Batch> Merger<B> {
    pub(super) fn new(link: &Arc<Link>) -> Arc<Self> {
        let (under_way, gatherings) = Default::default();
        Arc::new(Self { link: link.clone(), under_way, gatherings })
    }

    pub(super) async fn call(self: &Arc<Self>, call: B::Call<'_>) -> Answered<B> {
        let is_alone = self.under_way.fetch_add(1, Relaxed) == 0;
        let _counted = UnderWay(&self.under_way);
        let Some(answer) = (!is_alone).then(|| self.join(call)).flatten() else {
            // Boxed, to keep the future of a merged call small.
            return Box::pin(self.send_alone(call)).await;
        };
        answer.await.unwrap_or_else(|_| Err(Error::unavailable("the call was abandoned")))
    }

    async fn send_alone(&self, call: B::Call<'_>) -> Answered<B> {
        let mut batch = B::with_room_for(1);
        batch.add(call);
        batch.send(&self.link).await?.next().ok_or_else(unexpected)
    }

    fn join(self: &Arc<Self>, call: B::Call<'_>) -> Option<oneshot::Receiver<Answered<B>>> {
        let handle = Handle::try_current().ok()?;
        let runtime = handle.id();
        let mut gatherings = lock_registry(&self.gatherings);
        if let Some(own) = gatherings.iter_mut().find(|gathering| gathering.runtime == runtime) {
            return own.add(call);
        }

        // Those who wait for an answer now are likely to call again.
        let expected = self.under_way.load(Relaxed).min(MOST_CALLS_EXPECTED);
        let (batch, callers) = (B::with_room_for(expected), Vec::with_capacity(expected));
        let mut gathering = Gathering { runtime, batch, callers };
        let answer = gathering.add(call)?;
        gatherings.push(gathering);
        drop(gatherings);
        // Its callers may be cancelled. What they send next had better queue behind it all the same.
        self.under_way.fetch_add(1, Relaxed);
        handle.spawn(Flusher { merger: Some(self.clone()), runtime }.run());
        Some(answer)
    }
}

struct UnderWay<'a>(&'a AtomicUsize);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Takes its runtime's batch even if that runtime ends first, so that none is left behind.
struct Flusher<B: Batch> {
    merger: Option<Arc<Merger<B>>>,
    runtime: runtime::Id,
}

impl<B: Batch> Flusher<B> {
    fn take(&mut self) -> Option<(Arc<Merger<B>>, Gathering<B>)> {
        let merger = self.merger.take()?;
        merger.under_way.fetch_sub(1, Relaxed);
        let mut gatherings = lock_registry(&merger.gatherings);
        let own = gatherings.iter().position(|gathering| gathering.runtime == self.runtime)?;
        let gathering = gatherings.swap_remove(own);
        drop(gatherings);
        Some((merger, gathering))
    }

    async fn run(mut self) {
        // Lets the tasks that are ready to run add their calls.
        tokio::task::yield_now().await;
        let Some((merger, Gathering { batch, callers, .. })) = self.take() else { return };
        let mut sending = pin!(batch.send(&merger.link));
        let mut answers = loop {
            match tokio::time::timeout(ABANDONMENT_CHECK, &mut sending).await {
                Ok(answered) => break answered,
                Err(_) if callers.iter().all(oneshot::Sender::is_closed) => return,
                Err(_) => {}
            }
        };

        let groups = (callers.len() / B::SMALLEST_GROUP).clamp(1, MOST_GROUPS);
        let group = callers.len().div_ceil(groups);
        for (index, caller) in callers.into_iter().enumerate() {
            // Sending takes two turns of the runtime.
            if index > 0 && index % group == 0 {
                tokio::task::yield_now().await;
                tokio::task::yield_now().await;
            }
            let own = match &mut answers {
                Ok(answers) => answers.next().ok_or_else(unexpected),
                Err(error) => Err(error.duplicate()),
            };
            // A caller may have given up.
            let _ = caller.send(own);
        }
    }
}

impl<B: Batch> Drop for Flusher<B> {
    fn drop(&mut self) {
        self.take();
    }
}
