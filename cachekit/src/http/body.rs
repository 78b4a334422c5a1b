use std::any::Any;
use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use crate::sync::lock_registry;
use crate::task::Boxed;

/// Each frame that waits for a slow client takes memory, however little it holds.
const MOST_RELAYED_FRAMES: usize = 16_384;

type Framed<B> = Result<Frame<Bytes>, <B as Body>::Error>;

/// The body of a response from these layers: the inner service's, or one from the cache.
pub struct ResponseBody<B: Body> {
    /// Read ahead, and not yet passed on.
    frames: VecDeque<Framed<B>>,
    rest: Rest<B>,
    epilogue: Option<Box<Epilogue>>,
}

/// What is to be done before the client learns of a body's end. A server may stop at the length that
/// the response states, or read on to the real end.
struct Epilogue {
    bytes_left: u64,
    at_stated_length: Option<Work>,
    at_end: Work,
}

/// The lock only keeps the body `Sync`.
type Work = Mutex<Boxed<'static, ()>>;

enum Rest<B: Body> {
    Unread(Pin<Box<B>>),
    /// A [`Relay`] reads it. `left` is its length, if it declared one.
    Relayed {
        relay: UnboundedReceiver<Relayed<B>>,
        left: Option<u64>,
    },
    /// All of it, which needs no queue.
    Whole(Bytes),
    Nothing,
    /// Nothing, and it claims no length, which a server would send as `Content-Length: 0`.
    Withheld,
}

enum Relayed<B: Body> {
    Frame(Framed<B>),
    /// The relay has stopped before the end.
    Rest(Pin<Box<B>>),
    Panic(Box<dyn Any + Send>),
}

// Nothing in it is ever pinned in place.
impl<B: Body> Unpin for ResponseBody<B> {}

impl<B: Body<Data = Bytes>> ResponseBody<B> {
    fn new(rest: Rest<B>) -> Self {
        Self { frames: VecDeque::new(), rest, epilogue: None }
    }

    pub(super) fn passing(body: B) -> Self {
        Self::new(Rest::Unread(Box::pin(body)))
    }

    pub(super) fn whole(bytes: Bytes) -> Self {
        Self::new(if bytes.is_empty() { Rest::Nothing } else { Rest::Whole(bytes) })
    }

    pub(super) fn empty() -> Self {
        Self::whole(Bytes::new())
    }

    pub(super) fn withheld() -> Self {
        Self::new(Rest::Withheld)
    }

    /// `work` runs once all of the body has been produced. It is dropped if that never happens.
    /// The work that comes with a stated length runs if the body reaches that and has not ended.
    pub(super) fn before_its_end(
        &mut self,
        work: Boxed<'static, ()>,
        stated_length: Option<(u64, Boxed<'static, ()>)>,
    ) {
        let (bytes_left, at_stated_length) = stated_length.unzip();
        self.epilogue = Some(Box::new(Epilogue {
            bytes_left: bytes_left.unwrap_or(u64::MAX),
            at_stated_length: at_stated_length.map(Mutex::new),
            at_end: Mutex::new(work),
        }));
    }

    /// Reads the body ahead and returns its bytes, if it declares a length within `limit` and
    /// then has nothing else in it. Either way, and if this is dropped, it still passes on all
    /// that it would have.
    pub(super) async fn buffer(&mut self, limit: u64) -> Result<Bytes, Unbuffered> {
        let length = self.size_hint().exact().filter(|&length| length <= limit);
        self.buffer_up_to(length.ok_or(Unbuffered::Stream)?).await
    }

    /// As [`buffer`](Self::buffer), for a body that need not declare its length.
    pub(super) async fn buffer_up_to(&mut self, limit: u64) -> Result<Bytes, Unbuffered> {
        let mut left = limit;
        while let Some(frame) = poll_fn(|context| self.poll_rest(context)).await {
            let length = data::<B>(&frame).map(Bytes::len);
            self.frames.push_back(frame);
            left = left.checked_sub(length? as u64).ok_or(Unbuffered::Stream)?;
        }
        self.rest = Rest::Nothing;
        match self.chunks().collect::<Vec<_>>()[..] {
            [only] => Ok(only.clone()),
            _ => Ok(self.concatenated().into()),
        }
    }

    /// Whether it is at its end without any waiting. It still passes on all that it would have.
    pub(super) fn ends_at_once(&mut self) -> bool {
        let Poll::Ready(frame) = self.poll_rest(&mut Context::from_waker(Waker::noop())) else {
            return false;
        };
        self.frames.extend(frame);
        self.frames.is_empty()
    }

    /// From now on the body's frames come through what this returns.
    pub(super) fn relay(&mut self) -> Relay<B> {
        let ((client, relay), left) = (mpsc::unbounded_channel(), self.rest_hint().exact());
        let body = match std::mem::replace(&mut self.rest, Rest::Relayed { relay, left }) {
            Rest::Unread(body) => Some(body),
            Rest::Whole(bytes) => {
                self.frames.push_back(Ok(Frame::data(bytes)));
                self.rest = Rest::Nothing;
                None
            }
            Rest::Relayed { .. } | Rest::Nothing | Rest::Withheld => None,
        };
        Relay { read: self.concatenated(), body, client }
    }

    fn chunks(&self) -> impl Iterator<Item = &Bytes> {
        self.frames.iter().flatten().filter_map(Frame::data_ref)
    }

    fn concatenated(&self) -> Vec<u8> {
        self.chunks().map(|chunk| &chunk[..]).collect::<Vec<_>>().concat()
    }

    fn poll_rest(&mut self, context: &mut Context<'_>) -> Poll<Option<Framed<B>>> {
        let (relayed, left) = match &mut self.rest {
            Rest::Unread(body) => return body.as_mut().poll_frame(context),
            Rest::Relayed { relay, left } => (ready!(relay.poll_recv(context)), left),
            Rest::Whole(bytes) => {
                let frame = Frame::data(std::mem::take(bytes));
                self.rest = Rest::Nothing;
                return Poll::Ready(Some(Ok(frame)));
            }
            Rest::Nothing | Rest::Withheld => return Poll::Ready(None),
        };
        match relayed {
            Some(Relayed::Frame(frame)) => {
                let length = data::<B>(&frame).map_or(0, Bytes::len);
                *left = left.and_then(|left| left.checked_sub(length as u64));
                Poll::Ready(Some(frame))
            }
            Some(Relayed::Rest(body)) => {
                self.rest = Rest::Unread(body);
                self.poll_rest(context)
            }
            Some(Relayed::Panic(panic)) => resume_unwind(panic),
            None => Poll::Ready(None),
        }
    }

    /// A server asks for nothing after a frame that it can tell is the last, so that one is held back.
    fn poll_up_to_epilogue(&mut self, context: &mut Context<'_>) -> Poll<Option<Framed<B>>> {
        if self.frames.is_empty() {
            match ready!(self.poll_rest(context)) {
                Some(frame) => self.frames.push_back(frame),
                None => self.rest = Rest::Nothing,
            }
        }
        let next = self.frames.front().and_then(|frame| frame.as_ref().ok());
        let is_last =
            next.is_some_and(Frame::is_trailers) || (self.frames.len() <= 1 && self.has_no_rest());
        let bytes = next.and_then(Frame::data_ref).map_or(0, |data| data.len() as u64);
        match &mut self.epilogue {
            Some(epilogue) if is_last => {
                ready!(lock_registry(&epilogue.at_end).as_mut().poll(context));
                self.epilogue = None;
            }
            Some(epilogue) if bytes >= epilogue.bytes_left => {
                if let Some(work) = &epilogue.at_stated_length {
                    ready!(lock_registry(work).as_mut().poll(context));
                }
                epilogue.at_stated_length = None;
            }
            Some(epilogue) => epilogue.bytes_left -= bytes,
            None => {}
        }
        Poll::Ready(self.frames.pop_front())
    }

    fn has_no_rest(&self) -> bool {
        match &self.rest {
            Rest::Unread(body) => body.is_end_stream(),
            Rest::Relayed { .. } | Rest::Whole(_) => false,
            Rest::Nothing | Rest::Withheld => true,
        }
    }

    fn rest_hint(&self) -> SizeHint {
        match &self.rest {
            Rest::Unread(body) => body.size_hint(),
            Rest::Relayed { left, .. } => left.map_or_else(SizeHint::new, SizeHint::with_exact),
            Rest::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Rest::Nothing => SizeHint::with_exact(0),
            Rest::Withheld => SizeHint::new(),
        }
    }
}

fn data<B: Body>(frame: &Framed<B>) -> Result<&Bytes, Unbuffered> {
    frame.as_ref().map_err(|_| Unbuffered::Failed)?.data_ref().ok_or(Unbuffered::Stream)
}

/// Reads a body at its own pace, whatever that of its client, which gets each frame as it comes.
/// When this is dropped, the client goes on reading by itself.
pub(super) struct Relay<B: Body> {
    read: Vec<u8>,
    /// `None` once it has ended.
    body: Option<Pin<Box<B>>>,
    client: UnboundedSender<Relayed<B>>,
}

impl<B: Body<Data = Bytes>> Relay<B> {
    pub(super) async fn read_all(mut self, limit: u64) -> Result<Bytes, Unbuffered> {
        for _ in 0..MOST_RELAYED_FRAMES {
            let Some(frame) = self.next().await? else {
                return Ok(std::mem::take(&mut self.read).into());
            };
            let chunk = data::<B>(&frame).cloned();
            // A client that has gone does not stop the page from being stored.
            let _ = self.client.send(Relayed::Frame(frame));
            let chunk = chunk?;
            if (self.read.len() + chunk.len()) as u64 > limit {
                break;
            }
            self.read.extend_from_slice(&chunk);
            tokio::task::yield_now().await;
        }
        Err(Unbuffered::Stream)
    }

    async fn next(&mut self) -> Result<Option<Framed<B>>, Unbuffered> {
        let Some(body) = &mut self.body else { return Ok(None) };
        let polled = poll_fn(|context| {
            match catch_unwind(AssertUnwindSafe(|| body.as_mut().poll_frame(context))) {
                Ok(polled) => polled.map(Ok),
                Err(panic) => Poll::Ready(Err(panic)),
            }
        });
        let frame = polled.await;
        if !matches!(frame, Ok(Some(_))) {
            self.body = None;
        }
        // Otherwise the client would take half a body for all of it.
        frame.map_err(|panic| {
            let _ = self.client.send(Relayed::Panic(panic));
            Unbuffered::Failed
        })
    }
}

impl<B: Body> Drop for Relay<B> {
    fn drop(&mut self) {
        if let Some(body) = self.body.take() {
            let _ = self.client.send(Relayed::Rest(body));
        }
    }
}

/// On the response to a HEAD: the body that a GET would have had.
#[derive(Clone)]
pub(super) struct WithheldBytes(pub(super) Bytes);

pub(super) enum Unbuffered {
    /// Its length is unknown or over the limit, or it has trailers.
    Stream,
    Failed,
}

impl<B: Body<Data = Bytes>> Body for ResponseBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        if self.epilogue.is_some() {
            return self.poll_up_to_epilogue(context);
        }
        match self.frames.pop_front() {
            None => self.poll_rest(context),
            frame => Poll::Ready(frame),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.frames.is_empty() && self.has_no_rest() && self.epilogue.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let (rest, ahead) = (self.rest_hint(), self.chunks().map(Bytes::len).sum::<usize>());
        match rest.exact() {
            _ if self.frames.is_empty() => rest,
            Some(left) => SizeHint::with_exact(left.saturating_add(ahead as u64)),
            None => SizeHint::new(),
        }
    }
}

impl<B: Body> fmt::Debug for ResponseBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
