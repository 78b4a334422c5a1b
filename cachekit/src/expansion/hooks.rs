//! The options that are closures over the value or the error, as the core takes them.

use std::sync::Arc;

use super::shape::{Fallible, Returns, Shape};
use crate::options::Owner;
use crate::task::Boxed;
use crate::value::{Form, Value};
use crate::{Options, hooks, runtime};

#[derive(Default)]
pub struct Hooks(hooks::Hooks);

impl Hooks {
    pub fn weight<T: 'static, W: WholeNumber>(
        mut self,
        _: &Form<T>,
        weigh: impl Fn(&T) -> W + Send + Sync + 'static,
    ) -> Self {
        self.0.weight = Some(Box::new(move |value| value.with(|value| weigh(value).count())));
        self
    }

    pub fn on_remove<T: 'static, F: CleanUp<'static>>(
        mut self,
        &form: &Form<T>,
        clean_up: impl FnOnce(T) -> F + Clone + Send + Sync + 'static,
    ) -> Self {
        let start = move |value: Value| match value.is::<T>().then(|| form.recover(value)).flatten()
        {
            Some(value) => clean_up.clone()(value).boxed(),
            None => Box::pin(async {}),
        };
        self.0.on_remove = Some((Arc::new(start), runtime::current()));
        self
    }

    pub fn errors<E>(mut self, form: &Form<E>) -> Self {
        self.0.is_own_error = Some(form.wanted().is);
        self
    }

    pub fn reload_if(mut self) -> Self {
        self.0.has_reload_if = true;
        self
    }

    pub fn onto(self, mut options: Options) -> Options {
        options.hooks = Some(Arc::new(self.0));
        options
    }
}

/// For the functions whose keys have this `outline`.
#[inline]
pub fn in_room(options: Options, outline: &'static str, max_entries: usize) -> Options {
    options.in_room(Owner::Functions(outline), max_entries as u64)
}

#[inline]
pub fn whole_number(number: impl WholeNumber) -> usize {
    number.count()
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a whole number",
    label = "expected one such as a `usize`"
)]
pub trait WholeNumber {
    fn count(self) -> usize;
}

macro_rules! whole_numbers {
    ($($integer:ty)*) => {$(
        #[diagnostic::do_not_recommend]
        impl WholeNumber for $integer {
            #[inline]
            fn count(self) -> usize {
                usize::try_from(self.max(0)).unwrap_or(usize::MAX)
            }
        }
    )*};
}

whole_numbers!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize);

#[diagnostic::on_unimplemented(
    message = "`on_remove` must give a future that can run on any thread",
    label = "write `|value| async {{ .. }}`"
)]
pub trait CleanUp<'a> {
    fn boxed(self) -> Boxed<'a, ()>;
}

#[diagnostic::do_not_recommend]
impl<'a, F: Future + Send + 'a> CleanUp<'a> for F {
    fn boxed(self) -> Boxed<'a, ()> {
        Box::pin(async { drop(self.await) })
    }
}

pub fn clean_up<'a>(work: impl CleanUp<'a>) -> Boxed<'a, ()> {
    work.boxed()
}

#[diagnostic::on_unimplemented(
    message = "`error_ttl` needs a function that returns a `Result`, with an error that it can share",
    label = "the error needs `Clone + Send + Sync + 'static`",
    note = "add `#[derive(Clone)]` to the error, or return it in an `Arc`, as with `.map_err(Arc::new)`"
)]
pub trait SharesErrors<E> {
    fn error_form() -> Form<E>;
}

#[diagnostic::do_not_recommend]
impl<T, E: Clone + Send + Sync + 'static> SharesErrors<E> for Returns<Result<T, E>, Fallible> {
    #[inline]
    fn error_form() -> Form<E> {
        Form::of_error()
    }
}

#[inline]
pub fn error_form<S: Shape + SharesErrors<S::Error>>(_: S) -> Form<S::Error> {
    S::error_form()
}
