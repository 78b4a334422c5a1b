//! Values with their type erased, so that everything past a hit is compiled once.

mod codecs;
mod compare;
mod fields;
mod form;
mod instance;
mod owned;
mod survey;
pub(crate) mod walk;

use std::any::Any;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::codecs::Codecs;
use self::compare::{Difference, Order};
pub(crate) use self::compare::{Equals, equals};
pub use self::form::Form;
pub use self::instance::Instance;
pub(crate) use self::instance::{Fingerprint, Memo};
use self::owned::Owned;
pub(crate) use self::survey::{Survey, Top};
use self::walk::{Sink, Walked};
use crate::Error;
use crate::codec::Encoded;

pub(crate) type Value = Arc<dyn Stored>;

pub(crate) trait Stored: Send + Sync {
    fn as_any(&self) -> &dyn Any;
    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync>;
    fn as_serialize(&self) -> Option<&dyn erased_serde::Serialize>;
    fn survey(&self) -> Result<Survey, Error>;
    /// One without a serde form reports nothing.
    fn walk(&self, sink: &mut dyn Sink) -> Walked;
    fn type_name(&self) -> &'static str;

    fn has_known_size(&self) -> bool {
        true
    }

    /// The name of its format and its bytes, if it does without the service's codec.
    fn own_encoding(&self) -> Option<(&'static str, Vec<u8>)> {
        None
    }
}

struct Portable<T>(Owned<T>);

impl<T: Serialize + Send + Sync + 'static> Stored for Portable<T> {
    fn as_any(&self) -> &dyn Any {
        self.0.get().map_or(&(), |value| value)
    }

    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }

    fn as_serialize(&self) -> Option<&dyn erased_serde::Serialize> {
        Some(self.0.get()?)
    }

    fn survey(&self) -> Result<Survey, Error> {
        self.0.get().map_or(Ok(Survey::default()), Survey::of)
    }

    fn walk(&self, mut sink: &mut dyn Sink) -> Walked {
        self.0.get().map_or(Ok(()), |value| walk::walk(value, &mut sink))
    }

    fn type_name(&self) -> &'static str {
        std::any::type_name::<T>()
    }
}

struct Opaque<T>(Owned<T>, Top);

impl<T: Send + Sync + 'static> Stored for Opaque<T> {
    fn as_any(&self) -> &dyn Any {
        self.0.get().map_or(&(), |value| value)
    }

    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }

    fn as_serialize(&self) -> Option<&dyn erased_serde::Serialize> {
        None
    }

    fn survey(&self) -> Result<Survey, Error> {
        Ok(Survey { top: self.1, ..Survey::default() })
    }

    fn has_known_size(&self) -> bool {
        false
    }

    fn walk(&self, _: &mut dyn Sink) -> Walked {
        Ok(())
    }

    fn type_name(&self) -> &'static str {
        std::any::type_name::<T>()
    }
}

pub(crate) fn portable<T: Serialize + Send + Sync + 'static>(value: T) -> Value {
    Arc::new(Portable(Owned::new(value)))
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
}

type Decode = fn(&Codecs, &Encoded<'_>) -> Result<Value, Error>;

/// The type that a reader wants back.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    is: fn(&dyn Any) -> bool,
    decode: Option<Decode>,
    /// Where an attribute has seen that the type has `PartialEq`.
    equals: Option<Equals>,
}

impl Wanted {
    pub(crate) fn of<T: Serialize + DeserializeOwned + Send + Sync + 'static>() -> Self {
        let decode: Decode = |codecs, encoded| codecs.decode::<T>(encoded).map(portable);
        Self { is: |value| value.is::<T>(), decode: Some(decode), equals: None }
    }

    /// For a type that has [its own encoding](Stored::own_encoding).
    #[cfg(feature = "http")]
    pub(crate) fn decoded_by<T: 'static>(decode: Decode) -> Self {
        Self { is: |value| value.is::<T>(), decode: Some(decode), equals: None }
    }

    /// For callers that only write.
    pub(crate) fn nothing() -> Self {
        Self { is: |_| false, decode: None, equals: None }
    }

    pub(crate) fn decode(self, codecs: &Codecs, encoded: &Encoded<'_>) -> Result<Value, Error> {
        let decode = self.decode.ok_or_else(|| Error::codec("the entry has another type"))?;
        let value = decode(codecs, encoded)?;
        codecs.check_fields(&value, encoded).map(|()| value)
    }

    /// Refuses a value that would not come back from `encoded` as it is.
    pub(crate) fn check_round_trip(
        self,
        codecs: &Codecs,
        value: &Value,
        encoded: &Encoded<'_>,
    ) -> Result<(), Error> {
        let Some(decode) = self.decode else { return Ok(()) };
        let how = match compare::difference(
            value,
            &decode(codecs, encoded)?,
            self.equals,
            Order::Ignored,
        ) {
            None => return Ok(()),
            Some(Difference::ByPartialEq) => "is not equal to it, as after `serde(skip)`",
            Some(Difference::InSerdeForm) => "serializes differently",
        };
        Err(Error::codec(format!(
            "what it decodes to {how}; if that is meant, add the option `lossy`"
        )))
    }

    /// Whether the caller only writes.
    pub(crate) fn is_nothing(self) -> bool {
        self.decode.is_none()
    }

    /// Whether any two values could be told apart.
    pub(crate) fn can_compare(self) -> bool {
        self.decode.is_some() || self.equals.is_some()
    }

    pub(crate) fn differ(self, left: &Value, right: &Value) -> bool {
        compare::difference(left, right, self.equals, Order::Counts).is_some()
    }

    /// For a type of which serde leaves something out on purpose.
    pub(crate) fn by_serde_form_alone(self) -> Self {
        Self { equals: None, ..self }
    }

    /// Gives a value of another type the round trip that it would make through a store.
    pub(crate) fn convert(self, codecs: &Codecs, value: Value) -> Result<Value, Error> {
        if (self.is)(value.as_any()) {
            return Ok(value);
        }
        self.decode(codecs, &codecs.encode(&value, &value.survey()?)?)
    }
}
