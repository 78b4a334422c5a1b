mod exchange;
mod fetch;
mod keep;
mod keys;
mod orders;
mod origin;
mod outgoing;
mod page;
mod path_tags;
mod plain;
mod policy;
mod range;
mod refusals;
mod request;
mod status;
mod stored;
mod tags;
mod write;

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response, StatusCode};
use http_body::Body;
use tower_layer::Layer;
use tower_service::Service;

use self::origin::{Inner, InnerBody, Origin};
use self::policy::Stale;
use self::refusals::Refusals;
use self::request::Names;
use self::status::Status;
pub use self::tags::ResponseTags;
use super::{DEFAULT_MAX_BODY_BYTES, Responding, ResponseBody};
use crate::{CacheService, clock};

type OfRequest<T> = Arc<dyn Fn(&Parts) -> T + Send + Sync>;

/// Keeps responses to GET in a [`CacheService`], as a shared cache.
///
/// It shares nothing from a request with `Authorization` or `Cookie`, and stores no response with
/// `Set-Cookie`, `private`, `no-cache` or `no-store`. The header `Cache-Status` says what it did.
///
/// A page goes when any cached call that its handler made is evicted. A successful unsafe request
/// evicts its path, as does the tag `http:` followed by the path.
///
/// A hit skips everything inside the layer, so authenticate outside it. Put a session layer inside
/// it, where the cache sees the `Set-Cookie` that marks a page as one visitor's. But with
/// [`key`](Self::key) or [`per_user`](Self::per_user), the login and its session layer stay outside.
#[derive(Clone)]
#[must_use]
pub struct ResponseCacheLayer(Arc<Settings>);

#[derive(Clone)]
struct Settings {
    cache: CacheService,
    ttl: Option<Duration>,
    stale: Stale,
    max_body_bytes: u64,
    is_strict: bool,
    statuses: Vec<StatusCode>,
    key: Option<(Audience, OfRequest<Option<String>>)>,
    bypasses: Vec<OfRequest<bool>>,
    ignored_cookies: Names,
    ignored_parameters: Names,
    no_cache_for_clients: bool,
    refusals: Arc<Refusals>,
}

/// Who shares a page.
#[derive(Clone, Copy, PartialEq)]
enum Audience {
    Everyone,
    /// Perhaps a whole tenant.
    Group,
    User,
}

/// What the application adds to a request's key.
#[derive(PartialEq)]
struct Partition {
    audience: Audience,
    name: String,
}

impl ResponseCacheLayer {
    /// A layer that keeps responses in `cache`. Pages go with their data only if it is the service
    /// that the handlers use: for the attributes, [`CacheService::global`] after any `install`.
    pub fn new(cache: CacheService) -> Self {
        Self(Arc::new(Settings {
            cache,
            ttl: None,
            stale: Stale::default(),
            max_body_bytes: DEFAULT_MAX_BODY_BYTES,
            is_strict: false,
            statuses: Vec::new(),
            key: None,
            bypasses: Vec::new(),
            ignored_cookies: Names::default(),
            ignored_parameters: Names::default(),
            no_cache_for_clients: false,
            refusals: Arc::new(Refusals::new()),
        }))
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }

    /// The longest that a response is fresh; its own `s-maxage`, `max-age` or `Expires` can shorten
    /// that. Default: what the response says, or else the service's default TTL.
    pub fn ttl(self, ttl: Duration) -> Self {
        self.with(|settings| settings.ttl = Some(ttl))
    }

    /// For this long after its expiry, a page is served at once while the handler runs in a task of
    /// its own, without the request's task-locals. It applies to responses that lack the directive
    /// of this name. Default: zero.
    pub fn stale_while_revalidate(self, window: Duration) -> Self {
        self.with(|settings| settings.stale.while_revalidating = clock::millis(window))
    }

    /// For this long after its expiry, a page is served in place of a 500, 502, 503 or 504, or of the
    /// inner service's error. It applies to responses that lack the directive of this name.
    /// Default: zero.
    pub fn stale_if_error(self, window: Duration) -> Self {
        self.with(|settings| settings.stale.if_error = clock::millis(window))
    }

    /// The largest body to store. Larger ones pass through. Default: 1 MiB.
    pub fn max_body_bytes(self, bytes: u64) -> Self {
        self.with(|settings| settings.max_body_bytes = bytes)
    }

    /// Whether to store only responses that state their own freshness, and those with any status
    /// that RFC 9111 allows. It then also goes by `CDN-Cache-Control` before `Cache-Control`, as a CDN
    /// does. Default: `false`.
    pub fn strict(self, strict: bool) -> Self {
        self.with(|settings| settings.is_strict = strict)
    }

    /// Stores responses with these statuses, beside 200, 203 and 204. It has no effect on 206, 304,
    /// 412 and 416, which answer one request's range or conditions.
    pub fn also_store(self, statuses: impl IntoIterator<Item = StatusCode>) -> Self {
        self.with(|settings| settings.statuses.extend(statuses))
    }

    /// Adds to the key, for entries per tenant or per group. Requests for which `key` gives the
    /// same text share entries even if they carry credentials, so authenticate outside this layer.
    /// Where it gives `None`, the default rules apply.
    ///
    /// It stores no `private` response, and sends the others on as they are, so a CDN may share
    /// them. For a user's own pages, call [`per_user`](Self::per_user) in its place.
    ///
    /// ```
    /// # use cachekit::{CacheService, http::ResponseCacheLayer};
    /// #[derive(Clone)]
    /// struct Tenant(String);
    ///
    /// let layer = ResponseCacheLayer::new(CacheService::global())
    ///     .key(|request| request.extensions.get::<Tenant>().map(|tenant| tenant.0.clone()));
    /// ```
    pub fn key(self, key: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static) -> Self {
        self.with(|settings| settings.key = Some((Audience::Group, Arc::new(key))))
    }

    /// As [`key`](Self::key), which it replaces, for text that names one user. It stores `private`
    /// responses too, except where `user` gives `None`.
    ///
    /// Every answer goes out as `private`, so that no cache further out shares it. `public`,
    /// `s-maxage` and fields such as `CDN-Cache-Control` are removed.
    ///
    /// ```
    /// # use cachekit::{CacheService, http::ResponseCacheLayer};
    /// #[derive(Clone)]
    /// struct UserId(u64);
    ///
    /// let layer = ResponseCacheLayer::new(CacheService::global())
    ///     .per_user(|request| request.extensions.get::<UserId>().map(|user| user.0.to_string()));
    /// ```
    ///
    /// The login must be outside this layer, and so must its session layer, whose cookie is then not
    /// seen here. So keep visitors who are not logged in from the cache, with [`bypass_if`](Self::bypass_if).
    pub fn per_user(self, user: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static) -> Self {
        self.with(|settings| settings.key = Some((Audience::User, Arc::new(user))))
    }

    /// Cookies of these names do not keep a request from the cache, and are removed from one that
    /// uses it. `*` stands for any text, as in `_ga*`.
    pub fn ignore_cookies(self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.with(|settings| settings.ignored_cookies.add(names))
    }

    /// Query parameters of these names are left out of the key, and are removed from a request that
    /// uses the cache. `*` stands for any text, as in `utm_*`.
    pub fn ignore_query(self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.with(|settings| settings.ignored_parameters.add(names))
    }

    /// Requests for which `predicate` holds neither get a page nor store one. Unsafe ones still
    /// evict. Each call adds a predicate.
    pub fn bypass_if(self, predicate: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        self.with(|settings| settings.bypasses.push(Arc::new(predicate)))
    }

    /// Whether responses to GET and HEAD leave with `Cache-Control: no-cache`, so that browsers ask
    /// each time and see an eviction at once. The layer itself still goes by the handler's headers,
    /// and leaves `no-store` as it is, and `private` unless it is [`per_user`](Self::per_user). Default: `false`.
    pub fn no_cache_for_clients(self, no_cache: bool) -> Self {
        self.with(|settings| settings.no_cache_for_clients = no_cache)
    }
}

impl fmt::Debug for ResponseCacheLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseCacheLayer")
            .field("cache", &self.0.cache)
            .field("ttl", &self.0.ttl)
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
        let service = std::mem::replace(&mut self.inner, clone);
        let (head, body) = request.into_parts();
        Box::pin(self.layer.0.clone().respond(head, Inner::ready(service, body)))
    }
}

type Reply<B> = Response<ResponseBody<B>>;
type Answer<O> = Result<(Reply<<O as Origin>::Body>, Status), <O as Origin>::Error>;
