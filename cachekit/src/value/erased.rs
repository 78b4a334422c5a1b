//! A user's value, with its type erased.
//!
//! It lies in an `Arc`. Where a function returns an `Arc` itself, that is the one, which spares a miss
//! an allocation and a hit a pointer. So a `T` here can also be read as an `Arc<T>`.
//!
//! The last reference may go on the janitor's thread, in another runtime, or among many others in
//! the middle of somebody else's call. Its destructor must work there, and harm nothing if it panics.

use std::any::{Any, type_name};
use std::mem::needs_drop;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use serde::Serialize;
use tokio::runtime::Id;

use super::walk::{self, Sink, Walked};
use super::{Survey, Top};
use crate::{Error, runtime};

/// The bytes of the largest value that is moved out of its `Arc` to be dropped.
const MOST_MOVED: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct Value {
    /// `None` once it has been moved out.
    stored: Option<Arc<dyn Stored>>,
    /// The one that it came from. While that still runs, it is dropped in its context.
    runtime: Option<Id>,
}

/// What the cache can do with a value.
pub(crate) trait Stored: Pointee {
    fn as_serialize(&self) -> Option<&dyn erased_serde::Serialize> {
        None
    }

    fn survey(&self) -> Result<Survey, Error>;

    /// One without a serde form reports nothing.
    fn walk(&self, _: &mut dyn Sink) -> Walked {
        Ok(())
    }

    fn type_name(&self) -> &'static str;

    /// What a reader gets, if that is not all of it.
    fn content(&self) -> &dyn Any {
        self.as_any()
    }

    /// The name of its format and its bytes, if it does without the service's codec.
    fn own_encoding(&self) -> Option<(&'static str, Vec<u8>)> {
        None
    }
}

/// What takes the type behind an `Arc<dyn Stored>`, and is the same for each.
pub(crate) trait Pointee: Send + Sync {
    fn as_any(&self) -> &dyn Any;

    /// Fills `slot` if that is an `Option<Arc<Self>>`.
    fn give(self: Arc<Self>, slot: &mut dyn Any);

    fn release(self: Arc<Self>, runtime: Option<Id>);
}

impl<T: Send + Sync + 'static> Pointee for T {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn give(self: Arc<Self>, slot: &mut dyn Any) {
        if let Some(slot) = slot.downcast_mut() {
            *slot = Some(self);
        }
    }

    fn release(self: Arc<Self>, runtime: Option<Id>) {
        // A move out of the `Arc` tells that it was the last, but a large value would overflow the stack.
        if size_of::<T>() <= MOST_MOVED {
            drop_if_last(self, runtime)
        } else {
            drop_in(self, runtime)
        }
    }
}

fn drop_if_last<T>(value: Arc<T>, runtime: Option<Id>) {
    if let Some(value) = Arc::into_inner(value) {
        drop_in(value, runtime);
    }
}

fn drop_in<T>(value: T, runtime: Option<Id>) {
    let runtime = runtime.and_then(runtime::find);
    let _context = runtime.as_deref().and_then(runtime::enter);
    // The panic hook has reported it.
    let _ = catch_unwind(AssertUnwindSafe(|| drop(value)));
}

impl<T: Serialize + Send + Sync + 'static> Stored for T {
    fn as_serialize(&self) -> Option<&dyn erased_serde::Serialize> {
        Some(self)
    }

    fn survey(&self) -> Result<Survey, Error> {
        Survey::of(self)
    }

    fn walk(&self, mut sink: &mut dyn Sink) -> Walked {
        walk::walk(self, &mut sink)
    }

    fn type_name(&self) -> &'static str {
        type_name::<T>()
    }
}

/// A value whose serde form is not to be used, if it has one.
pub(super) struct Opaque<T>(pub(super) T, pub(super) Top);

impl<T: Send + Sync + 'static> Stored for Opaque<T> {
    fn survey(&self) -> Result<Survey, Error> {
        Ok(Survey { top: self.1, has_unknown_size: true, ..Survey::default() })
    }

    fn type_name(&self) -> &'static str {
        type_name::<T>()
    }

    fn content(&self) -> &dyn Any {
        &self.0
    }
}

impl Value {
    #[inline]
    pub(crate) fn new<T: Stored + 'static>(value: T) -> Self {
        Self::shared(Arc::new(value))
    }

    #[inline]
    pub(crate) fn shared<T: Stored + 'static>(value: Arc<T>) -> Self {
        let runtime = if needs_drop::<T>() { runtime::current() } else { None };
        Self { stored: Some(value), runtime }
    }

    /// Puts it into `slot`, as a clone or as its own `Arc`, if it is a `T`. A value that was returned
    /// instead would be copied once for each function that it passed through.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn copy_to<T: Clone + 'static>(&self, slot: &mut Option<T>) {
        match self.content().downcast_ref::<T>() {
            Some(value) => *slot = Some(value.clone()),
            None => self.give_arc(slot),
        }
    }

    /// The same where its own `Arc` is the likelier.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn share_to<T: 'static>(&self, slot: &mut Option<Arc<T>>) {
        self.give_arc(slot);
        if slot.is_none() {
            *slot = self.content().downcast_ref().cloned();
        }
    }

    #[inline]
    fn give_arc(&self, slot: &mut dyn Any) {
        self.stored.iter().for_each(|stored| Pointee::give(stored.clone(), slot));
    }

    /// Shows `read` it as a `T`.
    pub(crate) fn with<T: 'static, R>(&self, read: impl FnOnce(&T) -> R) -> Option<R> {
        match self.content().downcast_ref() {
            Some(value) => Some(read(value)),
            None => self.own_arc().as_ref().map(read),
        }
    }

    pub(crate) fn is<T: 'static>(&self) -> bool {
        self.with(|_: &T| ()).is_some()
    }

    #[inline]
    pub(crate) fn own_arc<T: 'static>(&self) -> Option<T> {
        let mut slot = None;
        self.give_arc(&mut slot);
        slot
    }

    /// Moves the value out where it was decoded for this caller alone.
    pub(super) fn into_inner<T: Clone + Send + Sync + 'static>(mut self) -> Option<T> {
        if self.stored.as_mut().and_then(Arc::get_mut).is_some() {
            if let Some(own) = self.own_arc::<Arc<T>>() {
                self.stored = None;
                return Some(Arc::unwrap_or_clone(own));
            }
        }
        self.with(T::clone)
    }

    pub(crate) fn address(&self) -> usize {
        std::ptr::from_ref::<dyn Stored>(&**self).addr()
    }
}

impl Deref for Value {
    type Target = dyn Stored;

    #[inline]
    fn deref(&self) -> &Self::Target {
        self.stored.as_deref().unwrap_or(&())
    }
}

impl Drop for Value {
    #[inline]
    fn drop(&mut self) {
        if let Some(stored) = self.stored.take() {
            Pointee::release(stored, self.runtime);
        }
    }
}
