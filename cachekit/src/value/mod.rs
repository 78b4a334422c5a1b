//! Values with their type erased, so that everything past a hit is compiled once.

mod codecs;
mod form;
mod instance;
mod survey;
pub(crate) mod walk;

use std::any::Any;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::codecs::Codecs;
pub use self::form::Form;
pub use self::instance::Instance;
pub(crate) use self::instance::{Fingerprint, Memo};
pub(crate) use self::survey::{Survey, Top};
use crate::Error;
use crate::codec::Encoded;

pub(crate) type Value = Arc<dyn Stored>;

pub(crate) trait Stored: Send + Sync {
    fn as_any(&self) -> &dyn Any;
    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync>;
    fn as_serialize(&self) -> Option<&dyn erased_serde::Serialize>;
    fn survey(&self) -> Result<Survey, Error>;
}

struct Portable<T>(T);

impl<T: Serialize + Send + Sync + 'static> Stored for Portable<T> {
    fn as_any(&self) -> &dyn Any {
        &self.0
    }

    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }

    fn as_serialize(&self) -> Option<&dyn erased_serde::Serialize> {
        Some(&self.0)
    }

    fn survey(&self) -> Result<Survey, Error> {
        Survey::of(&self.0)
    }
}

struct Opaque<T>(T, Top);

impl<T: Send + Sync + 'static> Stored for Opaque<T> {
    fn as_any(&self) -> &dyn Any {
        &self.0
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
}

pub(crate) fn portable<T: Serialize + Send + Sync + 'static>(value: T) -> Value {
    Arc::new(Portable(value))
}

type Decode = fn(&Codecs, &Encoded<'_>) -> Result<Value, Error>;

/// The type that a reader wants back.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    is: fn(&dyn Any) -> bool,
    decode: Option<Decode>,
}

impl Wanted {
    pub(crate) fn of<T: Serialize + DeserializeOwned + Send + Sync + 'static>() -> Self {
        let decode: Decode = |codecs, encoded| codecs.decode::<T>(encoded).map(portable);
        Self { is: |value| value.is::<T>(), decode: Some(decode) }
    }

    /// For callers that only write.
    pub(crate) fn nothing() -> Self {
        Self { is: |_| false, decode: None }
    }

    pub(crate) fn decode(self, codecs: &Codecs, encoded: &Encoded<'_>) -> Result<Value, Error> {
        let decode = self.decode.ok_or_else(|| Error::codec("the entry has another type"))?;
        decode(codecs, encoded)
    }

    /// Gives a value of another type the round trip that it would make through a store.
    pub(crate) fn convert(self, codecs: &Codecs, value: Value) -> Result<Value, Error> {
        if (self.is)(value.as_any()) {
            return Ok(value);
        }
        self.decode(codecs, &codecs.encode(&value, &value.survey()?)?)
    }
}
