//! The directives that a layer goes by: a response's `Cache-Control`, or for one that acts as a CDN,
//! its `CDN-Cache-Control` (RFC 9213).

use std::time::Duration;

use http::HeaderMap;
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::status::Detail;
use crate::http::directives::Directives;

pub(super) enum Orders<'a> {
    General(Directives<'a>),
    /// They take the place of `Expires` too.
    Targeted(Dictionary),
}

impl<'a> Orders<'a> {
    pub(super) fn general(headers: &'a HeaderMap) -> Self {
        Self::General(Directives::of(headers))
    }

    /// The RFC would pass over a field that cannot be parsed, and over parameters. But a slip such as
    /// `max-age=60; private` gives either, so the response is not stored.
    pub(super) fn for_a_cdn(headers: &'a HeaderMap) -> Result<Self, Detail> {
        let lines = headers.get_all("cdn-cache-control").into_iter().map(|line| line.as_bytes());
        let field = Vec::from_iter(lines.filter(|line| !line.is_empty())).join(&b","[..]);
        let members: Dictionary = Parser::new(&field).parse().map_err(|_| Detail::Malformed)?;
        let has_parameters =
            |member: &ListEntry| matches!(member, ListEntry::Item(item) if !item.params.is_empty());
        match members {
            members if members.values().any(has_parameters) => Err(Detail::Malformed),
            members if members.is_empty() => Ok(Self::general(headers)),
            members => Ok(Self::Targeted(members)),
        }
    }

    pub(super) fn has(&self, names: &[&str]) -> bool {
        match self {
            Self::General(directives) => directives.has(names),
            Self::Targeted(members) => names.iter().any(|name| members.contains_key(*name)),
        }
    }

    /// What is not a number of seconds counts as zero.
    pub(super) fn duration(&self, name: &str) -> Option<Duration> {
        let member = match self {
            Self::General(directives) => return directives.duration(name),
            Self::Targeted(members) => members.get(name)?,
        };
        let seconds = match member {
            ListEntry::Item(item) => BareItem::as_integer(&item.bare_item).map(i64::from),
            ListEntry::InnerList(_) => None,
        };
        Some(Duration::from_secs(seconds.unwrap_or(0).clamp(0, u32::MAX.into()).unsigned_abs()))
    }
}
