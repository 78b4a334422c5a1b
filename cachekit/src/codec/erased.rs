//! [`Codec`] as a trait object.

use serde::de::{DeserializeOwned, DeserializeSeed, Error as _};

use super::Codec;
use crate::value::Survey;
use crate::{BoxError, Error};

type Visit<'a> =
    &'a mut dyn FnMut(&mut dyn erased_serde::Deserializer<'_>) -> erased_serde::Result<()>;

pub(crate) trait ErasedCodec: Send + Sync {
    fn codec_name(&self) -> &str;
    fn encode_faithfully(
        &self,
        value: &dyn erased_serde::Serialize,
        survey: &Survey,
    ) -> Result<Vec<u8>, Error>;
    fn visit(&self, bytes: &[u8], visit: Visit<'_>) -> Result<(), BoxError>;
}

impl<C: Codec> ErasedCodec for C {
    fn codec_name(&self) -> &str {
        self.name()
    }

    fn encode_faithfully(
        &self,
        value: &dyn erased_serde::Serialize,
        survey: &Survey,
    ) -> Result<Vec<u8>, Error> {
        let altered = if survey.non_finite && !self.keeps_non_finite_floats() {
            "a NaN or an infinity"
        } else if survey.some_null && !self.keeps_nested_options() {
            "a `Some` around `None` or `()`"
        } else {
            return self.encode(value).map_err(Error::codec);
        };
        Err(Error::codec(format!("it holds {altered}, which {} would alter", self.name())))
    }

    fn visit(&self, bytes: &[u8], visit: Visit<'_>) -> Result<(), BoxError> {
        self.decode(bytes, Seed(visit))
    }
}

struct Seed<'a>(Visit<'a>);

impl<'de> DeserializeSeed<'de> for Seed<'_> {
    type Value = ();

    fn deserialize<D: serde::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        (self.0)(&mut <dyn erased_serde::Deserializer>::erase(deserializer))
            .map_err(D::Error::custom)
    }
}

pub(super) fn decode<T: DeserializeOwned>(
    codec: &dyn ErasedCodec,
    bytes: &[u8],
) -> Result<T, Error> {
    let mut value = None;
    let visited = codec.visit(bytes, &mut |deserializer| {
        value = Some(erased_serde::deserialize(deserializer)?);
        Ok(())
    });
    visited.ok().and(value).ok_or_else(super::mismatch::<T>)
}
