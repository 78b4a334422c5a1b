use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

/// The body of a response from these layers: the inner service's, or one from the cache.
pub struct ResponseBody<B: Body> {
    /// Read ahead, and not yet passed on.
    frames: VecDeque<Result<Frame<Bytes>, B::Error>>,
    rest: Rest<B>,
}

enum Rest<B> {
    Unread(Pin<Box<B>>),
    Nothing,
    /// Of a 304 or a HEAD. It claims no length, which a server would send as `Content-Length: 0`.
    Withheld,
}

// Nothing in it is ever pinned in place.
impl<B: Body> Unpin for ResponseBody<B> {}

impl<B: Body<Data = Bytes>> ResponseBody<B> {
    pub(super) fn passing(body: B) -> Self {
        Self { frames: VecDeque::new(), rest: Rest::Unread(Box::pin(body)) }
    }

    pub(super) fn whole(bytes: Bytes) -> Self {
        Self {
            frames: Some(bytes)
                .filter(|bytes| !bytes.is_empty())
                .map(Frame::data)
                .map(Ok)
                .into_iter()
                .collect(),
            rest: Rest::Nothing,
        }
    }

    pub(super) fn withheld() -> Self {
        Self { frames: VecDeque::new(), rest: Rest::Withheld }
    }

    /// Reads the body ahead and returns its bytes, if it declares a length within `limit` and
    /// then has nothing else in it. Either way it still passes on all that it would have.
    pub(super) async fn buffer(&mut self, limit: u64) -> Result<Bytes, Unbuffered> {
        let mut left =
            self.size_hint().exact().filter(|&length| length <= limit).ok_or(Unbuffered::Stream)?;
        while let Rest::Unread(body) = &mut self.rest {
            let Some(frame) = poll_fn(|context| body.as_mut().poll_frame(context)).await else {
                break;
            };
            let length = frame
                .as_ref()
                .map_err(|_| Unbuffered::Failed)
                .and_then(|frame| frame.data_ref().map(Bytes::len).ok_or(Unbuffered::Stream));
            self.frames.push_back(frame);
            left = left.checked_sub(length? as u64).ok_or(Unbuffered::Stream)?;
        }
        self.rest = Rest::Nothing;
        match self.chunks().collect::<Vec<_>>()[..] {
            [only] => Ok(only.clone()),
            ref chunks => {
                Ok(chunks.iter().map(|chunk| &chunk[..]).collect::<Vec<_>>().concat().into())
            }
        }
    }

    fn chunks(&self) -> impl Iterator<Item = &Bytes> {
        self.frames.iter().flatten().filter_map(Frame::data_ref)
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
        match (self.frames.pop_front(), &mut self.rest) {
            (None, Rest::Unread(body)) => body.as_mut().poll_frame(context),
            (frame, _) => Poll::Ready(frame),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.frames.is_empty() && !matches!(&self.rest, Rest::Unread(body) if !body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        match &self.rest {
            Rest::Unread(body) if self.frames.is_empty() => body.size_hint(),
            Rest::Nothing => {
                SizeHint::with_exact(self.chunks().map(|chunk| chunk.len() as u64).sum())
            }
            Rest::Unread(_) | Rest::Withheld => SizeHint::new(),
        }
    }
}

impl<B: Body> fmt::Debug for ResponseBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
