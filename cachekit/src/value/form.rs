use std::any::type_name;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Decode, Equals, Opaque, Surveyed, Top, Value, Wanted};
use crate::Error;

/// `None` for a value that is not to be stored, through no fault.
type Copied = Option<Result<Surveyed, Error>>;

/// What a value is at its outermost level, where its declared type tells.
pub(crate) type TopOf<T> = fn(&T) -> Option<Top>;

/// How values of `T` enter and leave the cache. It carries the bounds, so they are checked once.
pub struct Form<T> {
    wanted: fn() -> Wanted,
    copy: fn(&T, Option<Top>) -> Copied,
    read: fn(&Value, &mut Option<T>),
    recover: fn(Value) -> Option<T>,
    top: TopOf<T>,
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
            read: Value::copy_to,
            recover: Value::into_inner,
            top: |_| None,
            equals: None,
        }
    }

    /// For a value that needs no serde form, and so cannot be asked through it what it is.
    #[inline]
    pub(crate) fn opaque(top: TopOf<T>) -> Self
    where
        T: Clone + Send + Sync + 'static,
    {
        Self {
            wanted: || Wanted { is: Value::is::<T>, decode: None, equals: None },
            copy: |value, top| Some(copy_opaque(value, top)),
            read: Value::copy_to,
            recover: Value::into_inner,
            top,
            equals: None,
        }
    }

    #[inline]
    pub(crate) fn of_error() -> Self
    where
        T: Clone + Send + Sync + 'static,
    {
        Self::opaque(|_| Some(Top::Other))
    }

    #[inline]
    pub(crate) fn compared_by(self, equals: Option<Equals>) -> Self {
        Self { equals, ..self }
    }

    pub(crate) fn wanted(&self) -> Wanted {
        Wanted { equals: self.equals, ..(self.wanted)() }
    }

    /// Says whether it is a `T`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn read(&self, value: &Value, slot: &mut Option<T>) -> bool {
        (self.read)(value, slot);
        slot.is_some()
    }

    /// The cache's own copy of `value`.
    #[inline]
    pub(crate) fn copy(&self, value: &T) -> Copied {
        (self.copy)(value, (self.top)(value))
    }

    pub(crate) fn recover(&self, value: Value) -> Option<T> {
        (self.recover)(value)
    }
}

impl<T: Serialize + Send + Sync + 'static> Form<Arc<T>> {
    /// Has a [portable](Self::portable) form keep the caller's own `Arc`.
    #[inline]
    pub(crate) fn sharing(self) -> Self {
        let copy =
            |value: &Arc<T>, _| Some(Surveyed::copy(&**value, || Value::shared(value.clone())));
        Self { copy, read: Value::share_to, ..self }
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
                    .map(Value::new)
                    .or_else(|_| codecs.decode::<Option<T>>(encoded).map(Value::new))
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
            read: Value::copy_to,
            recover: |value| {
                if value.is::<T>() { value.into_inner().map(Some) } else { value.into_inner() }
            },
            top: |value| value.is_none().then_some(Top::None),
            equals: None,
        }
    }
}

fn is_or_option<T: 'static>(value: &Value) -> bool {
    value.is::<T>() || value.is::<Option<T>>()
}

fn copy_portable<T>(value: &T) -> Result<Surveyed, Error>
where
    T: Serialize + Clone + Send + Sync + 'static,
{
    Surveyed::copy(value, || Value::new(value.clone()))
}

fn copy_opaque<T>(value: &T, top: Option<Top>) -> Result<Surveyed, Error>
where
    T: Clone + Send + Sync + 'static,
{
    let top = match (top, type_name::<T>()) {
        (Some(top), _) => top,
        (None, "()") => Top::Unit,
        (None, name) if name.starts_with("core::result::Result<") => {
            return Err(Error::codec(
                "it is a `Result` behind a type parameter, where an `Err` cannot be told from an `Ok` \
                 without serde; make it the function's own `Result`, or wrap it in a type of yours",
            ));
        }
        (None, _) => Top::Other,
    };
    Surveyed::new(Value::new(Opaque(value.clone(), top)))
}
