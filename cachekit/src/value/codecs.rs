//! From values to bytes and back, with the codecs that a service was given.

use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::fields::{Fields, Keys, Pairing};
use super::{Survey, Value};
use crate::Error;
#[cfg(feature = "msgpack")]
use crate::codec::MessagePack;
use crate::codec::erased::{self, ErasedCodec};
use crate::codec::{Codec, Compression, Encoded, Json, MAX_VALUE_BYTES, Shape, json, too_large};

/// The codecs of one service.
#[derive(Clone)]
pub(crate) struct Codecs {
    writer: Arc<dyn ErasedCodec>,
    readers: Vec<Arc<dyn ErasedCodec>>,
    pub(crate) compress_above: Option<usize>,
}

impl Default for Codecs {
    fn default() -> Self {
        let readers: Vec<Arc<dyn ErasedCodec>> = vec![
            #[cfg(feature = "msgpack")]
            Arc::new(MessagePack::new()),
        ];
        Self { writer: Arc::new(Json::new()), readers, compress_above: None }
    }
}

impl Codecs {
    pub(crate) fn write_with(&mut self, codec: impl Codec) {
        self.writer = Arc::new(codec);
        self.readers.push(self.writer.clone());
    }

    pub(crate) fn encode(&self, value: &Value, survey: &Survey) -> Result<Encoded<'_>, Error> {
        self.check_faithful(survey)?;
        let (codec, bytes) = match value.own_encoding() {
            Some(own) => own,
            None => (self.writer.codec_name(), self.payload(value)?),
        };
        let shape = Fields::of(&**value).shape();
        if bytes.len() > MAX_VALUE_BYTES {
            return Err(too_large(bytes.len(), MAX_VALUE_BYTES));
        }
        let (compression, bytes) = Compression::apply(bytes, self.compress_above);
        Ok(Encoded { codec, compression, bytes: bytes.into(), shape })
    }

    fn payload(&self, value: &Value) -> Result<Vec<u8>, Error> {
        let value = value.as_serialize().ok_or_else(|| Error::codec("it has no serde form"))?;
        self.writer.encode_erased(value).map_err(Error::codec)
    }

    /// Refuses a value, decoded from `encoded`, whose type has a field that the writer's lacked.
    #[inline]
    pub(crate) fn check_fields(&self, value: &Value, encoded: &Encoded<'_>) -> Result<(), Error> {
        let Some(written) = encoded.shape else { return Ok(()) };
        let pairing = Pairing::of(value.content().type_id(), written);
        if pairing.is_known_to_fit() {
            return Ok(());
        }
        if !self.had_all_fields(value, encoded, written) {
            let name = value.type_name();
            return Err(Error::codec(format!(
                "`{name}` has a field that the entry's writer lacked"
            )));
        }
        pairing.note_fitting();
        Ok(())
    }

    #[cold]
    fn had_all_fields(&self, value: &Value, encoded: &Encoded<'_>, written: Shape) -> bool {
        let fields = Fields::of(&**value);
        if fields.shape().is_none_or(|read| read.fields == written.fields) {
            return true;
        }
        // A codec that cannot list a payload's keys cannot pass over a field either.
        let are_in_payload = || {
            let (codec, bytes) = (self.writer.codec_name(), self.payload(value).ok()?.into());
            let own = Encoded { codec, compression: Compression::None, bytes, shape: None };
            Some(self.decode::<Keys>(&own).ok()?.are_among(&self.decode(encoded).ok()?))
        };
        fields.skips_only_what_was_skipped(written) && are_in_payload() == Some(true)
    }

    fn check_faithful(&self, survey: &Survey) -> Result<(), Error> {
        let altered = if survey.non_finite && !self.writer.has_non_finite_floats() {
            "a NaN or an infinity"
        } else if survey.some_null && !self.writer.has_nested_options() {
            "a `Some` around `None` or `()`"
        } else {
            return Ok(());
        };
        let codec = self.writer.codec_name();
        Err(Error::codec(format!("it holds {altered}, which {codec} would alter")))
    }

    pub(crate) fn decode<T: DeserializeOwned>(&self, encoded: &Encoded<'_>) -> Result<T, Error> {
        let bytes = encoded.compression.undo(&encoded.bytes)?;
        if encoded.codec == json::NAME {
            return json::decode(&bytes);
        }
        #[cfg(feature = "http")]
        if encoded.codec == crate::codec::page::NAME {
            return json::decode(&crate::codec::page::to_json(&bytes).unwrap_or_default());
        }
        match self.readers.iter().find(|codec| codec.codec_name() == encoded.codec) {
            Some(codec) => erased::decode(&**codec, &bytes),
            None => Err(Error::codec(format!("this node lacks the codec {:?}", encoded.codec))),
        }
    }
}
