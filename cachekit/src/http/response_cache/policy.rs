//! What a shared cache may keep, and for how long (RFC 9111, sections 3 and 4.2).

use std::time::{Duration, SystemTime};

use http::header::{
    AGE, AUTHORIZATION, COOKIE, DATE, EXPIRES, PROXY_AUTHORIZATION, RANGE, SET_COOKIE, UPGRADE,
    VARY,
};
use http::request::Parts;
use http::{HeaderMap, Method, StatusCode};

use crate::http::fields::{date, directive, elements, is_event_stream, seconds};

/// Credentials are no obstacle where the application has put their owner in the key.
pub(super) fn may_share(request: &Parts, is_partitioned: bool) -> bool {
    let has_any = |names: &[_]| {
        names.iter().any(|name: &http::HeaderName| request.headers.contains_key(name))
    };
    matches!(request.method, Method::GET | Method::HEAD)
        && (is_partitioned || !has_any(&[AUTHORIZATION, PROXY_AUTHORIZATION, COOKIE]))
        && !has_any(&[RANGE, UPGRADE])
        && directive(&request.headers, "no-store").is_none()
}

pub(super) fn may_store(status: StatusCode, headers: &HeaderMap) -> bool {
    matches!(
        status,
        StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION | StatusCode::NO_CONTENT
    ) && !headers.contains_key(SET_COOKIE)
        && !is_event_stream(headers)
        && ["private", "no-store", "no-cache"].iter().all(|name| directive(headers, name).is_none())
        && elements(headers, VARY).all(|name| name != b"*")
}

/// How much longer the response says it is fresh, if it says.
pub(super) fn freshness(headers: &HeaderMap) -> Option<Duration> {
    let until_expiry = || {
        let sent = date(headers, DATE).unwrap_or_else(SystemTime::now);
        date(headers, EXPIRES)
            .and_then(|expires| expires.duration_since(sent).ok())
            .unwrap_or_default()
    };
    let stated =
        directive(headers, "s-maxage").or_else(|| directive(headers, "max-age")).map(seconds);
    Some(
        stated
            .or_else(|| headers.contains_key(EXPIRES).then(until_expiry))?
            .saturating_sub(age(headers)),
    )
}

pub(super) fn age(headers: &HeaderMap) -> Duration {
    headers.get(AGE).map(|age| seconds(age.as_bytes())).unwrap_or_default()
}
