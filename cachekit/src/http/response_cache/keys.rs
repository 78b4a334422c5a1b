//! The keys of a request. No URL holds `#`, so what follows one is ours.

use axum::extract::{NestedPath, OriginalUri};
use http::header::{HOST, VARY};
use http::request::Parts;
use http::uri::Scheme;
use http::{HeaderMap, Uri};
use percent_encoding::percent_decode_str;

use super::{Audience, Partition};
use crate::http::fields::elements;
use crate::key::{Hex, Key, sha256};

/// How many cache layers a request has passed on its way in, by whether they added to the key.
///
/// Two layers must not share a key. The outer would answer for the inner, and skip what is between.
#[derive(Clone, Copy, Default)]
struct Enclosing {
    shared: u32,
    partitioned: u32,
}

impl Enclosing {
    fn alike(&mut self, partition: Option<&Partition>) -> &mut u32 {
        if partition.is_some() { &mut self.partitioned } else { &mut self.shared }
    }
}

/// For a request that goes on to the inner service.
pub(super) fn enclose(request: &mut Parts, partition: Option<&Partition>) {
    *request.extensions.get_or_insert_default::<Enclosing>().alike(partition) += 1;
}

pub(super) fn is_enclosed(request: &Parts) -> bool {
    request.extensions.get::<Enclosing>().is_some()
}

/// A nested router strips its prefix from the request's own URI, and middleware may rewrite that.
pub(super) fn full_uri(request: &Parts) -> &Uri {
    request.extensions.get::<OriginalUri>().map_or(&request.uri, |original| &original.0)
}

pub(super) fn of(request: &Parts, partition: Option<&Partition>) -> Key {
    let (uri, mut key) = (full_uri(request), Key::new());
    key.literal("http:");
    add_hosts(&mut key, uri, &request.headers);
    add_target(&mut key, uri);
    if let Some(scheme) = uri.scheme().filter(|&scheme| *scheme != Scheme::HTTP) {
        key.literal("#scheme:");
        key.escaped(scheme.as_str());
    }
    if is_rewritten(request, uri) {
        let own = &request.uri;
        key.literal("#as:");
        let authority = own.authority().map(|authority| authority.as_str());
        for part in [own.scheme_str(), authority, nesting(request)] {
            key.escaped(part.unwrap_or_default());
            key.literal(",");
        }
        add_target(&mut key, own);
    }
    // A digest, since it may be a credential.
    if let Some(Partition { audience, name }) = partition {
        let kind = if *audience == Audience::User { "user" } else { "for" };
        key.verbatim(&format_args!("#{kind}:{}", Hex(&sha256(name))));
    }
    let enclosing = request.extensions.get::<Enclosing>().copied();
    if let Some(depth @ 1..) = enclosing.map(|mut enclosing| *enclosing.alike(partition)) {
        key.verbatim(&format_args!("#layer:{depth}"));
    }
    key
}

/// A handler may read either the URI's host or the header, so both count where they differ.
fn add_hosts(key: &mut Key, uri: &Uri, headers: &HeaderMap) {
    let authority = uri.authority().map(|authority| authority.as_str().as_bytes());
    let header = headers.get(HOST).map(|host| host.as_bytes());
    add_host(key, authority.or(header).unwrap_or_default());
    if let Some((_, header)) = authority.zip(header).filter(|(a, b)| !a.eq_ignore_ascii_case(b)) {
        key.literal(",");
        add_host(key, header);
    }
}

/// Escaped, so that a host with a slash in it cannot pass for another host's path.
fn add_host(key: &mut Key, host: &[u8]) {
    let is_plain = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-');
    let name_end = host.iter().position(|byte| !is_plain(byte)).unwrap_or(host.len());
    match std::str::from_utf8(host).ok().and_then(|host| host.split_at_checked(name_end)) {
        Some((name, "")) => key.literal(name),
        Some((name, port))
            if port.starts_with(':') && port.as_bytes()[1..].iter().all(is_plain) =>
        {
            key.literal(name);
            key.literal("%3A");
            key.literal(&port[1..]);
        }
        _ => key.escaped(&host.escape_ascii().to_string().to_ascii_lowercase()),
    }
}

fn add_target(key: &mut Key, uri: &Uri) {
    key.literal(uri.path());
    let Some(query) = uri.query() else { return };
    let mut parameters: Vec<_> = query.split('&').collect();
    parameters.sort_by_cached_key(|parameter| name(parameter));
    for (index, parameter) in parameters.into_iter().enumerate() {
        key.literal(if index == 0 { "?" } else { "&" });
        key.literal(parameter);
    }
}

/// Decoded, so that two spellings of one name keep their order.
pub(super) fn name(parameter: &str) -> Vec<u8> {
    percent_decode_str(&parameter.split('=').next().unwrap_or_default().replace('+', " ")).collect()
}

fn nesting(request: &Parts) -> Option<&str> {
    request.extensions.get().map(NestedPath::as_str)
}

/// Whether the request's own URI is anything but the full one less the prefix of its router.
fn is_rewritten(request: &Parts, full: &Uri) -> bool {
    let own = &request.uri;
    let rest = match nesting(request) {
        Some(prefix) => without_prefix(full.path(), prefix),
        None => Some(full.path()),
    };
    rest.map(|rest| if rest.is_empty() { "/" } else { rest }) != Some(own.path())
        || (own.scheme(), own.authority(), own.query())
            != (full.scheme(), full.authority(), full.query())
}

fn without_prefix<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    prefix.split('/').filter(|pattern| !pattern.is_empty()).try_fold(path, |path, pattern| {
        let path = path.strip_prefix('/')?;
        let (segment, rest) = path.split_at(path.find('/').unwrap_or(path.len()));
        (segment == pattern || pattern.contains('{')).then_some(rest)
    })
}

/// A digest of the request's values for the headers that the response varies by, if there are any.
pub(super) fn variant(request: &HeaderMap, response: &HeaderMap) -> Option<String> {
    let mut names: Vec<_> = elements(response, VARY)
        .map(|name| String::from_utf8_lossy(name).to_ascii_lowercase())
        .collect();
    names.sort_unstable();
    let lines = |name: &String| {
        request.get_all(name).iter().map(|line| line.as_bytes()).collect::<Vec<_>>()
    };
    let mut digest = Key::new();
    digest.digest(
        &Some(names.iter().map(|name| (name, lines(name))).collect::<Vec<_>>())
            .filter(|values| !values.is_empty())?,
    );
    Some(digest.as_str().to_owned())
}
