//! Functions that are not async. They expand to the same steps as those that are, but a call whose
//! [`Driver`](super::Driver) is a thread does its waiting inside each step. So none is ever pending.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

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
