use std::task::{Context, Poll};

use tower_layer::Layer;
use tower_service::Service;

use super::Responding;

/// Opens a [`request_scope`](crate::request_scope) for each request.
///
/// Put it inside a [`ResponseCacheLayer`](super::ResponseCacheLayer): a page for a shared store is
/// never built from a scope that was opened before it.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RequestScopeLayer;

impl RequestScopeLayer {
    /// The layer.
    pub fn new() -> Self {
        Self
    }
}

impl<S> Layer<S> for RequestScopeLayer {
    type Service = RequestScope<S>;

    fn layer(&self, inner: S) -> RequestScope<S> {
        RequestScope(inner)
    }
}

/// The service of [`RequestScopeLayer`].
#[derive(Clone, Debug)]
pub struct RequestScope<S>(S);

impl<S: Service<R, Future: Send + 'static>, R> Service<R> for RequestScope<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = Responding<S::Response, S::Error>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: R) -> Self::Future {
        Box::pin(crate::request_scope(self.0.call(request)))
    }
}
