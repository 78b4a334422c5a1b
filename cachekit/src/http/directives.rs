//! Reading `Cache-Control` (RFC 9111, section 5.2) and `CDN-Cache-Control` (RFC 9213).

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderName};

use super::fields::{CDN_CACHE_CONTROL, elements, is_token, number};

#[derive(Clone, Copy)]
pub(super) struct Directives<'a> {
    headers: &'a HeaderMap,
    field: Field,
}

#[derive(Clone, Copy, PartialEq)]
enum Field {
    General,
    ForCdns,
}

impl<'a> Directives<'a> {
    pub(super) fn of(headers: &'a HeaderMap) -> Self {
        Self { headers, field: Field::General }
    }

    /// Those that a CDN goes by: its own, if there are any.
    pub(super) fn for_a_cdn(headers: &'a HeaderMap) -> Self {
        let own = Self { headers, field: Field::ForCdns };
        if own.iter().next().is_some() { own } else { Self::of(headers) }
    }

    /// Whether they take the place of `Expires` too.
    pub(super) fn are_targeted(self) -> bool {
        self.field == Field::ForCdns
    }

    pub(super) fn iter(self) -> impl Iterator<Item = Directive<'a>> {
        let name: HeaderName = if self.are_targeted() { CDN_CACHE_CONTROL } else { CACHE_CONTROL };
        elements(self.headers, name).map(Directive)
    }

    /// Empty if the directive has none. Of several the first counts, but in a dictionary the last.
    pub(super) fn argument(self, name: &str) -> Option<&'a [u8]> {
        let mut named = self.iter().filter(|directive| directive.is_any_of(&[name]));
        let directive = if self.are_targeted() { named.last() } else { named.next() };
        Some(directive?.parts().1.unwrap_or_default())
    }

    pub(super) fn has(self, names: &[&str]) -> bool {
        self.iter().any(|directive| directive.is_any_of(names))
    }

    /// If so, what the sender meant is unknown, and may be `private` or `no-store`.
    pub(super) fn are_malformed(self) -> bool {
        !self.iter().all(|directive| directive.is_well_formed(self.field))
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

    /// The field for CDNs is a dictionary of RFC 8941, whose keys are in lower case and whose
    /// numbers have no quotes.
    fn is_well_formed(self, field: Field) -> bool {
        let ((name, argument), is_dictionary) = (self.parts(), field == Field::ForCdns);
        let is_argument = |argument| match in_quotes(argument) {
            Some(text) => !(is_dictionary && number(text).is_some()),
            None => is_token(argument),
        };
        is_token(name)
            && !(is_dictionary && name.iter().any(u8::is_ascii_uppercase))
            && argument.is_none_or(is_argument)
    }
}

/// `None` unless all of `text` is one quoted string.
fn in_quotes(text: &[u8]) -> Option<&[u8]> {
    let inside = text.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
    let mut bytes = inside.iter();
    while let Some(&byte) = bytes.next() {
        if byte == b'"' || (byte == b'\\' && bytes.next().is_none()) {
            return None;
        }
    }
    Some(inside)
}
