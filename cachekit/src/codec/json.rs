use serde::Serialize;
use serde::de::{DeserializeOwned, DeserializeSeed};

use super::Codec;
use super::limited::Limited;
use crate::{BoxError, Error};

pub(crate) const NAME: &str = "json";

/// JSON, the default codec. Finite floats come back bit for bit.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Json;

impl Json {
    /// The codec.
    pub fn new() -> Self {
        Self
    }
}

impl Codec for Json {
    fn name(&self) -> &str {
        NAME
    }

    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError> {
        Ok(serde_json::to_vec(value)?)
    }

    fn decode<'de, S: DeserializeSeed<'de>>(
        &self,
        bytes: &'de [u8],
        seed: S,
    ) -> Result<S::Value, BoxError> {
        let mut deserializer = serde_json::Deserializer::from_slice(bytes);
        let value = seed.deserialize(&mut deserializer)?;
        deserializer.end()?;
        Ok(value)
    }
}

/// Spares the default codec's hits the cost of type erasure.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    // Checking the whole text at once is faster than checking each string in it.
    let text = std::str::from_utf8(bytes).map_err(|_| Error::codec("the entry is not JSON"))?;
    let mut deserializer = serde_json::Deserializer::from_str(text);
    let value = T::deserialize(Limited::new(&mut deserializer));
    value
        .and_then(|value| deserializer.end().map(|()| value))
        .map_err(|error| super::mismatch::<T>(&error))
}
