//! Telling a `Result` by its type: `(&Returns::<R>::new()).shape()` resolves to [`FallibleShape`]
//! for a `Result` and, one autoref later, to [`PlainShape`] for anything else.

use std::convert::Infallible;
use std::marker::PhantomData;

/// A return type, seen as a value to cache or an error to pass on.
pub trait Shape: Copy + Send + Sync {
    type Output;
    type Value;
    type Error;

    fn split(self, output: Self::Output) -> Result<Self::Value, Self::Error>;
    fn error(self, output: &Self::Output) -> Option<&Self::Error>;
    fn ok(self, value: Self::Value) -> Self::Output;
    fn err(self, error: Self::Error) -> Self::Output;
}

pub struct Returns<R, Kind = ()>(PhantomData<fn() -> (R, Kind)>);

pub struct Fallible;
pub struct Plain;

impl<R, Kind> Clone for Returns<R, Kind> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R, Kind> Copy for Returns<R, Kind> {}

impl<R> Returns<R> {
    #[inline]
    pub fn declared() -> Self {
        Self(PhantomData)
    }

    /// For a type that cannot be written down.
    #[inline]
    pub fn of(_: &R) -> Self {
        Self(PhantomData)
    }
}

pub trait FallibleShape<R> {
    #[inline]
    fn shape(&self) -> Returns<R, Fallible> {
        Returns(PhantomData)
    }
}

impl<T, E> FallibleShape<Result<T, E>> for Returns<Result<T, E>> {}

pub trait PlainShape<R> {
    #[inline]
    fn shape(&self) -> Returns<R, Plain> {
        Returns(PhantomData)
    }
}

impl<R> PlainShape<R> for &Returns<R> {}

impl<T, E> Shape for Returns<Result<T, E>, Fallible> {
    type Output = Result<T, E>;
    type Value = T;
    type Error = E;

    #[inline]
    fn split(self, output: Result<T, E>) -> Result<T, E> {
        output
    }

    #[inline]
    fn error(self, output: &Result<T, E>) -> Option<&E> {
        output.as_ref().err()
    }

    #[inline]
    fn ok(self, value: T) -> Result<T, E> {
        Ok(value)
    }

    #[inline]
    fn err(self, error: E) -> Result<T, E> {
        Err(error)
    }
}

impl<T> Shape for Returns<T, Plain> {
    type Output = T;
    type Value = T;
    type Error = Infallible;

    #[inline]
    fn split(self, output: T) -> Result<T, Infallible> {
        Ok(output)
    }

    fn error(self, _: &T) -> Option<&Infallible> {
        None
    }

    #[inline]
    fn ok(self, value: T) -> T {
        value
    }

    fn err(self, error: Infallible) -> T {
        match error {}
    }
}

pub(crate) fn fallible<T, E>() -> Returns<Result<T, E>, Fallible> {
    Returns(PhantomData)
}
