//! What a value was built from.

use std::collections::BTreeMap;

use smol_str::SmolStr;

use crate::{Error, ErrorKind, key};

const MOST: usize = 4096;

/// The names that a value depends on. It goes when the key or the tag of any of them does.
///
/// A name that came from an entry in the store keeps the version that the entry had recorded for
/// it. That entry may have been evicted in all but the last step, and then so is this value.
#[derive(Clone, Default)]
pub(crate) struct Dependencies {
    names: BTreeMap<SmolStr, Option<u128>>,
    /// A name had to be left out, so the value must not be stored.
    excess: Option<Excess>,
    /// Two entries had different versions of one name, so one of them has been evicted.
    is_outdated: bool,
}

#[derive(Clone, Copy)]
enum Excess {
    Names,
    Bytes(usize),
}

impl Dependencies {
    pub(crate) fn add(&mut self, name: &str, version: Option<u128>) {
        if let Some(known) = self.names.get_mut(name) {
            self.is_outdated |= known.zip(version).is_some_and(|(known, new)| known != new);
            *known = known.or(version);
        } else if name.len() > key::MAX_BYTES {
            self.excess = Some(Excess::Bytes(name.len()));
        } else {
            self.names.insert(name.into(), version);
            // One more than the limit is kept, since it may turn out to be the entry's own key.
            if self.names.len() > MOST + 1 {
                self.names.remove(name);
                self.excess = Some(Excess::Names);
            }
        }
    }

    pub(crate) fn add_all(&mut self, other: &Self) {
        for (name, &version) in &other.names {
            self.add(name, version);
        }
        self.excess = self.excess.or(other.excess);
        self.is_outdated |= other.is_outdated;
    }

    /// For a value in another service, to which this one's versions mean nothing.
    pub(crate) fn without_versions(&self) -> Self {
        Self { names: self.names().map(|name| (name.clone(), None)).collect(), ..*self }
    }

    /// An entry never depends on its own key.
    pub(crate) fn remove(&mut self, key: &str) {
        self.names.remove(key);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.names.is_empty() && self.excess.is_none() && !self.is_outdated
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &SmolStr> + Clone {
        self.names.keys()
    }

    /// Refuses dependencies that are past a limit.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let message = match self.excess {
            None if self.names.len() <= MOST => return Ok(()),
            None | Some(Excess::Names) => format!("the value depends on more than {MOST} names"),
            Some(Excess::Bytes(bytes)) => {
                format!("a dependency's name has {bytes} bytes; the limit is {}", key::MAX_BYTES)
            }
        };
        Err(Error::new(ErrorKind::TooLarge, message))
    }

    /// Whether every version that came from an entry passes `is_current`.
    pub(crate) fn agree_with(&self, is_current: impl Fn(&SmolStr, u128) -> bool) -> bool {
        let agrees =
            |(name, version): (_, &Option<u128>)| version.is_none_or(|it| is_current(name, it));
        !self.is_outdated && self.names.iter().all(agrees)
    }
}
