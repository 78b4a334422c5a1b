use std::convert::Infallible;
use std::fmt::Display;
use std::time::SystemTime;

use axum::response::{IntoResponseParts, ResponseParts};
use http::header::{CACHE_CONTROL, ETAG, LAST_MODIFIED, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::directives::Directives;
use crate::key::{Hex, sha256};

/// What an entity tag may not hold, or what careless parsers stumble over.
const NOT_IN_ETAG: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%').add(b',').add(b'\\');
const LONGEST_ETAG: usize = 128;

/// Validators and caching headers for a response: what [`http_cache`](crate::http_cache) adds.
///
/// ```
/// # use axum::{Json, response::IntoResponse};
/// # use cachekit::http::CacheHeaders;
/// async fn handler() -> impl IntoResponse {
///     let version = 3;
///     (CacheHeaders::new().etag(version).cache_control("max-age=60"), Json("hello"))
/// }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct CacheHeaders {
    etag: Option<String>,
    strong: bool,
    no_store: bool,
    fields: HeaderMap,
    failure: Option<ValidatorFailure>,
}

/// Marks a response for [`RevalidateLayer`](super::RevalidateLayer).
#[derive(Clone, Debug)]
pub(super) struct ValidatorFailure(pub(super) String);

impl CacheHeaders {
    /// No headers yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// A weak `ETag` made from any text. Different texts give different tags.
    pub fn etag(mut self, version: impl Display) -> Self {
        let text = version.to_string();
        let encoded = utf8_percent_encode(&text, NOT_IN_ETAG).to_string();
        self.etag = Some(if encoded.len() <= LONGEST_ETAG {
            encoded
        } else {
            format!("%sha{}", Hex(&sha256(&text)))
        });
        self
    }

    /// Makes the `ETag` strong: a promise that equal tags mean equal bytes.
    pub fn strong(mut self) -> Self {
        self.strong = true;
        self
    }

    /// `Last-Modified`. A time in the future counts as now, and one before 1970 as a
    /// [failure](Self::validator_failed).
    pub fn last_modified(mut self, time: impl Into<SystemTime>) -> Self {
        let time = time.into().min(SystemTime::now());
        if time < SystemTime::UNIX_EPOCH {
            return self.validator_failed("Last-Modified is before 1970");
        }
        self.fields.extend(
            HeaderValue::try_from(httpdate::fmt_http_date(time))
                .ok()
                .map(|date| (LAST_MODIFIED, date)),
        );
        self
    }

    /// `Cache-Control`. Text that is no header value means `no-store`. A response that is already
    /// `private` or `no-store`, or whose directives cannot be parsed, keeps its own.
    pub fn cache_control(mut self, directives: impl AsRef<str>) -> Self {
        let Ok(value) = HeaderValue::from_str(directives.as_ref()) else { return self.no_store() };
        self.fields.insert(CACHE_CONTROL, value);
        self
    }

    /// `Cache-Control: no-store`, whatever [`cache_control`](Self::cache_control) says.
    pub fn no_store(mut self) -> Self {
        self.no_store = true;
        self
    }

    /// Adds to `Vary`. Text that is no header name means `*`.
    pub fn vary(mut self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        for name in names {
            let value = HeaderName::try_from(name.as_ref())
                .ok()
                .and_then(|_| HeaderValue::from_str(name.as_ref()).ok());
            self.fields.append(VARY, value.unwrap_or(HeaderValue::from_static("*")));
        }
        self
    }

    /// Reports that a validator could not be computed, for
    /// [`RevalidateLayer::on_validator_error`](super::RevalidateLayer::on_validator_error).
    pub fn validator_failed(mut self, cause: impl Display) -> Self {
        self.failure = Some(ValidatorFailure(cause.to_string()));
        self
    }

    /// Adds the headers to `response`. With axum, return them in a tuple instead.
    pub fn apply<B>(mut self, response: &mut Response<B>) {
        self.failure.take().map(|failure| response.extensions_mut().insert(failure));
        self.write(response.headers_mut());
    }

    pub(super) fn write(self, headers: &mut HeaderMap) {
        // One branch of a handler may know that its response is personal.
        let is_restricted = Directives::of(headers).may_have(&["private", "no-store"]);
        for (name, value) in
            self.fields.iter().filter(|(name, _)| !is_restricted || *name != CACHE_CONTROL)
        {
            if name == VARY {
                headers.append(name, value.clone());
            } else {
                headers.insert(name, value.clone());
            }
        }
        let etag =
            self.etag.map(|etag| format!("{}\"{etag}\"", if self.strong { "" } else { "W/" }));
        headers.extend(
            etag.and_then(|etag| HeaderValue::try_from(etag).ok()).map(|etag| (Some(ETAG), etag)),
        );
        if self.no_store {
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
    }
}

impl IntoResponseParts for CacheHeaders {
    type Error = Infallible;

    fn into_response_parts(
        mut self,
        mut response: ResponseParts,
    ) -> Result<ResponseParts, Infallible> {
        self.failure.take().map(|failure| response.extensions_mut().insert(failure));
        self.write(response.headers_mut());
        Ok(response)
    }
}
