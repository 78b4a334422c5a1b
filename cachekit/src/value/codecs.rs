//! From values to bytes and back, with the codecs that a service was given.

use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::{Survey, Value};
use crate::Error;
#[cfg(feature = "msgpack")]
use crate::codec::MessagePack;
use crate::codec::erased::{self, ErasedCodec};
use crate::codec::{Codec, Compression, Encoded, Json, MAX_VALUE_BYTES, json, too_large};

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
        let value = value.as_serialize().ok_or_else(|| Error::codec("it has no serde form"))?;
        self.check_faithful(survey)?;
        let bytes = self.writer.encode_erased(value).map_err(Error::codec)?;
        if bytes.len() > MAX_VALUE_BYTES {
            return Err(too_large(bytes.len(), MAX_VALUE_BYTES));
        }
        let (compression, bytes) = Compression::apply(bytes, self.compress_above);
        Ok(Encoded { codec: self.writer.codec_name(), compression, bytes: bytes.into() })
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
        match self.readers.iter().find(|codec| codec.codec_name() == encoded.codec) {
            Some(codec) => erased::decode(&**codec, &bytes),
            None => Err(Error::codec(format!("this node lacks the codec {:?}", encoded.codec))),
        }
    }
}
