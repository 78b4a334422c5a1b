//! Reading header fields.

use std::time::{Duration, SystemTime};

use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderMap, HeaderName};

/// The elements of a list, over all its lines. A comma inside quotes separates nothing.
pub(super) fn elements(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    // In an ETag, a backslash is a character like any other.
    let has_escapes = name == CACHE_CONTROL;
    let elements = headers.get_all(name).into_iter().flat_map(move |line| {
        let (mut quoted, mut escaped) = (false, false);
        line.as_bytes().split(move |&byte| {
            quoted ^= byte == b'"' && !escaped;
            escaped = has_escapes && quoted && byte == b'\\' && !escaped;
            byte == b',' && !quoted
        })
    });
    elements.map(<[u8]>::trim_ascii).filter(|element| !element.is_empty())
}

/// `None` unless the field has exactly one line and that is a date.
pub(super) fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    let mut lines = headers.get_all(name).into_iter();
    let only = lines.next().filter(|_| lines.next().is_none())?;
    httpdate::parse_http_date(only.to_str().ok()?).ok()
}

/// For a request, whose few names are quicker to compare than one is to hash.
pub(super) fn has(request: &HeaderMap, name: HeaderName) -> bool {
    request.keys().any(|present| *present == name)
}

/// RFC 9110, section 5.6.2.
pub(super) fn is_token(text: &[u8]) -> bool {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
    !text.is_empty() && text.iter().all(is_allowed)
}

pub(super) fn lists(headers: &HeaderMap, field: HeaderName, element: &[u8]) -> bool {
    elements(headers, field).any(|listed| listed.eq_ignore_ascii_case(element))
}

/// Digits alone. Too many of them give the largest number.
pub(super) fn number(text: &[u8]) -> Option<u64> {
    let digits = std::str::from_utf8(text).ok()?;
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u64::MAX))
}

/// What is not a number counts as zero, which for a lifetime means stale.
pub(super) fn seconds(text: &[u8]) -> Duration {
    let unquoted = text.strip_prefix(b"\"").and_then(|text| text.strip_suffix(b"\""));
    Duration::from_secs(number(unquoted.unwrap_or(text)).unwrap_or(0).min(u32::MAX.into()))
}

pub(super) fn is_event_stream(headers: &HeaderMap) -> bool {
    let kind = b"text/event-stream";
    let mut starts = elements(headers, CONTENT_TYPE).filter_map(|value| value.get(..kind.len()));
    starts.any(|start| start.eq_ignore_ascii_case(kind))
}
