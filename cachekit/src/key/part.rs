//! What a placeholder accepts, and how each kind of argument is written.
//!
//! Markers such as `%none` cannot come from text, where `%` is always followed by upper-case hex.

use std::fmt::Display;
use std::marker::PhantomData;
use std::sync::Arc;

use super::{Key, KeySet};

pub(super) const NONE: &str = "%none";

/// An argument of a key. `Kind` keeps the blanket implementations apart and is always inferred.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a cache key",
    label = "needs `Display`, or must be an `Option` or a slice of such a type",
    note = "if it does not affect the result, write a template that leaves it out",
    note = "or name one of its fields, as in `{{user.id}}`, or digest it with `{{user:hash}}`, which \
            needs `Serialize`"
)]
pub trait Part<Kind> {
    const IS_OPTION: bool;
    fn write(&self, key: &mut Key);

    /// If it is a list, adds the text of each item.
    fn list(&self, _: &mut KeySet) {}
}

#[derive(Debug)]
pub struct Displayed;

#[derive(Debug)]
pub struct Nested<Kind>(PhantomData<Kind>);

#[diagnostic::do_not_recommend]
impl<T: Display + ?Sized> Part<Displayed> for T {
    const IS_OPTION: bool = false;

    fn write(&self, key: &mut Key) {
        key.display(self, Key::escaped);
    }
}

#[diagnostic::do_not_recommend]
impl<C: Container<Kind> + ?Sized, Kind> Part<Nested<Kind>> for C {
    const IS_OPTION: bool = <C as Container<Kind>>::IS_OPTION;

    fn write(&self, key: &mut Key) {
        self.write_items(key);
    }

    fn list(&self, items: &mut KeySet) {
        self.list_items(items);
    }
}

pub trait Container<Kind> {
    const IS_OPTION: bool = false;
    fn write_items(&self, key: &mut Key);
    fn list_items(&self, items: &mut KeySet);
}

impl<T: Part<Kind>, Kind> Container<Kind> for Option<T> {
    const IS_OPTION: bool = true;

    // `Some(5)` is written as `5`, so that a function taking a plain id can evict it.
    fn write_items(&self, key: &mut Key) {
        let Some(value) = self else { return key.literal(NONE) };
        if T::IS_OPTION {
            key.literal("%some");
        }
        value.write(key);
    }

    fn list_items(&self, items: &mut KeySet) {
        if let Some(value) = self {
            value.list(items);
        }
    }
}

impl<T: Part<Kind>, Kind> Container<Kind> for [T] {
    fn write_items(&self, key: &mut Key) {
        key.has_list = true;
        key.literal("[");
        for (index, item) in self.iter().enumerate() {
            if index > 0 {
                key.literal(",");
            }
            let before = key.as_str().len();
            item.write(key);
            if key.as_str().len() == before {
                key.literal("%empty");
            }
        }
        key.literal("]");
    }

    fn list_items(&self, items: &mut KeySet) {
        self.iter().for_each(|item| items.add_part(item));
    }
}

impl<T: Part<Kind>, Kind> Container<Kind> for Vec<T> {
    fn write_items(&self, key: &mut Key) {
        self.as_slice().write_items(key);
    }

    fn list_items(&self, items: &mut KeySet) {
        self.as_slice().list_items(items);
    }
}

impl<T: Part<Kind>, Kind, const N: usize> Container<Kind> for [T; N] {
    fn write_items(&self, key: &mut Key) {
        self.as_slice().write_items(key);
    }

    fn list_items(&self, items: &mut KeySet) {
        self.as_slice().list_items(items);
    }
}

macro_rules! container_pointers {
    ($($pointer:ty),*) => {$(
        impl<C: Container<Kind> + ?Sized, Kind> Container<Kind> for $pointer {
            const IS_OPTION: bool = C::IS_OPTION;

            fn write_items(&self, key: &mut Key) {
                (**self).write_items(key);
            }

            fn list_items(&self, items: &mut KeySet) {
                (**self).list_items(items);
            }
        }
    )*};
}

container_pointers!(&C, &mut C, Box<C>, Arc<C>);

/// An argument whose text ends at the first character that is not a digit.
#[diagnostic::on_unimplemented(
    message = "two placeholders could run together, because `{Self}` may contain the text between \
               them",
    label = "different arguments could give one key",
    note = "put `:` or `/` between the placeholders"
)]
pub trait Integer {}

#[diagnostic::do_not_recommend]
impl<T: Integer> Integer for &T {}

/// Types that are written as [`Part`] would, without the cost of `fmt`.
pub trait Fast {
    fn write_fast(&self, key: &mut Key);
}

macro_rules! integers {
    ($($integer:ty)*) => {$(
        #[diagnostic::do_not_recommend]
        impl Integer for $integer {}

        impl Fast for $integer {
            #[inline]
            fn write_fast(&self, key: &mut Key) {
                key.literal(itoa::Buffer::new().format(*self));
            }
        }
    )*};
}

integers!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize);

impl Fast for str {
    #[inline]
    fn write_fast(&self, key: &mut Key) {
        key.escaped(self);
    }
}

impl Fast for String {
    #[inline]
    fn write_fast(&self, key: &mut Key) {
        key.escaped(self);
    }
}

impl<T: Fast + ?Sized> Fast for &T {
    #[inline]
    fn write_fast(&self, key: &mut Key) {
        (**self).write_fast(key);
    }
}

/// `(&Argument(&value)).render(key)` picks [`RenderFast`] where it applies, else [`RenderAny`].
#[derive(Debug)]
pub struct Argument<'a, T: ?Sized>(pub &'a T);

pub trait RenderFast {
    fn render(&self, key: &mut Key);
}

impl<T: Fast + ?Sized> RenderFast for Argument<'_, T> {
    #[inline]
    fn render(&self, key: &mut Key) {
        self.0.write_fast(key);
    }
}

pub trait RenderAny<T: ?Sized> {
    fn render<Kind>(&self, key: &mut Key)
    where
        T: Part<Kind>;
}

impl<T: ?Sized> RenderAny<T> for &Argument<'_, T> {
    fn render<Kind>(&self, key: &mut Key)
    where
        T: Part<Kind>,
    {
        self.0.write(key);
    }
}
