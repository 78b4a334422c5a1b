//! What `#[http_cache]` expands to. `Kind` keeps blanket implementations apart and is inferred.

#![allow(missing_docs, missing_debug_implementations)]

use std::fmt::Display;
use std::time::{Duration, SystemTime};

use axum::Json;
use axum::response::IntoResponse;
pub use axum::response::Response;

use super::CacheHeaders;

#[diagnostic::on_unimplemented(
    message = "`etag` and `last_modified` cannot look into `{Self}`",
    label = "expected `Json<T>`, or a `Result` of it"
)]
pub trait Content {
    type Value;
    fn value(&self) -> &Self::Value;
}

impl<T> Content for Json<T> {
    type Value = T;

    fn value(&self) -> &T {
        &self.0
    }
}

pub fn content<C: Content>(content: &C) -> &C::Value {
    content.value()
}

pub struct Bare;
pub struct Seconds;
pub struct Wrapped<Kind>(Kind);
pub struct Etag;
pub struct LastModified;

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be this validator",
    note = "an `etag` is anything `Display`; a `last_modified` is `Into<SystemTime>` or Unix seconds",
    note = "either may be in an `Option` or a `Result`"
)]
pub trait Validator<Field, Kind> {
    fn add_to(self, headers: CacheHeaders) -> CacheHeaders;
}

#[diagnostic::do_not_recommend]
impl<T: Display> Validator<Etag, Bare> for T {
    fn add_to(self, headers: CacheHeaders) -> CacheHeaders {
        headers.etag(self)
    }
}

#[diagnostic::do_not_recommend]
impl<T: Into<SystemTime>> Validator<LastModified, Bare> for T {
    fn add_to(self, headers: CacheHeaders) -> CacheHeaders {
        headers.last_modified(self)
    }
}

#[diagnostic::do_not_recommend]
impl<T: TryInto<u64> + crate::key::Integer> Validator<LastModified, Seconds> for T {
    fn add_to(self, headers: CacheHeaders) -> CacheHeaders {
        match self
            .try_into()
            .ok()
            .and_then(|seconds| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds)))
        {
            Some(time) => headers.last_modified(time),
            None => headers.validator_failed("Last-Modified is out of range"),
        }
    }
}

#[diagnostic::do_not_recommend]
impl<T: Validator<Field, Kind>, Field, Kind> Validator<Field, Wrapped<Kind>> for Option<T> {
    fn add_to(self, headers: CacheHeaders) -> CacheHeaders {
        self.into_iter().fold(headers, |headers, validator| validator.add_to(headers))
    }
}

#[diagnostic::do_not_recommend]
impl<T: Validator<Field, Kind>, E: Display, Field, Kind> Validator<Field, Wrapped<Kind>>
    for Result<T, E>
{
    fn add_to(self, headers: CacheHeaders) -> CacheHeaders {
        match self {
            Ok(validator) => validator.add_to(headers),
            Err(cause) => headers.validator_failed(cause),
        }
    }
}

pub fn etag<Kind>(headers: CacheHeaders, validator: impl Validator<Etag, Kind>) -> CacheHeaders {
    validator.add_to(headers)
}

pub fn last_modified<Kind>(
    headers: CacheHeaders,
    validator: impl Validator<LastModified, Kind>,
) -> CacheHeaders {
    validator.add_to(headers)
}

/// A value that fails to serialize gives an error response, which must not look cacheable.
pub fn respond(headers: CacheHeaders, value: impl IntoResponse) -> Response {
    let mut response = value.into_response();
    if !response.status().is_client_error() && !response.status().is_server_error() {
        headers.apply(&mut response);
    }
    response
}

pub fn pass_on(error: impl IntoResponse) -> Response {
    error.into_response()
}
