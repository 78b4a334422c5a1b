use std::any::{Any, type_name};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{
    Decode, Equals, Opaque, Owned, Portable, Survey, Surveyed, Top, Value, Wanted, portable,
};
use crate::Error;

/// `None` for a value that is not to be stored, through no fault.
type Copied = Option<Result<Surveyed, Error>>;

/// How values of `T` enter and leave the cache. It carries the bounds, so they are checked once.
pub struct Form<T> {
    wanted: fn() -> Wanted,
    copy: fn(&T, Top) -> Copied,
    clone: fn(&T) -> T,
    recover: fn(Value) -> Option<T>,
    is_none: fn(&T) -> bool,
    equals: Option<Equals>,
}

impl<T> Clone for Form<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Form<T> {}

impl<T> Form<T> {
    #[inline]
    pub(crate) fn portable() -> Self
    where
        T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        Self {
            wanted: Wanted::of::<T>,
            copy: |value, _| Some(copy_portable(value)),
            clone: T::clone,
            recover: recover::<T>,
            is_none: |_| false,
            equals: None,
        }
    }

    /// For a value that needs no serde form, and so cannot be asked through it about `None`.
    #[inline]
    pub(crate) fn opaque(is_none: fn(&T) -> bool) -> Self
    where
        T: Clone + Send + Sync + 'static,
    {
        Self {
            wanted: || Wanted { is: |value| value.is::<T>(), decode: None, equals: None },
            copy: |value, top| Some(copy_opaque(value, top)),
            clone: T::clone,
            recover: recover::<T>,
            is_none,
            equals: None,
        }
    }

    #[inline]
    pub(crate) fn compared_by(self, equals: Option<Equals>) -> Self {
        Self { equals, ..self }
    }

    pub(crate) fn wanted(&self) -> Wanted {
        Wanted { equals: self.equals, ..(self.wanted)() }
    }

    #[inline]
    pub(crate) fn clone_value(&self, value: &T) -> T {
        (self.clone)(value)
    }

    /// The cache's own copy of `value`.
    pub(crate) fn copy(&self, value: &T) -> Copied {
        let top = if (self.is_none)(value) { Top::None } else { Top::Other };
        (self.copy)(value, top)
    }

    pub(crate) fn recover(&self, value: Value) -> Option<T> {
        (self.recover)(value)
    }
}

/// The values of a batch. One that is present is stored bare and an absent one as `None`, so
/// that a function for a single id shares the entries whether it returns `T` or `Option<T>`.
impl<T: Clone + Send + Sync + 'static> Form<Option<T>> {
    pub(crate) fn portable_or_absent() -> Self
    where
        T: Serialize + DeserializeOwned,
    {
        let wanted = || {
            let decode: Decode = |codecs, encoded| {
                codecs
                    .decode::<T>(encoded)
                    .map(portable)
                    .or_else(|_| codecs.decode::<Option<T>>(encoded).map(portable))
            };
            Wanted { is: is_or_option::<T>, decode: Some(decode), equals: None }
        };
        let copy = |value: &Option<T>, _| match value {
            Some(value) => Some(copy_portable(value)),
            // Where `null` is a `T`, a stored absence would come back as a value.
            None => serde_json::from_str::<T>("null").is_err().then(|| copy_portable(value)),
        };
        Self { wanted, copy, ..Self::opaque_or_absent() }
    }

    pub(crate) fn opaque_or_absent() -> Self {
        Self {
            wanted: || Wanted { is: is_or_option::<T>, decode: None, equals: None },
            copy: |value, top| match value {
                Some(value) => Some(copy_opaque(value, top)),
                None => Some(copy_opaque(value, top)),
            },
            clone: Option::clone,
            recover: |value| {
                if value.as_any().is::<T>() { recover(value).map(Some) } else { recover(value) }
            },
            is_none: Option::is_none,
            equals: None,
        }
    }
}

fn is_or_option<T: 'static>(value: &dyn Any) -> bool {
    value.is::<T>() || value.is::<Option<T>>()
}

/// The survey comes first, since it refuses a value so deep that cloning it would overflow the stack.
fn copy_portable<T>(value: &T) -> Result<Surveyed, Error>
where
    T: Serialize + Clone + Send + Sync + 'static,
{
    let survey = Survey::of(value)?;
    Ok(Surveyed { value: portable(value.clone()), survey })
}

fn copy_opaque<T: Clone + Send + Sync + 'static>(value: &T, top: Top) -> Result<Surveyed, Error> {
    // Behind a type parameter an `Err` cannot be told from an `Ok`: store neither.
    let top = match type_name::<T>() {
        name if name.starts_with("core::result::Result<") => Top::Failure,
        "()" => Top::Unit,
        _ => top,
    };
    Surveyed::new(Arc::new(Opaque(Owned::new(value.clone()), top)))
}

/// Moves the value out where it was decoded for this caller alone.
fn recover<T: Clone + Send + Sync + 'static>(value: Value) -> Option<T> {
    match value.into_any().downcast::<Portable<T>>() {
        Ok(value) => Arc::try_unwrap(value)
            .map_or_else(|kept| kept.0.get().cloned(), |own| own.0.into_inner()),
        Err(other) => other.downcast_ref::<Opaque<T>>()?.0.get().cloned(),
    }
}
