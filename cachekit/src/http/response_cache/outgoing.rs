//! What browsers, and caches further out, are told of a response.

use http::header::{CACHE_CONTROL, EXPIRES};
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::{Audience, Settings};
use crate::http::directives::Directives;

/// Shared caches go by these before `Cache-Control`, and by any that ends in `-cache-control`.
const FOR_SHARED_CACHES: [&str; 3] = ["edge-control", "surrogate-control", "x-accel-expires"];

impl Settings {
    pub(super) fn restrict(&self, method: &Method, headers: &mut HeaderMap) {
        let is_per_user = matches!(self.key, Some((Audience::User, _)));
        if self.no_cache_for_clients && matches!(*method, Method::GET | Method::HEAD) {
            // A response that is never stored here is never evicted either.
            let unstored: &[_] = match is_per_user {
                true => &["no-store", "no-cache"],
                false => &["no-store", "no-cache", "private"],
            };
            if !Directives::of(headers).may_have(unstored) {
                hide_freshness(headers);
            }
        }
        if is_per_user {
            make_private(headers);
        }
    }
}

fn hide_freshness(headers: &mut HeaderMap) {
    let is_fixed = Directives::of(headers).has(&["no-transform"]);
    let directives = if is_fixed { "no-cache, no-transform" } else { "no-cache" };
    headers.insert(CACHE_CONTROL, HeaderValue::from_static(directives));
    headers.remove(EXPIRES);
}

fn make_private(headers: &mut HeaderMap) {
    let directives = Directives::of(headers);
    // A `private` that names fields would let the rest of the response be shared.
    let kept = directives.iter().filter(|it| !it.is_any_of(&["public", "private", "s-maxage"]));
    let private = Vec::from_iter([&b"private"[..]].into_iter().chain(kept.map(|it| it.0)));
    let private = HeaderValue::try_from(private.join(&b", "[..])).ok();
    let private = private.filter(|_| !directives.are_malformed());
    headers.insert(CACHE_CONTROL, private.unwrap_or(HeaderValue::from_static("private, no-store")));

    let overrules = |name: &&HeaderName| {
        name.as_str().ends_with("-cache-control") || FOR_SHARED_CACHES.contains(&name.as_str())
    };
    for name in Vec::from_iter(headers.keys().filter(overrules).cloned()) {
        headers.remove(name);
    }
}
