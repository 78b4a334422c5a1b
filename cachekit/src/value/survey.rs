//! What one pass over a value's serde form tells the cache.

use serde::Serialize;

use super::Value;
use super::walk::{self, Event, Group, Sink};
use crate::Error;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Survey {
    /// The serialized content plus what its strings and collections cost in memory.
    pub(crate) bytes: usize,
    /// It has no serde form, so `bytes` says nothing.
    pub(crate) has_unknown_size: bool,
    pub(crate) top: Top,
    /// Holds a `NaN` or an infinity.
    pub(crate) non_finite: bool,
    /// Holds a `Some` around something that most formats write as they do `None`.
    pub(crate) some_null: bool,
}

/// What the value is at its outermost level. It is a word wide so that an `Option` or a `Result`
/// around a survey keeps its tag here: in a byte, every move of one stalls on unaligned copies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(usize)]
pub enum Top {
    None,
    /// `()`, or a struct without fields.
    Unit,
    /// An `Err` inside the function's own `Result`, or behind a type parameter.
    Failure,
    #[default]
    Other,
}

/// A pointer, a length, a capacity, and the allocator's header and rounding.
const ALLOCATION: usize = 40;

impl Survey {
    #[inline]
    pub(crate) fn known_bytes(&self) -> Option<usize> {
        (!self.has_unknown_size).then_some(self.bytes)
    }

    pub(crate) fn of(value: &(impl Serialize + ?Sized)) -> Result<Self, Error> {
        let mut surveyor = Surveyor::default();
        walk::walk(value, &mut surveyor)?;
        Ok(surveyor.survey)
    }
}

/// A value on its way into the cache.
pub(crate) struct Surveyed {
    pub(crate) value: Value,
    pub(crate) survey: Survey,
}

impl Surveyed {
    pub(crate) fn new(value: Value) -> Result<Self, Error> {
        Ok(Self { survey: value.survey()?, value })
    }

    /// The survey comes first, since it refuses a value so deep that cloning it would overflow the stack.
    #[inline]
    pub(super) fn copy<T: Serialize>(of: &T, copy: impl FnOnce() -> Value) -> Result<Self, Error> {
        let mut surveyor = Surveyor::default();
        walk::walk(of, &mut surveyor)?;
        Ok(Self { value: copy(), survey: surveyor.survey })
    }
}

#[derive(Default)]
struct Surveyor {
    survey: Survey,
    started: bool,
    inside_some: bool,
}

impl Sink for Surveyor {
    #[inline(always)]
    fn take(&mut self, event: Event<'_>) {
        let survey = &mut self.survey;
        match event {
            Event::None if !self.started => survey.top = Top::None,
            Event::Unit if !self.started => survey.top = Top::Unit,
            Event::Variant { of: "Result", name: "Err" } if !self.started => {
                survey.top = Top::Failure;
            }
            Event::None | Event::Unit => survey.some_null |= self.inside_some,
            Event::Float(value) => survey.non_finite |= !value.is_finite(),
            _ => {}
        }
        self.started = true;
        if !matches!(event, Event::Newtype) {
            self.inside_some = matches!(event, Event::Some);
        }
        survey.bytes += match event {
            Event::Bool(_) => 1,
            Event::Integer { bytes, .. } => bytes,
            Event::Text(text) => ALLOCATION + text.len(),
            Event::Bytes(bytes) => ALLOCATION + bytes.len(),
            Event::Open(Group::List | Group::Set | Group::Map | Group::Flattened) => ALLOCATION,
            Event::None => 16,
            Event::Float(_) | Event::Some | Event::Variant { .. } => 8,
            Event::Field(_) => 4,
            Event::Unit
            | Event::Newtype
            | Event::SkippedField(_)
            | Event::Tag
            | Event::Element
            | Event::Open(Group::Struct(_) | Group::Fields)
            | Event::Item
            | Event::Close => 0,
        };
    }
}
