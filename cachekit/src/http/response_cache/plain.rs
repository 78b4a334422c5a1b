//! Finding out what a compressed response was before its compression.
//!
//! A body of unknown length that states no freshness is a stream, and is not stored. Compression hides
//! every body's length, and whether a page is shared must not depend on its client's encodings. So the
//! request is made once more without them, and the head of that answer decides.

use http::header::ACCEPT_ENCODING;
use http::request::Parts;
use http::{HeaderValue, StatusCode};

use super::{Origin, policy};
use crate::http::conditions::CONDITIONS;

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

    /// Whether the answer has a length, and the compressed one's `status`. Its body is never read.
    pub(super) async fn has_a_length(self, status: StatusCode) -> bool {
        let answer = self.origin.ask(self.request).await;
        answer
            .is_ok_and(|plain| plain.status() == status && policy::stated_length(&plain).is_some())
    }
}
