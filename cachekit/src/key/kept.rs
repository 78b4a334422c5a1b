use std::ops::Deref;
use std::sync::Arc;

use arrayvec::ArrayString;

const INLINE: usize = 24;

/// A key as a table keeps it. Unlike a `SmolStr` it can be written in place, which measures faster.
pub(crate) enum KeptKey {
    Short(ArrayString<INLINE>),
    Long(Arc<str>),
}

impl KeptKey {
    pub(crate) fn new(text: &str) -> Self {
        let mut key = Self::default();
        key.set(text);
        key
    }

    #[inline]
    pub(crate) fn set(&mut self, text: &str) {
        match self {
            Self::Short(short) if text.len() <= INLINE => {
                short.clear();
                short.push_str(text);
            }
            _ => *self = Self::Long(text.into()),
        }
    }
}

impl Default for KeptKey {
    #[inline]
    fn default() -> Self {
        Self::Short(ArrayString::new_const())
    }
}

impl Deref for KeptKey {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        match self {
            Self::Short(text) => text,
            Self::Long(text) => text,
        }
    }
}
