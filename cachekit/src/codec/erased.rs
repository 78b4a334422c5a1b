//! [`Codec`] as a trait object.

use serde::de::{DeserializeOwned, DeserializeSeed, Error as _};

use super::Codec;
use super::limited::Limited;
use crate::{BoxError, Error};

type Visit<'a> =
    &'a mut dyn FnMut(&mut dyn erased_serde::Deserializer<'_>) -> erased_serde::Result<()>;

pub(crate) trait ErasedCodec: Send + Sync {
    fn codec_name(&self) -> &str;
    fn has_non_finite_floats(&self) -> bool;
    fn has_nested_options(&self) -> bool;
    fn encode_erased(&self, value: &dyn erased_serde::Serialize) -> Result<Vec<u8>, BoxError>;
    fn visit(&self, bytes: &[u8], visit: Visit<'_>) -> Result<(), BoxError>;
}

impl<C: Codec> ErasedCodec for C {
    fn codec_name(&self) -> &str {
        self.name()
    }

    fn has_non_finite_floats(&self) -> bool {
        self.keeps_non_finite_floats()
    }

    fn has_nested_options(&self) -> bool {
        self.keeps_nested_options()
    }

    fn encode_erased(&self, value: &dyn erased_serde::Serialize) -> Result<Vec<u8>, BoxError> {
        self.encode(value)
    }

    fn visit(&self, bytes: &[u8], visit: Visit<'_>) -> Result<(), BoxError> {
        self.decode(bytes, Seed(visit))
    }
}

struct Seed<'a>(Visit<'a>);

impl<'de> DeserializeSeed<'de> for Seed<'_> {
    type Value = ();

    fn deserialize<D: serde::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        (self.0)(&mut <dyn erased_serde::Deserializer>::erase(Limited::new(deserializer)))
            .map_err(D::Error::custom)
    }
}

pub(crate) fn decode<T: DeserializeOwned>(
    codec: &dyn ErasedCodec,
    bytes: &[u8],
) -> Result<T, Error> {
    let mut value = None;
    let visited = codec.visit(bytes, &mut |deserializer| {
        value = Some(erased_serde::deserialize(deserializer)?);
        Ok(())
    });
    visited.map_err(|error| super::mismatch::<T>(&error))?;
    value.ok_or_else(|| Error::codec("the codec decoded nothing"))
}
