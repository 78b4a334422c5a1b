//! Rendering of keys and tags from templates. The output is part of the stored format.

#![allow(missing_docs, reason = "public only for expansions")]

mod digest;
mod kept;
mod part;
mod set;

use std::fmt::{self, Write};

use arrayvec::ArrayString;
use serde::Serialize;

pub(crate) use self::kept::KeptKey;
pub use self::part::{Argument, RenderAny, RenderFast};
pub(crate) use self::part::{Integer, Part};
pub use self::set::{KeySet, NotOptional, Reach};
use crate::random;

/// The longest key or tag.
pub(crate) const MAX_BYTES: usize = 16 * 1024;

/// A key being rendered. It stays on the stack up to 256 bytes.
#[derive(Debug, Default)]
pub struct Key {
    inline: ArrayString<256>,
    /// Holds the whole key once it has outgrown `inline`.
    spilled: Option<String>,
    has_list: bool,
}

impl Key {
    #[inline]
    pub const fn new() -> Self {
        Self { inline: ArrayString::new_const(), spilled: None, has_list: false }
    }

    #[inline]
    pub fn as_str(&self) -> &str {
        self.spilled.as_deref().unwrap_or(&self.inline)
    }

    /// Whether a placeholder was a list, so that in an eviction it stands for a [`KeySet`].
    #[inline]
    pub fn has_list(&self) -> bool {
        self.has_list
    }

    /// Appends the template's own text.
    #[inline]
    pub fn literal(&mut self, text: &str) {
        if self.spilled.is_some() || self.inline.try_push_str(text).is_err() {
            self.spill(text);
        }
    }

    #[cold]
    fn spill(&mut self, text: &str) {
        self.spilled.get_or_insert_with(|| self.inline.to_string()).push_str(text);
    }

    /// Appends a whole key that the user computed.
    pub fn verbatim(&mut self, key: &(impl fmt::Display + ?Sized)) {
        self.display(key, Self::literal);
    }

    /// Appends the digest of a `{value:hash}` placeholder.
    pub fn digest(&mut self, value: &(impl Serialize + ?Sized)) {
        match digest::of(value) {
            Ok(digest) => self.verbatim(&Hex(&digest)),
            Err(_) => self.make_unique(),
        }
    }

    /// Appends a placeholder that has been rendered, in lower case.
    pub fn lowered(&mut self, part: &Self) {
        self.has_list |= part.has_list;
        let (mut characters, mut buffer) = (part.as_str().chars(), [0; 4]);
        while let Some(character) = characters.next() {
            if character == '%' {
                // An encoded byte keeps its upper-case digits.
                let encoded = [character].into_iter().chain(characters.by_ref().take(2));
                encoded.for_each(|character| self.literal(character.encode_utf8(&mut buffer)));
            } else if character.is_alphabetic() {
                character
                    .to_lowercase()
                    .for_each(|lower| self.escaped(lower.encode_utf8(&mut buffer)));
            } else {
                self.literal(character.encode_utf8(&mut buffer));
            }
        }
    }

    /// Appends an argument's text, percent-encoding whatever could pass for the template's.
    #[inline]
    pub(crate) fn escaped(&mut self, text: &str) {
        if text.bytes().all(is_plain_ascii) {
            return self.literal(text);
        }
        for character in text.chars() {
            let mut buffer = [0; 4];
            let encoded = character.encode_utf8(&mut buffer);
            if character.is_alphanumeric() || encoded.bytes().all(is_plain_ascii) {
                self.literal(encoded);
            } else {
                encoded.bytes().for_each(|byte| self.verbatim(&format_args!("%{byte:02X}")));
            }
        }
    }

    fn display(&mut self, value: &(impl fmt::Display + ?Sized), append: fn(&mut Self, &str)) {
        struct Appender<'a>(&'a mut Key, fn(&mut Key, &str));

        impl Write for Appender<'_> {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                (self.1)(self.0, text);
                Ok(())
            }
        }

        if write!(Appender(self, append), "{value}").is_err() {
            self.make_unique();
        }
    }

    /// An argument that failed to render must not share a key with any other.
    #[cold]
    fn make_unique(&mut self) {
        self.literal(&format!("%unrendered{:032x}", random::u128()));
    }
}

impl AsRef<str> for Key {
    #[inline]
    fn as_ref(&self) -> &str {
        self.as_str()
    }
}

#[inline]
fn is_plain_ascii(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.' | b'@' | b'+')
}

pub(crate) struct Hex<'a>(pub(crate) &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

#[allow(dead_code, reason = "only some features use it")]
pub(crate) fn sha256(text: &str) -> [u8; 32] {
    hmac_sha256::Hash::hash(text.as_bytes())
}
