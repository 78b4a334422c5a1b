//! The inner service, for one request.

use std::any::Any;
use std::future::poll_fn;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::request::Parts;
use http::{Request, Response};
use http_body::Body;
use tower_service::Service;

use super::Reply;
use crate::http::ResponseBody;
use crate::http::fields::number;

pub(super) trait InnerBody: Body<Data = Bytes, Error: Send> + Send + 'static {}

impl<B: Body<Data = Bytes, Error: Send> + Send + 'static> InnerBody for B {}

pub(super) trait Origin: Sized + Send + 'static {
    type Body: InnerBody;
    type Error;

    fn ask(
        self,
        head: Parts,
    ) -> impl Future<Output = Result<Reply<Self::Body>, Self::Error>> + Send;

    /// Whether the request has a body, which no key covers.
    fn has_body(&mut self, head: &Parts) -> bool;

    /// One more, for a GET. It takes a second body, which can be made only if the type is axum's.
    fn spare(&self) -> Option<Self>;
}

pub(super) struct Inner<S, R> {
    service: S,
    is_ready: bool,
    body: R,
}

impl<S, R> Inner<S, R> {
    /// `service` has been polled ready.
    pub(super) fn ready(service: S, body: R) -> Self {
        Self { service, is_ready: true, body }
    }
}

impl<S, R, B> Origin for Inner<S, R>
where
    S: Service<Request<R>, Response = Response<B>, Future: Send> + Clone + Send + 'static,
    R: Send + 'static,
    B: InnerBody,
{
    type Body = B;
    type Error = S::Error;

    async fn ask(mut self, head: Parts) -> Result<Reply<B>, S::Error> {
        if !self.is_ready {
            poll_fn(|context| self.service.poll_ready(context)).await?;
        }
        let response = self.service.call(Request::from_parts(head, self.body)).await?;
        Ok(response.map(ResponseBody::passing))
    }

    /// HTTP/2 need not announce a body, and middleware may have removed the header that did. The
    /// body's type can be any, so only axum's and hyper's are asked themselves.
    fn has_body(&mut self, head: &Parts) -> bool {
        let is_announced = head.headers.iter().any(|(name, value)| {
            name == TRANSFER_ENCODING
                || (name == CONTENT_LENGTH && number(value.as_bytes()) != Some(0))
        });
        let body: &mut dyn Any = &mut self.body;
        if is_announced {
            true
        } else if let Some(body) = body.downcast_mut() {
            !is_empty(body)
        } else {
            body.downcast_ref().is_some_and(|body: &hyper::body::Incoming| !body.is_end_stream())
        }
    }

    fn spare(&self) -> Option<Self> {
        let empty: Box<dyn Any> = Box::new(axum::body::Body::empty());
        Some(Self { body: *empty.downcast().ok()?, service: self.service.clone(), is_ready: false })
    }
}

/// A wrapper such as a timeout hides that a body is empty, until it is polled.
fn is_empty(body: &mut axum::body::Body) -> bool {
    if body.is_end_stream() {
        return true;
    }
    let mut peeked = ResponseBody::passing(std::mem::take(body));
    let is_empty = peeked.ends_at_once();
    if !is_empty {
        *body = axum::body::Body::new(peeked);
    }
    is_empty
}
