//! The field `Cache-Status` (RFC 9211).

use http::{HeaderName, HeaderValue, Response, StatusCode};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// How a request was answered.
#[derive(Clone, Copy)]
pub(super) enum Status {
    Hit,
    /// With a page that expired this many seconds ago.
    StaleHit(u64),
    Forwarded(Forward, Option<Detail>),
}

/// Why the inner service was asked.
#[derive(Clone, Copy)]
pub(super) enum Forward {
    Method,
    Bypass,
    UriMiss,
    VaryMiss,
    /// With the status that it answered, unless it failed.
    Stale(Option<StatusCode>),
}

/// Why its response was not stored.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Detail {
    // Of the request.
    Authorization,
    Cookie,
    Upgrade,
    Body,
    Predicate,
    Method,
    Range,
    // Of either.
    NoStore,
    // Of the response.
    Status,
    SetCookie,
    Malformed,
    Private,
    NoCache,
    Vary,
    NoFreshness,
    Expired,
    Stream,
    TooLarge,
    BrokenBody,
    Validator,
    InnerLayer,
    StaleIfError,
    // Of the cache.
    Remembered,
    Busy,
    Off,
}

impl Detail {
    fn token(self) -> &'static str {
        match self {
            Self::Authorization => "authorization",
            Self::Cookie => "cookie",
            Self::Upgrade => "upgrade",
            Self::Body => "body",
            Self::Predicate => "predicate",
            Self::Method => "method",
            Self::Range => "range",
            Self::NoStore => "no-store",
            Self::Status => "status",
            Self::SetCookie => "set-cookie",
            Self::Malformed => "malformed",
            Self::Private => "private",
            Self::NoCache => "no-cache",
            Self::Vary => "vary",
            Self::NoFreshness => "no-freshness",
            Self::Expired => "expired",
            Self::Stream => "stream",
            Self::TooLarge => "too-large",
            Self::BrokenBody => "broken-body",
            Self::Validator => "validator",
            Self::InnerLayer => "inner-layer",
            Self::StaleIfError => "stale-if-error",
            Self::Remembered => "remembered",
            Self::Busy => "busy",
            Self::Off => "off",
        }
    }
}

impl Status {
    pub(super) fn append_to<B>(self, response: &mut Response<B>) {
        let value = match self {
            Self::Hit => Ok(const { HeaderValue::from_static("cachekit; hit") }),
            Self::StaleHit(seconds) => format!("cachekit; hit; ttl=-{seconds}").try_into(),
            Self::Forwarded(forward, detail) => forwarded(forward, detail).try_into(),
        };
        if let Ok(value) = value {
            response.headers_mut().append(CACHE_STATUS, value);
        }
    }
}

fn forwarded(forward: Forward, detail: Option<Detail>) -> String {
    let reason = match forward {
        Forward::Method => "method",
        Forward::Bypass => "bypass",
        Forward::UriMiss => "uri-miss",
        Forward::VaryMiss => "vary-miss",
        Forward::Stale(None) => "stale",
        Forward::Stale(Some(status)) => &format!("stale; fwd-status={}", status.as_u16()),
    };
    match detail {
        Some(detail) => format!("cachekit; fwd={reason}; detail={}", detail.token()),
        None => format!("cachekit; fwd={reason}"),
    }
}
