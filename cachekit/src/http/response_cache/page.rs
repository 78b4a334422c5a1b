//! A stored response.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{
    AGE, CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, DATE, ETAG,
    IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, RANGE, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use http_body::Body;
use smol_str::SmolStr;

use super::policy::{self, Stale};
use super::status::Status;
use super::{Reply, ResponseTags, keys, range};
use crate::call::Age;
use crate::clock::Millis;
use crate::http::ResponseBody;
use crate::http::body::WithheldBytes;
use crate::http::conditions::opaque;
use crate::http::fields::{date, elements, has, lists};
use crate::value::Value;

const HOP_BY_HOP: [&str; 10] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// `Age`, `Cache-Status`, and some for the layers further out.
pub(super) const ADDED_FIELDS: usize = 4;

pub(super) struct Page {
    pub(super) head: Head,
    pub(super) body: Bytes,
}

pub(super) struct Head {
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    /// The Unix times at which its age was zero, and at which it expires.
    pub(super) born: Millis,
    pub(super) expires: Millis,
    pub(super) stale: Stale,
    pub(super) variant: Option<String>,
    /// Its [`ResponseTags`], which a 304 need not repeat.
    pub(super) tags: Vec<SmolStr>,
}

impl Head {
    pub(super) fn new<B>(
        request: &HeaderMap,
        response: &Response<B>,
        lifetime: policy::Lifetime,
        now: Millis,
    ) -> Self {
        let tags = response.extensions().get().map(ResponseTags::as_slice);
        Self {
            status: response.status(),
            headers: response.headers().clone(),
            born: now.saturating_sub(lifetime.age),
            expires: now.saturating_add(lifetime.fresh),
            stale: lifetime.stale,
            variant: keys::variant(request, response.headers()),
            tags: tags.unwrap_or_default().to_vec(),
        }
    }
}

impl Page {
    pub(super) fn new(mut head: Head, body: &[u8]) -> Self {
        let headers = &mut head.headers;
        remove_hop_by_hop(headers);
        if head.status != StatusCode::NO_CONTENT {
            headers.insert(CONTENT_LENGTH, body.len().into());
        }
        // So that no answer has to hash its headers again for those that it adds.
        let _ = headers.try_reserve(ADDED_FIELDS);
        // A copy: the bytes may be a slice of a much larger buffer.
        Self { head, body: Bytes::copy_from_slice(body) }
    }

    pub(super) fn of(value: &Value) -> Option<Arc<Self>> {
        value.own_arc()
    }

    /// The variant that `request` needs, unless this is it.
    pub(super) fn other_variant(&self, request: &HeaderMap) -> Option<String> {
        let own = self.head.variant.as_ref()?;
        keys::variant(request, &self.head.headers).filter(|needed| needed != own)
    }

    /// What it is good for, this long after its expiry.
    pub(super) fn age_for(&self, request: &HeaderMap, overdue: Millis) -> Age {
        match self.head.stale {
            // It only shows the way to another variant, and does that as well as ever.
            _ if self.other_variant(request).is_some() => Age::Fresh,
            stale if overdue < stale.while_revalidating => Age::Due,
            stale if overdue < stale.if_error => Age::Expired,
            _ => Age::Spent,
        }
    }

    pub(super) fn hit_status(&self, now: Millis) -> Status {
        match now.saturating_sub(self.head.expires) {
            0 => Status::Hit,
            overdue => Status::StaleHit(overdue.div_ceil(1000)),
        }
    }

    /// Answers a request with the page, or with the part of it that was asked for.
    pub(super) fn answer<B: Body<Data = Bytes>>(&self, request: &Parts, now: Millis) -> Reply<B> {
        let mut response = self.whole(now);
        if request.method == Method::HEAD {
            *response.body_mut() = ResponseBody::empty();
            response.extensions_mut().insert(WithheldBytes(self.body.clone()));
        } else if self.head.status == StatusCode::OK && has(&request.headers, RANGE) {
            range::narrow(&request.headers, &mut response, &self.body);
        }
        response
    }

    pub(super) fn whole<B: Body<Data = Bytes>>(&self, now: Millis) -> Reply<B> {
        let mut response = Response::new(ResponseBody::whole(self.body.clone()));
        *response.status_mut() = self.head.status;
        *response.headers_mut() = self.head.headers.clone();
        response.headers_mut().insert(AGE, (now.saturating_sub(self.head.born) / 1000).into());
        response
    }

    /// `request`, on condition that the page has changed. `None` if it has no validator to ask with.
    pub(super) fn if_changed(&self, request: &Parts) -> Option<Parts> {
        let own = &self.head.headers;
        // It may have changed again within the second in which it was made.
        let modified =
            own.get(LAST_MODIFIED).filter(|_| date(own, LAST_MODIFIED) < date(own, DATE));
        let conditions = [(IF_NONE_MATCH, own.get(ETAG)), (IF_MODIFIED_SINCE, modified)];
        // Conditions apply to successful responses only.
        if !self.head.status.is_success() || conditions.iter().all(|(_, value)| value.is_none()) {
            return None;
        }
        let mut request = request.clone();
        request
            .headers
            .extend(conditions.into_iter().filter_map(|(name, it)| Some((name, it?.clone()))));
        Some(request)
    }

    /// Whether a 304 with these headers speaks of this page (RFC 9111, section 4.3.4).
    pub(super) fn is_confirmed_by(&self, headers: &HeaderMap) -> bool {
        let both = |name| self.head.headers.get(&name).zip(headers.get(&name));
        let deciding = both(ETAG).or_else(|| both(LAST_MODIFIED));
        deciding.is_none_or(|(own, other)| opaque(own.as_bytes()) == opaque(other.as_bytes()))
    }

    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self.head.born == other.head.born && self.body == other.body
    }

    /// Turns a 304 into the response that it stands for (RFC 9111, section 3.2).
    pub(super) fn complete<B: Body<Data = Bytes>>(&self, not_modified: &mut Reply<B>) {
        let (mut headers, mut newer) =
            (self.head.headers.clone(), std::mem::take(not_modified.headers_mut()));
        for name in [AGE, DATE] {
            headers.remove(name);
        }
        remove_hop_by_hop(&mut newer);
        // These may describe the 304's own empty body.
        for name in [CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE] {
            newer.remove(name);
        }
        headers.extend(newer);
        // Middleware that names a header for its work on a body leaves it out of a 304.
        for name in elements(&self.head.headers, VARY) {
            add_vary(&mut headers, name);
        }

        *not_modified.headers_mut() = headers;
        *not_modified.status_mut() = self.head.status;
        *not_modified.body_mut() = ResponseBody::whole(self.body.clone());
        not_modified.extensions_mut().get_or_insert_default::<ResponseTags>().add(&self.head.tags);
    }
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named = elements(headers, CONNECTION).map(String::from_utf8_lossy).map(String::from);
    for name in Vec::from_iter(named).iter().map(String::as_str).chain(HOP_BY_HOP) {
        // The key of each variant is made from `Vary`.
        if !name.eq_ignore_ascii_case(VARY.as_str()) {
            headers.remove(name);
        }
    }
}

pub(super) fn add_vary(headers: &mut HeaderMap, name: &[u8]) {
    if let (false, Ok(name)) = (lists(headers, VARY, name), HeaderValue::from_bytes(name)) {
        headers.append(VARY, name);
    }
}
