//! The tags by which a write to a path evicts its pages.
//!
//! A router may tell two spellings of one path apart, so each has its own pages. But all share the tag of
//! the path's *normal form*. A page also has the tag of its own spelling, which released nodes go by.

use http::header::{CONTENT_LOCATION, HOST, LOCATION};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, Uri};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use super::keys::full_uri;
use crate::key::Key;

/// What RFC 3986 does not allow in a path.
const ESCAPED: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'[')
    .add(b'\\')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// Those of one path.
pub(super) struct PathTags {
    written: Key,
    /// `None` if that is how it was written.
    normal: Option<String>,
}

impl PathTags {
    #[inline]
    pub(super) fn of(path: &str) -> Self {
        let mut written = Key::new();
        written.literal("http:");
        written.literal(path);
        let is_plain =
            |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'/' | b'-' | b'_');
        let normal = (!path.bytes().all(is_plain)).then(|| format!("http:{}", normal_form(path)));
        Self { normal: normal.filter(|normal| normal != written.as_str()), written }
    }

    /// Shows them to `read`, without allocating.
    #[inline]
    pub(super) fn with<R>(&self, read: impl FnOnce(&[&str]) -> R) -> R {
        match &self.normal {
            None => read(&[self.written.as_str()]),
            Some(normal) => read(&[self.written.as_str(), normal]),
        }
    }

    pub(super) fn to_vec<T: for<'a> From<&'a str>>(&self) -> Vec<T> {
        self.with(|tags| tags.iter().map(|&tag| tag.into()).collect())
    }
}

/// With only the escapes that it needs, in upper case, and without `.` and `..`.
fn normal_form(path: &str) -> String {
    let decoded = Vec::from_iter(percent_decode_str(path));
    let encoded = percent_encode(&decoded, ESCAPED).to_string();
    let mut segments = Vec::new();
    for segment in encoded.split('/') {
        match segment {
            "." => {}
            ".." => segments.truncate((segments.len().max(2)) - 1),
            segment => segments.push(segment),
        }
    }
    if encoded.ends_with("/.") || encoded.ends_with("/..") {
        segments.push("");
    }
    segments.join("/")
}

/// Where an unsafe request went.
pub(super) struct Written {
    uri: Uri,
    host: Option<Authority>,
}

impl Written {
    pub(super) fn by(request: &Parts) -> Self {
        let uri = full_uri(request).clone();
        let header = || Authority::try_from(request.headers.get(HOST)?.as_bytes()).ok();
        Self { host: uri.authority().cloned().or_else(header), uri }
    }

    pub(super) fn tags(&self) -> PathTags {
        PathTags::of(self.uri.path())
    }

    /// Those of the places on the same host that its answer names, as RFC 9111 allows.
    pub(super) fn tags_named_in(&self, answer: &HeaderMap) -> Vec<PathTags> {
        let references = [LOCATION, CONTENT_LOCATION].map(|name| answer.get(name));
        let paths = references.into_iter().flatten().filter_map(|reference| {
            self.resolve(std::str::from_utf8(reference.as_bytes()).ok()?.split(['?', '#']).next()?)
        });
        paths.map(|path| PathTags::of(&path)).collect()
    }

    /// The path of a reference that has no query. `None` if that is on another host, or is its own.
    fn resolve(&self, reference: &str) -> Option<String> {
        let after_scheme = reference.split_once(':').filter(|(scheme, _)| !scheme.contains('/'));
        let relative = after_scheme.map_or(reference, |(_, rest)| rest);
        if let Some(rest) = relative.strip_prefix("//") {
            let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            let (host, own) = (host.parse::<Authority>().ok()?, self.host.as_ref()?);
            // A request does not show whether it came over TLS.
            let port = |it: &Authority| it.port_u16().filter(|port| ![80, 443].contains(port));
            let is_own = host.host().eq_ignore_ascii_case(own.host()) && port(&host) == port(own);
            return is_own.then(|| if path.is_empty() { "/" } else { path }.to_owned());
        }
        match reference {
            _ if reference.is_empty() || after_scheme.is_some() => None,
            _ if reference.starts_with('/') => Some(reference.to_owned()),
            _ => Some(format!("{}/{reference}", self.uri.path().rsplit_once('/')?.0)),
        }
    }
}
