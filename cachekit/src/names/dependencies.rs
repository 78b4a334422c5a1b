//! What a value was built from.

use std::collections::BTreeMap;

use smol_str::SmolStr;

use crate::{Error, ErrorKind, key};

/// In process it bounds the names that one body reads directly. A record lists all that lie beneath.
const MOST: usize = 4096;

/// Nothing tells which of a batch's values used which name, so each gets them all. This bounds the sum.
const MOST_IN_A_BATCH: usize = 65_536;

/// Records list all the names beneath them, so in a recursion their sum is quadratic. This bounds it for
/// one outermost call, at what a chain of a thousand lists. Values with only a [`FEW`] are not counted.
const MOST_IN_A_CALL: usize = 1 << 19;
const FEW: usize = 64;

/// The names that a value depends on. It goes when the key or the tag of any of them does.
///
/// A name that came from an entry in the store keeps the version that the entry had recorded for
/// it. That entry may have been evicted in all but the last step, and then so is this value.
#[derive(Clone, Default)]
pub(crate) struct Dependencies {
    names: BTreeMap<SmolStr, Dependency>,
    /// It is past a limit that its names do not show, so the value must not be stored.
    excess: Option<Excess>,
    /// Two entries had different versions of one name, so one of them has been evicted.
    is_outdated: bool,
}

#[derive(Clone, Copy)]
struct Dependency {
    version: Option<u128>,
    /// It was met only as the key of a nested call, so if it is the entry's own, it says nothing.
    is_only_a_key: bool,
}

#[derive(Clone, Copy)]
enum Excess {
    Names,
    NamesInBatch,
    NamesInCall,
    Bytes(usize),
}

impl Dependencies {
    pub(crate) fn add(&mut self, name: impl Into<SmolStr>, version: Option<u128>) {
        self.insert(name.into(), Dependency { version, is_only_a_key: false });
    }

    /// The key of a nested call.
    pub(crate) fn add_key(&mut self, key: &str) {
        self.insert(key.into(), Dependency { version: None, is_only_a_key: true });
    }

    fn insert(&mut self, name: SmolStr, new: Dependency) {
        if let Some(known) = self.names.get_mut(&name) {
            self.is_outdated |=
                known.version.zip(new.version).is_some_and(|(known, new)| known != new);
            known.version = known.version.or(new.version);
            known.is_only_a_key &= new.is_only_a_key;
        } else if name.len() > key::MAX_BYTES {
            self.excess = Some(Excess::Bytes(name.len()));
        } else {
            self.names.insert(name, new);
        }
    }

    pub(crate) fn add_all(&mut self, other: &Self) {
        for (name, &dependency) in &other.names {
            self.insert(name.clone(), dependency);
        }
        self.excess = self.excess.or(other.excess);
        self.is_outdated |= other.is_outdated;
    }

    /// For a value in another service, to which this one's versions mean nothing.
    pub(crate) fn forget_versions(&mut self) {
        self.names.values_mut().for_each(|dependency| dependency.version = None);
    }

    /// Drops the names, for which a cell now stands, and keeps that they were past a limit.
    pub(crate) fn clear_names(&mut self) {
        *self = Self { excess: self.excess(), ..Self::default() };
    }

    /// Whether it is past a limit even if one of its names turns out to be the entry's own key.
    pub(crate) fn is_far_too_large(&self) -> bool {
        self.excess.is_some() || self.names.len() > MOST + 1
    }

    pub(crate) fn note_too_many(&mut self) {
        self.excess.get_or_insert(Excess::Names);
    }

    /// They are to be listed in a record. `count` adds to the sum for the outermost call, and gives that.
    pub(crate) fn count_in_call(&mut self, count: impl FnOnce(usize) -> usize) {
        if self.names.len() > FEW
            && self.excess().is_none()
            && count(self.names.len()) > MOST_IN_A_CALL
        {
            self.excess = Some(Excess::NamesInCall);
        }
    }

    /// What each of a batch's `values` gets in place of these, if they are too many to give to each.
    pub(crate) fn too_many_for(&self, values: usize) -> Option<Self> {
        (values > 1 && values.saturating_mul(self.names.len()) > MOST_IN_A_BATCH)
            .then(|| Self { excess: Some(Excess::NamesInBatch), ..Self::default() })
    }

    /// An entry never depends on its own key. Returns whether it needs the tag of that name instead.
    pub(crate) fn remove_own(&mut self, key: &str) -> bool {
        self.names.remove(key).is_some_and(|dependency| !dependency.is_only_a_key)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.names.is_empty() && self.excess.is_none() && !self.is_outdated
    }

    pub(crate) fn len(&self) -> usize {
        self.names.len()
    }

    pub(crate) fn contains(&self, name: &str) -> bool {
        self.names.contains_key(name)
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &SmolStr> + Clone {
        self.names.keys()
    }

    fn excess(&self) -> Option<Excess> {
        self.excess.or((self.names.len() > MOST).then_some(Excess::Names))
    }

    /// Refuses dependencies that are past a limit.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let message = match self.excess() {
            None => return Ok(()),
            Some(Excess::Names) => format!("the value depends on more than {MOST} names"),
            Some(Excess::NamesInBatch) => format!(
                "a batch's ids times the names that its body read are more than {MOST_IN_A_BATCH}; read \
                 them `untracked`, and give each id its own with `depends_on`"
            ),
            Some(Excess::NamesInCall) => format!(
                "the values inside one call depend on more than {MOST_IN_A_CALL} names in all"
            ),
            Some(Excess::Bytes(bytes)) => {
                format!("a dependency's name has {bytes} bytes; the limit is {}", key::MAX_BYTES)
            }
        };
        Err(Error::new(ErrorKind::TooLarge, message))
    }

    /// Whether every version that came from an entry passes `is_current`.
    pub(crate) fn agree_with(&self, is_current: impl Fn(&SmolStr, u128) -> bool) -> bool {
        let agrees =
            |(name, known): (_, &Dependency)| known.version.is_none_or(|it| is_current(name, it));
        !self.is_outdated && self.names.iter().all(agrees)
    }
}
