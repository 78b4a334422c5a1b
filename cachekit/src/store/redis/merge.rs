//! Calls that arrive while another of their kind is under way share one command. None joins a
//! command already sent, which could have passed an eviction that the caller began after.
//!
//! Calls mostly reach the server in the order in which they were made, but one that a batch does not
//! take goes ahead of it. No answer depends on the order. At worst a cancelled load's release comes
//! before its lease, which then lapses as if its node had died.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use smallvec::SmallVec;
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

/// How often a merged command that has no answer looks whether anybody still waits for it.
const ABANDONMENT_CHECK: Duration = Duration::from_millis(250);

/// What one command is made of.
pub(super) trait Batch: Default + Send + 'static {
    type Call<'a>: Copy;
    type Answer: Send;

    /// Fewer callers than this give the server too little work to be worth a command of their own.
    const SMALLEST_GROUP: usize;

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
#[derive(Default)]
pub(super) struct Sizes(SmallVec<[usize; 1]>);

impl Sizes {
    pub(super) fn push(&mut self, keys: usize) {
        self.0.push(keys);
    }

    /// Deals out to the calls what the server gave for each key.
    pub(super) fn split<T>(self, all: Vec<T>) -> Result<impl Iterator<Item = Vec<T>>, Error> {
        let mut all = one_each(all, self.0.iter().sum())?.into_iter();
        Ok(self.0.into_iter().map(move |keys| all.by_ref().take(keys).collect()))
    }
}

pub(super) struct Merger<B: Batch> {
    link: Arc<Link>,
    under_way: AtomicUsize,
    gathering: Mutex<Gathering<B>>,
}

#[derive(Default)]
struct Gathering<B: Batch> {
    batch: B,
    callers: Vec<oneshot::Sender<Answered<B>>>,
}

impl<B: Batch> Merger<B> {
    pub(super) fn new(link: &Arc<Link>) -> Arc<Self> {
        let (under_way, gathering) = Default::default();
        Arc::new(Self { link: link.clone(), under_way, gathering })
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
        let mut batch = B::default();
        batch.add(call);
        batch.send(&self.link).await?.next().ok_or_else(unexpected)
    }

    fn join(self: &Arc<Self>, call: B::Call<'_>) -> Option<oneshot::Receiver<Answered<B>>> {
        let (sender, receiver) = oneshot::channel();
        let mut gathering = lock_registry(&self.gathering);
        if !gathering.batch.takes(call) {
            return None;
        }
        gathering.batch.add(call);
        gathering.callers.push(sender);
        let is_first = gathering.callers.len() == 1;
        drop(gathering);
        if is_first {
            // Its callers may be cancelled. What they send next should queue behind it all the same.
            self.under_way.fetch_add(1, Relaxed);
            tokio::spawn(Flusher(Some(self.clone())).run());
        }
        Some(receiver)
    }
}

struct UnderWay<'a>(&'a AtomicUsize);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Takes the gathering batch even if its runtime ends first, so that the next call starts another.
struct Flusher<B: Batch>(Option<Arc<Merger<B>>>);

impl<B: Batch> Flusher<B> {
    fn take(&mut self) -> Option<(Arc<Merger<B>>, Gathering<B>)> {
        let merger = self.0.take()?;
        let gathering = std::mem::take(&mut *lock_registry(&merger.gathering));
        merger.under_way.fetch_sub(1, Relaxed);
        Some((merger, gathering))
    }

    async fn run(mut self) {
        // Lets the tasks that are ready to run add their calls.
        tokio::task::yield_now().await;
        let Some((merger, Gathering { batch, callers })) = self.take() else { return };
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
