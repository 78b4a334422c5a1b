//! What an eviction names, and which names a value depends on.

mod cell;
mod dependencies;
mod mark;
mod set;
mod slips;
mod warrant;

use std::fmt;

use smol_str::SmolStr;
use wildmatch::WildMatch;

pub(crate) use self::cell::{Basis, Cell, Graph, Role};
pub(crate) use self::dependencies::Dependencies;
pub(crate) use self::mark::{Mark, Names};
pub(crate) use self::set::EvictionSet;
pub(crate) use self::slips::warn_of_slip;
pub(crate) use self::warrant::{Doubts, Warrants};
#[cfg(feature = "postgres")]
pub(crate) use self::warrant::{Scope, Warrant};
use crate::key;
use crate::{Error, ErrorKind};

/// A count that only grows, by which one node tells the order of its events.
pub(crate) type Sequence = u64;

/// One thing to evict.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Eviction {
    Key(SmolStr),
    Tag(SmolStr),
    Matching(Pattern),
}

/// The keys that start with a literal prefix and whose rest matches a glob, if there is one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Pattern {
    pub(crate) prefix: SmolStr,
    pub(crate) glob: Option<SmolStr>,
    pub(crate) covers: Covers,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Covers {
    #[default]
    Keys,
    /// The tags that match are invalidated too.
    KeysAndTags,
}

impl Pattern {
    pub(crate) fn prefix(prefix: &str) -> Self {
        Self { prefix: prefix.into(), ..Self::default() }
    }

    pub(crate) fn keys_and_tags(prefix: &str) -> Self {
        // Without a prefix, the keys are all that there is.
        let covers = if prefix.is_empty() { Covers::Keys } else { Covers::KeysAndTags };
        Self { covers, ..Self::prefix(prefix) }
    }

    /// `glob` under the literal `prefix`. Its literal start joins the prefix, to narrow listings.
    pub(crate) fn glob(prefix: &str, glob: &str) -> Self {
        let (literal, rest) = glob.split_at(glob.find(['*', '?']).unwrap_or(glob.len()));
        Self {
            prefix: format!("{prefix}{literal}").into(),
            glob: (rest != "*").then(|| rest.into()),
            covers: Covers::Keys,
        }
    }

    pub(crate) fn matcher(&self) -> impl Fn(&str) -> bool + Send + Sync + use<> {
        let (prefix, glob) = (self.prefix.clone(), self.glob.as_deref().map(WildMatch::new));
        move |key| {
            key.strip_prefix(prefix.as_str())
                .is_some_and(|rest| glob.as_ref().is_none_or(|glob| glob.matches(rest)))
        }
    }
}

impl Eviction {
    pub(crate) fn all() -> Self {
        Self::Matching(Pattern::default())
    }

    pub(crate) fn invalidates_tags(&self) -> bool {
        matches!(self, Self::Tag(_) | Self::Matching(Pattern { covers: Covers::KeysAndTags, .. }))
    }

    /// Refuses a target too long for any entry to have been stored under it.
    #[inline]
    pub(crate) fn check(&self) -> Result<(), Error> {
        match self {
            Self::Key(text) => check_length("key", text),
            Self::Tag(text) => check_length("tag", text),
            Self::Matching(pattern) => check_length("prefix", &pattern.prefix),
        }
    }
}

#[inline]
pub(crate) fn check_length(what: &str, text: &str) -> Result<(), Error> {
    if text.len() <= key::MAX_BYTES { Ok(()) } else { Err(too_long(what, text)) }
}

#[cold]
fn too_long(what: &str, text: &str) -> Error {
    let message = format!("the {what} has {} bytes; the limit is {}", text.len(), key::MAX_BYTES);
    Error::new(ErrorKind::TooLarge, message)
}

impl fmt::Display for Eviction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => write!(f, "key {key:?}"),
            Self::Tag(tag) => write!(f, "tag {tag:?}"),
            Self::Matching(Pattern { prefix, glob: Some(glob), .. }) => {
                write!(f, "pattern {:?}", format!("{prefix}{glob}"))
            }
            Self::Matching(Pattern { prefix, .. }) if prefix.is_empty() => f.write_str("all"),
            Self::Matching(Pattern { prefix, .. }) => write!(f, "prefix {prefix:?}"),
        }
    }
}
