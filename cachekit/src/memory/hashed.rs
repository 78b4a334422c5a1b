//! Keys as the tier's tables see them. One hash picks the shard, and then the bucket.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::LazyLock;

use foldhash::fast::RandomState;
use quick_cache::Equivalent;
use smol_str::SmolStr;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

#[derive(Clone, Copy)]
pub(super) struct HashedKey<'a> {
    pub(super) hash: u64,
    pub(super) text: &'a str,
}

impl<'a> HashedKey<'a> {
    #[inline]
    pub(super) fn new(text: &'a str) -> Self {
        let mut hasher = HASHER.build_hasher();
        hasher.write(text.as_bytes());
        Self { hash: hasher.finish(), text }
    }
}

impl Hash for HashedKey<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

impl Equivalent<OwnedKey> for HashedKey<'_> {
    #[inline]
    fn equivalent(&self, key: &OwnedKey) -> bool {
        self.text == key.0.as_str()
    }
}

#[derive(PartialEq, Eq)]
pub(super) struct OwnedKey(pub(super) SmolStr);

impl Hash for OwnedKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        HashedKey::new(&self.0).hash(state);
    }
}

#[derive(Default)]
pub(super) struct Prehashed(u64);

impl Hasher for Prehashed {
    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = HASHER.hash_one(bytes);
    }

    #[inline]
    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }
}
