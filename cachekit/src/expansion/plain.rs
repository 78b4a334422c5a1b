//! Functions that are not async. They expand to the same steps as those that are, but a call whose
//! [`Driver`](super::Driver) is a thread does its waiting inside each step. So none is ever pending.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use super::Returns;
use crate::runtime;

/// In place of `.await`.
#[inline]
pub fn now<F: Future>(mut step: Pin<&mut F>) -> F::Output {
    match step.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => runtime::block(None, step),
    }
}

/// In place of an async block.
#[inline]
pub fn plain<R, F: FnOnce() -> R>(body: F) -> impl Future<Output = R> {
    let mut body = Some(body);
    poll_fn(move |_| match body.take() {
        Some(body) => Poll::Ready(body()),
        None => Poll::Pending,
    })
}

/// `(&Returns::of(&value)).ending()` resolves to this for a future and, one autoref later, to
/// [`EndsWithValue`] for anything else. The attribute cannot see through an alias of a future.
pub trait EndsWithFuture {
    #[inline]
    fn ending(&self) -> Unfinished {
        Unfinished
    }
}

impl<F: Future> EndsWithFuture for Returns<F> {}

pub trait EndsWithValue {
    #[inline]
    fn ending(&self) -> Finished {
        Finished
    }
}

impl<T> EndsWithValue for &Returns<T> {}

pub struct Unfinished;
pub struct Finished;

#[diagnostic::on_unimplemented(
    message = "this function returns a future, so it would evict before its write has run",
    label = "write `async fn`, or spell the type as `Pin<Box<dyn Future<Output = T>>>`"
)]
pub trait HasWritten {}

#[diagnostic::do_not_recommend]
impl HasWritten for Finished {}

#[inline]
pub fn has_written(_: impl HasWritten) {}
