//! What a shared cache may keep, and for how long (RFC 9111, sections 3 and 4.2, RFC 5861
//! and RFC 9213).

use std::time::{Duration, SystemTime};

use http::header::{
    AGE, CONTENT_ENCODING, CONTENT_LENGTH, DATE, ETAG, EXPIRES, LAST_MODIFIED, SET_COOKIE, VARY,
};
use http::{HeaderMap, Response, StatusCode};
use http_body::Body;

use super::orders::Orders;
use super::status::Detail;
use super::{Audience, Settings};
use crate::clock::{self, Millis};
use crate::http::directives::Directives;
use crate::http::fields::{date, elements, is_event_stream, is_token, lists, number, seconds};
use crate::http::headers::ValidatorFailure;

/// A page with a validator is kept for another lifetime after it expires, and at least this long.
const KEPT_TO_REVALIDATE: Millis = 60_000;

/// Marks a response that a cache layer has dealt with. A route's own layer knows its key and its
/// TTL better than a layer around the router does, so the outer one stores nothing.
#[derive(Clone)]
pub(super) struct Handled;

/// How long a page is fresh from now, and for how long after that it may be served.
#[derive(Clone, Copy)]
pub(super) struct Lifetime {
    /// How old it is already.
    pub(super) age: Millis,
    pub(super) fresh: Millis,
    pub(super) stale: Stale,
    /// How long it is kept after it has expired.
    pub(super) grace: Millis,
    /// The response itself says how long it is fresh.
    pub(super) is_stated: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Stale {
    pub(super) while_revalidating: Millis,
    pub(super) if_error: Millis,
}

impl Settings {
    /// `default_ttl` is for a response that does not say how long it is fresh.
    pub(super) fn lifetime<B: Body>(
        &self,
        response: &Response<B>,
        audience: Audience,
        default_ttl: Millis,
        now: SystemTime,
    ) -> Result<Lifetime, Detail> {
        let headers = response.headers();
        let orders = &match self.is_strict && audience != Audience::User {
            true => Orders::for_a_cdn(headers)?,
            false => Orders::general(headers),
        };
        self.check_head(response, orders, audience)?;
        let stated = stated_lifetime(headers, orders, now).map(clock::millis);
        if self.is_strict && stated.is_none() {
            return Err(Detail::NoFreshness);
        }
        if stated_length(response).is_some_and(|length| length > self.max_body_bytes) {
            return Err(Detail::TooLarge);
        }

        let age = clock::millis(self.age(headers, now));
        let ttl = self.ttl.map_or(clock::NEVER, clock::millis);
        let fresh = stated.map_or(default_ttl, |stated| stated.saturating_sub(age).min(ttl));
        let overdue = stated.map_or(0, |stated| age.saturating_sub(stated));
        let stale = self.stale_windows(orders, fresh, overdue);
        let served_stale = stale.while_revalidating.max(stale.if_error);
        if ttl == 0 || (fresh == 0 && served_stale == 0) {
            return Err(Detail::Expired);
        }
        let has_validator = headers.contains_key(ETAG) || headers.contains_key(LAST_MODIFIED);
        let to_revalidate = if has_validator { fresh.max(KEPT_TO_REVALIDATE) } else { 0 };
        let grace = served_stale.max(to_revalidate);
        Ok(Lifetime { age, fresh, stale, grace, is_stated: stated.is_some() })
    }

    /// Of several `Age`s the first counts. A strict cache also goes by an old `Date`.
    fn age(&self, headers: &HeaderMap, now: SystemTime) -> Duration {
        let since_sent = date(headers, DATE).and_then(|sent| now.duration_since(sent).ok());
        let stated = elements(headers, AGE).next().map(seconds);
        stated.max(since_sent.filter(|_| self.is_strict)).unwrap_or_default()
    }

    fn check_head<B>(
        &self,
        response: &Response<B>,
        orders: &Orders<'_>,
        audience: Audience,
    ) -> Result<(), Detail> {
        let (status, headers) = (response.status(), response.headers());
        let general = Directives::of(headers);
        // A cache that knows the status is asked to pass over `no-store`, which is for those that do not.
        let must_understand = self.is_strict && orders.has(&["must-understand"]);
        Err(if response.extensions().get::<Handled>().is_some() {
            Detail::InnerLayer
        } else if !self.stores(status) || (must_understand && !is_understood(status)) {
            Detail::Status
        } else if headers.contains_key(SET_COOKIE) {
            Detail::SetCookie
        } else if general.are_malformed() || !elements(headers, VARY).all(is_token) {
            Detail::Malformed
        // A field for CDNs may be set for a whole site, where only the handler knows what is personal.
        } else if audience != Audience::User
            && (orders.has(&["private"]) || general.has(&["private"]))
        {
            Detail::Private
        } else if orders.has(&["no-store"]) && !must_understand {
            Detail::NoStore
        } else if orders.has(&["no-cache"]) {
            Detail::NoCache
        } else if lists(headers, VARY, b"*") {
            Detail::Vary
        } else if is_event_stream(headers) {
            Detail::Stream
        // A stored copy would hide the failure from the layer that acts on it.
        } else if response.extensions().get::<ValidatorFailure>().is_some() {
            Detail::Validator
        } else {
            return Ok(());
        })
    }

    fn stores(&self, status: StatusCode) -> bool {
        match status.as_u16() {
            _ if status.is_informational() || answers_a_condition(status) => false,
            // RFC 6585 forbids these.
            428 | 429 | 431 | 511 if self.is_strict => false,
            200 | 203 | 204 => true,
            _ => self.is_strict || self.statuses.contains(&status),
        }
    }

    /// The layer's own windows are not for a response that arrives expired, which may be personal.
    fn stale_windows(&self, orders: &Orders<'_>, fresh: Millis, overdue: Millis) -> Stale {
        if orders.has(&["must-revalidate", "proxy-revalidate", "s-maxage"]) {
            return Stale::default();
        }
        let window = |name, default| match orders.duration(name) {
            Some(stated) => clock::millis(stated).saturating_sub(overdue),
            None if fresh > 0 => default,
            None => 0,
        };
        Stale {
            while_revalidating: window("stale-while-revalidate", self.stale.while_revalidating),
            if_error: window("stale-if-error", self.stale.if_error),
        }
    }
}

/// Whether the status says something of the request's conditions or range, and not of the page.
pub(super) fn answers_a_condition(status: StatusCode) -> bool {
    matches!(status.as_u16(), 206 | 304 | 412 | 416)
}

/// What `stale-if-error` counts as an error.
pub(super) fn is_failure(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502..=504)
}

/// The final statuses that RFC 9110 defines.
fn is_understood(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200..=205 | 300..=303 | 307 | 308 | 400..=417 | 421 | 422 | 426 | 500..=505)
}

pub(super) fn is_encoded(headers: &HeaderMap) -> bool {
    elements(headers, CONTENT_ENCODING).any(|coding| !coding.eq_ignore_ascii_case(b"identity"))
}

pub(super) fn stated_length<B: Body>(response: &Response<B>) -> Option<u64> {
    let header = || number(response.headers().get(CONTENT_LENGTH)?.as_bytes());
    response.body().size_hint().exact().or_else(header)
}

/// How long the response says that it is fresh in all, if it says.
fn stated_lifetime(headers: &HeaderMap, orders: &Orders<'_>, now: SystemTime) -> Option<Duration> {
    let until_expiry = || {
        let sent = date(headers, DATE).unwrap_or(now);
        date(headers, EXPIRES)
            .and_then(|expires| expires.duration_since(sent).ok())
            .unwrap_or_default()
    };
    let max_age = orders.duration("s-maxage").or_else(|| orders.duration("max-age"));
    let has_expiry = headers.contains_key(EXPIRES) && matches!(orders, Orders::General(_));
    max_age.or_else(|| has_expiry.then(until_expiry))
}
