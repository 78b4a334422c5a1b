//! The keys and the tag of a request. No URL holds `#`, so what follows one is ours.

use axum::extract::OriginalUri;
use http::header::{HOST, VARY};
use http::request::Parts;
use http::{HeaderMap, Uri};
use percent_encoding::percent_decode_str;
use smol_str::{SmolStr, format_smolstr};

use crate::http::fields::elements;
use crate::key::{Hex, Key, sha256};

/// A nested router strips its prefix from the request's own URI.
fn full_uri(request: &Parts) -> &Uri {
    request.extensions.get::<OriginalUri>().map_or(&request.uri, |original| &original.0)
}

pub(super) fn of(request: &Parts, partition: Option<&str>) -> String {
    let uri = full_uri(request);
    let mut key = Key::new();
    key.literal("http:");
    // Escaped, so that a host with a slash in it cannot pass for another host's path. A handler may
    // read either, so both count where they differ.
    let header = request
        .headers
        .get(HOST)
        .map(|host| host.as_bytes().escape_ascii().to_string().to_ascii_lowercase());
    let authority = uri.authority().map(|authority| authority.as_str().to_ascii_lowercase());
    key.escaped(authority.as_ref().or(header.as_ref()).map_or("", |host| host));
    if let Some((_, header)) =
        authority.zip(header).filter(|(authority, header)| authority != header)
    {
        key.literal(",");
        key.escaped(&header);
    }
    key.literal(uri.path());
    let mut parameters: Vec<_> =
        uri.query().into_iter().flat_map(|query| query.split('&')).collect();
    parameters.sort_by_cached_key(|parameter| name(parameter));
    for (index, parameter) in parameters.into_iter().enumerate() {
        key.literal(if index == 0 { "?" } else { "&" });
        key.literal(parameter);
    }
    // A digest, since it may be a credential.
    partition
        .iter()
        .for_each(|partition| key.verbatim(&format_args!("#for:{}", Hex(&sha256(partition)))));
    key.as_str().to_owned()
}

/// Decoded, so that two spellings of one name keep their order.
fn name(parameter: &str) -> Vec<u8> {
    percent_decode_str(&parameter.split('=').next().unwrap_or_default().replace('+', " ")).collect()
}

pub(super) fn path_tag(request: &Parts) -> SmolStr {
    format_smolstr!("http:{}", full_uri(request).path())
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
