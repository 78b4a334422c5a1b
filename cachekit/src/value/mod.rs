//! Values with their type erased, so that everything past a hit is compiled once.

mod codecs;
mod compare;
mod erased;
mod fields;
mod form;
mod instance;
mod survey;
pub(crate) mod walk;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::codecs::Codecs;
use self::compare::{Difference, Order};
pub(crate) use self::compare::{Equals, equals};
use self::erased::Opaque;
pub(crate) use self::erased::{Stored, Value};
pub use self::form::Form;
pub(crate) use self::form::TopOf;
pub use self::instance::Instance;
pub(crate) use self::instance::{Fingerprint, Memo};

pub(crate) use self::survey::{Survey, Surveyed, Top};
use crate::Error;
use crate::codec::Encoded;

type Decode = fn(&Codecs, &Encoded<'_>) -> Result<Value, Error>;

/// The type that a reader wants back.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    pub(crate) is: fn(&Value) -> bool,
    decode: Option<Decode>,
    /// Where an attribute has seen that the type has `PartialEq`.
    equals: Option<Equals>,
}

impl Wanted {
    pub(crate) fn of<T: Serialize + DeserializeOwned + Send + Sync + 'static>() -> Self {
        let decode: Decode = |codecs, encoded| codecs.decode::<T>(encoded).map(Value::new);
        Self { is: Value::is::<T>, decode: Some(decode), equals: None }
    }

    /// For a type that has [its own encoding](Stored::own_encoding).
    #[cfg(feature = "http")]
    pub(crate) fn decoded_by<T: 'static>(decode: Decode) -> Self {
        Self { is: Value::is::<T>, decode: Some(decode), equals: None }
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
        if (self.is)(&value) {
            return Ok(value);
        }
        self.decode(codecs, &codecs.encode(&value, &value.survey()?)?)
    }
}
