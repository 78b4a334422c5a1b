//! Tower layers for HTTP, after RFC 9110 and RFC 9111. They work with axum and with plain hyper.
//!
//! Needs the feature `http`.
//!
//! ```
//! use std::time::Duration;
//!
//! use axum::{Router, routing::get};
//! use cachekit::CacheService;
//! use cachekit::http::{RequestScopeLayer, ResponseCacheLayer, RevalidateLayer};
//!
//! let app: Router = Router::new()
//!     .route("/", get(|| async { "hello" }))
//!     .layer(RequestScopeLayer::new())
//!     .layer(ResponseCacheLayer::new(CacheService::global()).ttl(Duration::from_secs(60)))
//!     .layer(RevalidateLayer::new().etag_from_body(true));
//! ```
//!
//! The last layer added is the outermost. In this order, cached responses become 304s too. Put
//! compression inside the cache, so that a page is compressed once, and authentication outside it.
//!
//! A session layer goes **inside** the cache, as does any other that sets a cookie after the handler
//! has run. Outside, the cache would not see the cookie, and would share that visitor's page.
//! The exception is a layer with `key` or `per_user`; see [`ResponseCacheLayer::per_user`].

#[doc(hidden)]
pub mod attribute;
mod body;
#[cfg(feature = "postgres")]
mod catch_up;
mod conditions;
mod directives;
mod fields;
mod headers;
mod request_scope;
mod response_cache;
mod revalidate;

pub use self::body::ResponseBody;
#[cfg(feature = "postgres")]
pub use self::catch_up::{CatchUp, CatchUpLayer};
pub use self::headers::CacheHeaders;
pub use self::request_scope::{RequestScope, RequestScopeLayer};
pub use self::response_cache::{ResponseCache, ResponseCacheLayer, ResponseTags};
pub use self::revalidate::{OnValidatorError, Revalidate, RevalidateLayer};

/// The largest body that is buffered, unless a layer is told otherwise.
const DEFAULT_MAX_BODY_BYTES: u64 = 1 << 20;

/// What the layers' services return.
type Responding<T, E> = std::pin::Pin<Box<dyn Future<Output = Result<T, E>> + Send>>;
