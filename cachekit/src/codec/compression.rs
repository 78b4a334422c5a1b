use std::borrow::Cow;

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    None = 0,
    /// An LZ4 block after its inflated size as a little-endian `u32`.
    Lz4 = 1,
}

impl Compression {
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        [Self::None, Self::Lz4].into_iter().find(|&known| known as u8 == byte)
    }

    pub(crate) fn apply(bytes: Vec<u8>, above: Option<usize>) -> (Self, Vec<u8>) {
        let wanted = above.is_some_and(|threshold| bytes.len() > threshold);
        match wanted.then(|| deflate(&bytes)).flatten() {
            Some(smaller) if smaller.len() < bytes.len() => (Self::Lz4, smaller),
            _ => (Self::None, bytes),
        }
    }

    pub(crate) fn undo(self, bytes: &[u8]) -> Result<Cow<'_, [u8]>, Error> {
        match self {
            Self::None => Ok(bytes.into()),
            Self::Lz4 => inflate(bytes).map(Cow::Owned),
        }
    }
}

#[cfg(feature = "compression")]
fn deflate(bytes: &[u8]) -> Option<Vec<u8>> {
    Some(lz4_flex::compress_prepend_size(bytes))
}

#[cfg(feature = "compression")]
fn inflate(bytes: &[u8]) -> Result<Vec<u8>, Error> {
    let (size, block) = lz4_flex::block::uncompressed_size(bytes).map_err(Error::codec)?;
    if size > super::MAX_VALUE_BYTES {
        return Err(super::too_large(size, super::MAX_VALUE_BYTES));
    }
    lz4_flex::decompress(block, size).map_err(Error::codec)
}

#[cfg(not(feature = "compression"))]
fn deflate(_: &[u8]) -> Option<Vec<u8>> {
    None
}

#[cfg(not(feature = "compression"))]
fn inflate(_: &[u8]) -> Result<Vec<u8>, Error> {
    Err(Error::codec("the entry is compressed; enable cachekit's `compression` feature"))
}
