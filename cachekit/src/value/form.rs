use std::any::{Any, type_name};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Decode, Equals, Opaque, Owned, Portable, Top, Value, Wanted, portable};

/// How values of `T` enter and leave the cache. It carries the bounds, so they are checked once.
pub struct Form<T> {
    wanted: fn() -> Wanted,
    erase: fn(T, Top) -> Option<Value>,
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
            erase: |value, _| Some(portable(value)),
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
            erase: |value, top| Some(opaque(value, top)),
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

    pub(crate) fn erase(&self, value: T) -> Option<Value> {
        let top = if (self.is_none)(&value) { Top::None } else { Top::Other };
        (self.erase)(value, top)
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
        let erase = |value: Option<T>, _| match value {
            Some(value) => Some(portable(value)),
            // Where `null` is a `T`, a stored absence would come back as a value.
            None => serde_json::from_str::<T>("null").is_err().then(|| portable(None::<T>)),
        };
        Self { wanted, erase, ..Self::opaque_or_absent() }
    }

    pub(crate) fn opaque_or_absent() -> Self {
        Self {
            wanted: || Wanted { is: is_or_option::<T>, decode: None, equals: None },
            erase: |value, top| {
                Some(value.map_or_else(|| opaque(None::<T>, top), |value| opaque(value, top)))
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

fn opaque<T: Send + Sync + 'static>(value: T, top: Top) -> Value {
    // Behind a type parameter an `Err` cannot be told from an `Ok`: store neither.
    let top = match type_name::<T>() {
        name if name.starts_with("core::result::Result<") => Top::Failure,
        "()" => Top::Unit,
        _ => top,
    };
    Arc::new(Opaque(Owned::new(value), top))
}

/// Moves the value out where it was decoded for this caller alone.
fn recover<T: Clone + Send + Sync + 'static>(value: Value) -> Option<T> {
    match value.into_any().downcast::<Portable<T>>() {
        Ok(value) => Arc::try_unwrap(value)
            .map_or_else(|kept| kept.0.get().cloned(), |own| own.0.into_inner()),
        Err(other) => other.downcast_ref::<Opaque<T>>()?.0.get().cloned(),
    }
}
