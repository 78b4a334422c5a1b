mod exchange;
mod keys;
mod page;
mod policy;
mod tags;

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use http_body::Body;
use tower_layer::Layer;
use tower_service::Service;

pub use self::tags::ResponseTags;
use super::{DEFAULT_MAX_BODY_BYTES, Responding, ResponseBody};
use crate::CacheService;

type KeyFn = dyn Fn(&Parts) -> Option<String> + Send + Sync;

/// Keeps successful responses to GET in a [`CacheService`], as a shared cache.
///
/// It shares nothing from a request with `Authorization` or `Cookie`, and stores no response with
/// `Set-Cookie`, `private`, `no-cache` or `no-store`. A successful unsafe request evicts its path,
/// as does the tag `http:` followed by the path. Streams, upgrades and ranges pass through.
#[derive(Clone)]
#[must_use]
pub struct ResponseCacheLayer {
    cache: CacheService,
    ttl: Option<Duration>,
    max_body_bytes: u64,
    key: Option<Arc<KeyFn>>,
}

impl ResponseCacheLayer {
    /// A layer that keeps responses in `cache`.
    pub fn new(cache: CacheService) -> Self {
        Self { cache, ttl: None, max_body_bytes: DEFAULT_MAX_BODY_BYTES, key: None }
    }

    /// The longest that a response is kept; its own `s-maxage`, `max-age` or `Expires` can shorten
    /// that. Default: what the response says, or else the service's default TTL.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }

    /// The largest body to store. Larger ones pass through. Default: 1 MiB.
    pub fn max_body_bytes(mut self, bytes: u64) -> Self {
        self.max_body_bytes = bytes;
        self
    }

    /// Adds to the key, for entries per user or per tenant. Requests for which `key` gives the
    /// same text share entries even if they carry credentials, so authenticate outside this layer.
    /// Where it gives `None`, the default rules apply.
    ///
    /// ```
    /// # use cachekit::{CacheService, http::ResponseCacheLayer};
    /// #[derive(Clone)]
    /// struct UserId(u64);
    ///
    /// let layer = ResponseCacheLayer::new(CacheService::global())
    ///     .key(|request| request.extensions.get::<UserId>().map(|user| user.0.to_string()));
    /// ```
    pub fn key(mut self, key: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static) -> Self {
        self.key = Some(Arc::new(key));
        self
    }
}

impl fmt::Debug for ResponseCacheLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseCacheLayer")
            .field("cache", &self.cache)
            .field("ttl", &self.ttl)
            .finish_non_exhaustive()
    }
}

impl<S> Layer<S> for ResponseCacheLayer {
    type Service = ResponseCache<S>;

    fn layer(&self, inner: S) -> ResponseCache<S> {
        ResponseCache { inner, layer: self.clone() }
    }
}

/// The service of [`ResponseCacheLayer`].
#[derive(Clone, Debug)]
pub struct ResponseCache<S> {
    inner: S,
    layer: ResponseCacheLayer,
}

impl<S, R, B> Service<Request<R>> for ResponseCache<S>
where
    S: Service<Request<R>, Response = Response<B>, Future: Send> + Clone + Send + 'static,
    R: Send + 'static,
    B: Body<Data = Bytes, Error: Send> + Send + 'static,
{
    type Response = Response<ResponseBody<B>>;
    type Error = S::Error;
    type Future = Responding<Self::Response, S::Error>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<R>) -> Self::Future {
        // The clone is not the one that was polled ready.
        let clone = self.inner.clone();
        let mut ready = std::mem::replace(&mut self.inner, clone);
        let (head, body) = request.into_parts();
        let forward = move |head| {
            let responding = ready.call(Request::from_parts(head, body));
            async move { Ok(responding.await?.map(ResponseBody::passing)) }
        };
        Box::pin(self.layer.clone().respond(head, forward))
    }
}
