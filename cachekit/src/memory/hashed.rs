//! Names as the tables see them. One hash picks the shard, and then the bucket in each of its tables.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use foldhash::fast::RandomState;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

#[derive(Clone, Copy)]
pub(crate) struct HashedKey<'a> {
    pub(crate) hash: u64,
    pub(crate) text: &'a str,
}

impl<'a> HashedKey<'a> {
    #[inline]
    pub(crate) fn new(text: &'a str) -> Self {
        let mut hasher = HASHER.build_hasher();
        hasher.write(text.as_bytes());
        Self { hash: hasher.finish(), text }
    }
}
