//! Reading `Cache-Control` (RFC 9111, section 5.2).

use std::time::Duration;

use http::HeaderMap;
use http::header::CACHE_CONTROL;

use super::fields::{elements, is_token, seconds};

#[derive(Clone, Copy)]
pub(super) struct Directives<'a>(&'a HeaderMap);

impl<'a> Directives<'a> {
    pub(super) fn of(headers: &'a HeaderMap) -> Self {
        Self(headers)
    }

    pub(super) fn iter(self) -> impl Iterator<Item = Directive<'a>> {
        elements(self.0, CACHE_CONTROL).map(Directive)
    }

    /// Of several, the first counts.
    pub(super) fn duration(self, name: &str) -> Option<Duration> {
        let directive = self.iter().find(|directive| directive.is_any_of(&[name]))?;
        Some(seconds(directive.parts().1.unwrap_or_default()))
    }

    pub(super) fn has(self, names: &[&str]) -> bool {
        self.iter().any(|directive| directive.is_any_of(names))
    }

    /// If so, what the sender meant is unknown, and may be `private` or `no-store`.
    pub(super) fn are_malformed(self) -> bool {
        !self.iter().all(Directive::is_well_formed)
    }

    pub(super) fn may_have(self, names: &[&str]) -> bool {
        self.has(names) || self.are_malformed()
    }
}

#[derive(Clone, Copy)]
pub(super) struct Directive<'a>(pub(super) &'a [u8]);

impl<'a> Directive<'a> {
    /// Its name and its argument.
    fn parts(self) -> (&'a [u8], Option<&'a [u8]>) {
        let mut parts = self.0.splitn(2, |&byte| byte == b'=');
        (parts.next().unwrap_or_default(), parts.next())
    }

    pub(super) fn is_any_of(self, names: &[&str]) -> bool {
        names.iter().any(|name| self.parts().0.eq_ignore_ascii_case(name.as_bytes()))
    }

    fn is_well_formed(self) -> bool {
        let (name, argument) = self.parts();
        is_token(name) && argument.is_none_or(|argument| is_token(argument) || is_quoted(argument))
    }
}

/// Whether all of `text` is one quoted string.
fn is_quoted(text: &[u8]) -> bool {
    let [b'"', inside @ .., b'"'] = text else { return false };
    let mut bytes = inside.iter();
    while let Some(&byte) = bytes.next() {
        if byte == b'"' || (byte == b'\\' && bytes.next().is_none()) {
            return false;
        }
    }
    true
}
