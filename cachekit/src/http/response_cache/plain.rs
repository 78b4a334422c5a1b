//! Finding out what a compressed response was before its compression.
//!
//! A body of unknown length that states no freshness is a stream, and is not stored. Compression hides
//! every body's length, and must not make a stream shareable. One that has to be waited for is a
//! stream. For one that is all there, the request is made once more without compression, and the head
//! of that answer decides. The first has ended by then, so it holds nothing that the second needs.

use http::HeaderValue;
use http::header::ACCEPT_ENCODING;
use http::request::Parts;

use super::{Origin, Reply, policy};
use crate::http::conditions::CONDITIONS;
use crate::task::if_ready;

pub(super) struct PlainRequest<O> {
    request: Parts,
    origin: O,
}

impl<O: Origin> PlainRequest<O> {
    /// `None` if `request` accepts no encoding, or cannot be made again.
    pub(super) fn like(request: &Parts, origin: &O) -> Option<Self> {
        request.headers.get(ACCEPT_ENCODING)?;
        let (origin, mut request) = (origin.spare()?, request.clone());
        request.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        CONDITIONS.iter().for_each(|name| drop(request.headers.remove(name)));
        Some(Self { request, origin })
    }

    /// Whether `response` is the compressed form of a body of known length.
    pub(super) async fn had_a_length(self, response: &mut Reply<O::Body>, limit: u64) -> bool {
        if !policy::is_encoded(response.headers())
            || !matches!(if_ready(response.body_mut().buffer_up_to(limit)).await, Some(Ok(_)))
        {
            return false;
        }
        self.origin.ask(self.request).await.is_ok_and(|plain| {
            plain.status() == response.status() && policy::stated_length(&plain).is_some()
        })
    }
}
