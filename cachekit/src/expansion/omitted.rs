//! For the feature `lints`: `(&&Omitted(&argument)).not_in_the_key()` finds a deprecated method if the
//! argument could be in a key, and else [`Unkeyed`].

use serde::Serialize;

use crate::key::Part;

pub struct Omitted<'a, T: ?Sized>(pub &'a T);

pub trait Displayed<Kind>: Sized {
    #[deprecated = "this argument is not in the key, so calls that differ only in it share an entry; \
                    add it to the template, or list it in `skip(..)` if it cannot change the result"]
    #[inline(always)]
    fn not_in_the_key(self) {}
}

impl<T: Part<Kind> + ?Sized, Kind> Displayed<Kind> for &&Omitted<'_, T> {}

pub trait Serialized: Sized {
    #[deprecated = "this argument is not in the key, so calls that differ only in it share an entry; \
                    add it to the template, as in `{filter:hash}` or `{user.id}`, or list it in \
                    `skip(..)` if it cannot change the result"]
    #[inline(always)]
    fn not_in_the_key(self) {}
}

impl<T: Serialize + ?Sized> Serialized for &&&Omitted<'_, T> {}

pub trait Compared: Sized {
    #[deprecated = "this argument is not in the key, so calls that differ only in it share an entry; \
                    add a field of it to the template, as in `{viewer.id}`, or give it `Display`, or \
                    list it in `skip(..)` if it cannot change the result"]
    #[inline(always)]
    fn not_in_the_key(self) {}
}

impl<T: PartialEq + ?Sized> Compared for &mut &&Omitted<'_, T> {}

pub trait Unkeyed: Sized {
    #[inline(always)]
    fn not_in_the_key(self) {}
}

impl<T: ?Sized> Unkeyed for &Omitted<'_, T> {}
