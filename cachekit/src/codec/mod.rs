//! How values become bytes in a store.
//!
//! Each record names its codec, so a node reads [`Json`], `MessagePack` (with that feature) and
//! every codec it was given, whichever one it writes.

mod compression;
pub(crate) mod erased;
pub(crate) mod json;
mod limited;
#[cfg(feature = "msgpack")]
mod msgpack;
#[cfg(feature = "http")]
pub(crate) mod page;
mod reason;

use std::borrow::Cow;

use serde::Serialize;
use serde::de::DeserializeSeed;

pub(crate) use self::compression::Compression;
pub use self::json::Json;
#[cfg(feature = "msgpack")]
pub use self::msgpack::MessagePack;
use crate::{BoxError, Error, ErrorKind};

/// The largest encoded value, before compression.
pub(crate) const MAX_VALUE_BYTES: usize = 64 << 20;

/// A serde format for stored values.
///
/// ```
/// use cachekit::{BoxError, codec::Codec};
/// use serde::{Serialize, de::DeserializeSeed};
///
/// struct PrettyJson;
///
/// impl Codec for PrettyJson {
///     fn name(&self) -> &str {
///         "pretty-json"
///     }
///
///     fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError> {
///         Ok(serde_json::to_vec_pretty(value)?)
///     }
///
///     fn decode<'de, S: DeserializeSeed<'de>>(
///         &self,
///         bytes: &'de [u8],
///         seed: S,
///     ) -> Result<S::Value, BoxError> {
///         Ok(seed.deserialize(&mut serde_json::Deserializer::from_slice(bytes))?)
///     }
/// }
/// ```
pub trait Codec: Send + Sync + 'static {
    /// The name written into each record. `json` and `msgpack` stand for the built-in formats.
    fn name(&self) -> &str;

    /// Encodes a value.
    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError>;

    /// Hands `seed` a deserializer over `bytes`.
    fn decode<'de, S: DeserializeSeed<'de>>(
        &self,
        bytes: &'de [u8],
        seed: S,
    ) -> Result<S::Value, BoxError>;

    /// Whether `NaN` and the infinities come back unchanged. If not, such values are not stored.
    fn keeps_non_finite_floats(&self) -> bool {
        false
    }

    /// Whether `Some(None)` and `Some(())` come back unchanged. If not, such values are not stored.
    fn keeps_nested_options(&self) -> bool {
        false
    }
}

/// A value as a record holds it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Encoded<'a> {
    pub(crate) codec: &'a str,
    pub(crate) compression: Compression,
    pub(crate) bytes: Cow<'a, [u8]>,
    /// `None` if it has no fields, or its writer did not say.
    pub(crate) shape: Option<Shape>,
}

/// The fields that a value's type has, in short. docs/format.md says how they are summed up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Shape {
    pub(crate) fields: u64,
    /// Those that are not in the payload.
    pub(crate) skipped: u128,
}

pub(crate) fn too_large(bytes: usize, limit: usize) -> Error {
    Error::new(ErrorKind::TooLarge, format!("the value takes {bytes} bytes; the limit is {limit}"))
}

#[cold]
fn mismatch<T>(cause: &dyn std::fmt::Display) -> Error {
    let (name, reason) = (std::any::type_name::<T>(), reason::without_data(&cause.to_string()));
    Error::codec(format!("it does not decode as `{name}`: {reason}"))
}
