use serde::Serialize;
use serde::de::DeserializeSeed;

use super::Codec;
use crate::BoxError;

/// The same nesting of lists and maps as JSON allows. It does not count variants.
const MAX_DEPTH: usize = 128;

/// MessagePack with named fields: smaller than JSON, and it keeps `NaN` and any map key.
///
/// Needs the feature `msgpack`.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct MessagePack;

impl MessagePack {
    /// The codec.
    pub fn new() -> Self {
        Self
    }
}

impl Codec for MessagePack {
    fn name(&self) -> &str {
        "msgpack"
    }

    // Human-readable, so that types such as `IpAddr` take the same form as in JSON.
    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError> {
        let mut bytes = Vec::new();
        value.serialize(
            &mut rmp_serde::Serializer::new(&mut bytes).with_struct_map().with_human_readable(),
        )?;
        Ok(bytes)
    }

    fn decode<'de, S: DeserializeSeed<'de>>(
        &self,
        bytes: &'de [u8],
        seed: S,
    ) -> Result<S::Value, BoxError> {
        let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
        deserializer.set_max_depth(MAX_DEPTH);
        Ok(seed.deserialize(&mut deserializer)?)
    }

    fn keeps_non_finite_floats(&self) -> bool {
        true
    }
}
