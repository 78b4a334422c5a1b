//! Which requests may share a page, and what is taken out of them first.

use axum::extract::OriginalUri;
use http::header::{AUTHORIZATION, CACHE_CONTROL, COOKIE, PROXY_AUTHORIZATION, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Uri};
use wildmatch::WildMatchPattern;

use super::status::Detail;
use super::{Partition, Settings, keys};
use crate::http::directives::Directives;
use crate::http::fields;

/// Names in which `*` stands for any text.
#[derive(Clone, Default)]
pub(super) struct Names(Vec<WildMatchPattern<'*', '\0'>>);

impl Names {
    pub(super) fn add(&mut self, names: impl IntoIterator<Item: AsRef<str>>) {
        self.0.extend(names.into_iter().map(|name| WildMatchPattern::new(name.as_ref())));
    }

    fn has(&self, name: &[u8]) -> bool {
        std::str::from_utf8(name)
            .is_ok_and(|name| self.0.iter().any(|pattern| pattern.matches(name)))
    }
}

impl Settings {
    /// Why the request has nothing to do with the cache, if so. Credentials are no obstacle where
    /// the application has put their owner in the key.
    pub(super) fn obstacle(
        &self,
        request: &Parts,
        partition: Option<&Partition>,
    ) -> Option<Detail> {
        let (headers, is_shared) = (&request.headers, partition.is_none());
        let has = |name| fields::has(headers, name);
        Some(if !matches!(request.method, Method::GET | Method::HEAD) {
            Detail::Method
        } else if is_shared && (has(AUTHORIZATION) || has(PROXY_AUTHORIZATION)) {
            Detail::Authorization
        } else if is_shared && has(COOKIE) && self.cookies_that_count(headers).next().is_some() {
            Detail::Cookie
        } else if has(UPGRADE) {
            Detail::Upgrade
        } else if has(CACHE_CONTROL) && Directives::of(headers).may_have(&["no-store"]) {
            Detail::NoStore
        } else if self.bypasses.iter().any(|bypasses| bypasses(request)) {
            Detail::Predicate
        } else {
            return None;
        })
    }

    /// What is not in the key must not reach the handler, or one client's would end up in the page.
    pub(super) fn remove_ignored(&self, request: &mut Parts) {
        if !self.ignored_cookies.0.is_empty() && request.headers.contains_key(COOKIE) {
            let kept = Vec::from_iter(self.cookies_that_count(&request.headers)).join(&b"; "[..]);
            match HeaderValue::try_from(kept).ok().filter(|kept| !kept.is_empty()) {
                Some(kept) => request.headers.insert(COOKIE, kept),
                None => request.headers.remove(COOKIE),
            };
        }
        if !self.ignored_parameters.0.is_empty() {
            let original = request.extensions.get_mut().map(|OriginalUri(uri)| uri);
            for uri in original.into_iter().chain([&mut request.uri]) {
                if let Some(shorter) = self.without_ignored_parameters(uri) {
                    *uri = shorter;
                }
            }
        }
    }

    fn cookies_that_count<'a>(&self, headers: &'a HeaderMap) -> impl Iterator<Item = &'a [u8]> {
        let lines = headers.get_all(COOKIE).into_iter().map(HeaderValue::as_bytes);
        let cookies = lines.flat_map(|line| line.split(|&byte| byte == b';'));
        cookies.map(<[u8]>::trim_ascii).filter(|cookie| {
            let name = cookie.split(|&byte| byte == b'=').next().unwrap_or_default();
            let is_padding = cookie.is_empty() && !self.ignored_cookies.0.is_empty();
            !is_padding && !self.ignored_cookies.has(name.trim_ascii())
        })
    }

    /// `None` if it has none.
    fn without_ignored_parameters(&self, uri: &Uri) -> Option<Uri> {
        let is_ignored = |parameter: &&str| self.ignored_parameters.has(&keys::name(parameter));
        let parameters = uri.query()?.split('&');
        parameters.clone().find(is_ignored)?;

        let kept: Vec<_> = parameters.filter(|parameter| !is_ignored(parameter)).collect();
        let separator = if kept.is_empty() { "" } else { "?" };
        let mut parts = uri.clone().into_parts();
        parts.path_and_query = format!("{}{separator}{}", uri.path(), kept.join("&")).parse().ok();
        Uri::from_parts(parts).ok()
    }
}
