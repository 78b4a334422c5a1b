//! What the attributes require of users' types, each as one trait with its own error message.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{IdMap, Shape};
use crate::key::Integer;
use crate::value::{self, Equals, Form, Top, TopOf};

/// The form of a batch's entries, and that of the values in the body's map.
type BatchForm<T> = (Form<Option<T>>, Form<T>);

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached",
    label = "needs `Clone + Serialize + Deserialize + Send + Sync + 'static`",
    note = "add `#[derive(Clone, PartialEq, serde::Serialize, serde::Deserialize)]` to the type",
    note = "for another crate's type, such as a row or a `Json<T>`, cache the function that gives its contents",
    note = "without `Clone`, return it in an `Arc`; without serde, add the option `local`"
)]
pub trait Cacheable: Sized {
    fn form() -> Form<Self>;
    fn batch_form() -> BatchForm<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static> Cacheable for T {
    #[inline]
    fn form() -> Form<Self> {
        Form::portable()
    }

    fn batch_form() -> BatchForm<Self> {
        (Form::portable_or_absent(), Form::portable())
    }
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached in process",
    label = "needs `Clone + Send + Sync + 'static`",
    note = "add `#[derive(Clone)]` to the type, or return it in an `Arc`"
)]
pub trait CacheableInProcess: Sized {
    fn form(top: TopOf<Self>) -> Form<Self>;
    fn batch_form(top: TopOf<Self>) -> BatchForm<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + Sync + 'static> CacheableInProcess for T {
    #[inline]
    fn form(top: TopOf<Self>) -> Form<Self> {
        Form::opaque(top)
    }

    fn batch_form(top: TopOf<Self>) -> BatchForm<Self> {
        (Form::opaque_or_absent(), Form::opaque(top))
    }
}

#[inline]
pub fn portable_form<T: Cacheable>(_: impl Shape<Value = T>) -> Form<T> {
    T::form()
}

#[inline]
pub fn opaque_form<T: CacheableInProcess>(top: TopOf<T>) -> Form<T> {
    T::form(top)
}

pub fn portable_values<T: Cacheable>(_: impl Shape<Value: IdMap<Value = T>>) -> BatchForm<T> {
    T::batch_form()
}

pub fn opaque_values<T: CacheableInProcess>(top: TopOf<T>) -> BatchForm<T> {
    T::batch_form(top)
}

/// `Outermost::of(shape).test()` finds an inherent method for an `Option` or a `Result`, else [`Neither`].
pub struct Outermost<T>(PhantomData<fn() -> T>);

impl<T> Outermost<T> {
    #[inline]
    pub fn of(_: impl Shape<Value = T>) -> Self {
        Self(PhantomData)
    }

    pub fn of_values(_: impl Shape<Value: IdMap<Value = T>>) -> Self {
        Self(PhantomData)
    }
}

impl<T> Outermost<Option<T>> {
    #[inline]
    pub fn test(&self) -> TopOf<Option<T>> {
        |value| Some(if value.is_none() { Top::None } else { Top::Other })
    }
}

impl<T, E> Outermost<Result<T, E>> {
    #[inline]
    pub fn test(&self) -> TopOf<Result<T, E>> {
        |value| Some(if value.is_err() { Top::Failure } else { Top::Other })
    }
}

pub trait Neither<T> {
    #[inline]
    fn test(&self) -> TopOf<T> {
        |_| None
    }
}

impl<T> Neither<T> for Outermost<T> {}

/// `Sharing::of(shape).keep_its_arc(form)` finds the inherent method for an `Arc`, else [`NotAnArc`].
pub struct Sharing<T>(PhantomData<fn() -> T>);

impl<T> Sharing<T> {
    #[inline]
    pub fn of(_: impl Shape<Value = T>) -> Self {
        Self(PhantomData)
    }
}

impl<T: Serialize + Send + Sync + 'static> Sharing<Arc<T>> {
    #[inline]
    pub fn keep_its_arc(&self, form: Form<Arc<T>>) -> Form<Arc<T>> {
        form.sharing()
    }
}

pub trait NotAnArc<T> {
    #[inline]
    fn keep_its_arc(&self, form: Form<T>) -> Form<T> {
        form
    }
}

impl<T> NotAnArc<T> for Sharing<T> {}

/// `Equality::of(shape).give(form)` finds the inherent method where the value has `PartialEq`, else
/// [`NoEquality`].
pub struct Equality<T>(PhantomData<fn() -> T>);

impl<T> Equality<T> {
    #[inline]
    pub fn of(_: impl Shape<Value = T>) -> Self {
        Self(PhantomData)
    }

    pub fn of_values(_: impl Shape<Value: IdMap<Value = T>>) -> Self {
        Self(PhantomData)
    }
}

impl<T: PartialEq + 'static> Equality<T> {
    #[inline]
    pub fn give<V>(&self, form: Form<V>) -> Form<V> {
        form.compared_by(Some(value::equals::<T> as Equals))
    }
}

pub trait NoEquality {
    #[inline]
    fn give<V>(&self, form: Form<V>) -> Form<V> {
        form
    }
}

impl<T> NoEquality for Equality<T> {}

#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a duration",
    label = "expected a `std::time::Duration` or a whole number of seconds",
    note = "one that depends on the value or on the error needs a closure, as in `error_ttl = |error| error.pause()`"
)]
pub trait IntoDuration {
    fn into_duration(self) -> Duration;
}

#[diagnostic::do_not_recommend]
impl IntoDuration for Duration {
    #[inline]
    fn into_duration(self) -> Duration {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<T: IntoDuration + Copy> IntoDuration for &T {
    fn into_duration(self) -> Duration {
        (*self).into_duration()
    }
}

macro_rules! seconds {
    ($($integer:ty)*) => {$(
        #[diagnostic::do_not_recommend]
        impl IntoDuration for $integer {
            #[inline]
            fn into_duration(self) -> Duration {
                Duration::from_secs(u64::try_from(self.max(0)).unwrap_or(u64::MAX))
            }
        }
    )*};
}

seconds!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize);

#[inline]
pub fn duration(duration: impl IntoDuration) -> Duration {
    duration.into_duration()
}

#[inline]
pub fn integer(_: &(impl Integer + ?Sized)) {}

/// Calls a user's closure, which gets its argument's type from here.
#[inline]
pub fn apply<'a, T: ?Sized, R>(value: &'a T, closure: impl FnOnce(&'a T) -> R) -> R {
    closure(value)
}
