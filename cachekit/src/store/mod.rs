//! Where records are kept: the [`Store`] trait and the built-in stores, one feature each.

mod backplane;
mod commit;
#[cfg(any(feature = "postgres", feature = "redis"))]
pub(crate) mod credentials;
#[cfg(feature = "disk")]
mod disk;
#[cfg(feature = "etcd")]
mod etcd;
mod idle;
pub(crate) mod journal;
mod keyspace;
mod layered;
#[cfg(feature = "memcached")]
mod memcached;
#[cfg(feature = "moka")]
mod moka;
#[cfg(feature = "mongodb")]
mod mongodb;
#[cfg(any(
    feature = "etcd",
    feature = "memcached",
    feature = "mongodb",
    feature = "postgres",
    feature = "redis"
))]
mod net;
mod open;
mod own_thread;
#[cfg(feature = "postgres")]
pub(crate) mod postgres;
pub(crate) mod record;
#[cfg(feature = "redis")]
mod redis;
#[cfg(any(
    feature = "disk",
    feature = "etcd",
    feature = "memcached",
    feature = "mongodb",
    feature = "postgres",
    feature = "redis"
))]
mod url;
pub(crate) mod versions;
mod write;

use std::pin::Pin;
use std::sync::Arc;

pub use self::backplane::{Backplane, Subscription};
pub(crate) use self::commit::{Commit, Committed, Sealed};
#[cfg(any(feature = "postgres", feature = "redis"))]
pub use self::credentials::Credentials;
#[cfg(feature = "disk")]
pub use self::disk::DiskStore;
#[cfg(feature = "etcd")]
pub use self::etcd::EtcdStore;
pub(crate) use self::keyspace::Keyspace;
pub use self::layered::LayeredStore;
#[cfg(feature = "memcached")]
pub use self::memcached::MemcachedStore;
#[cfg(feature = "moka")]
pub use self::moka::MokaStore;
#[cfg(feature = "mongodb")]
pub use self::mongodb::MongoStore;
pub use self::open::open;
pub(crate) use self::open::{is_in_process, redact};
pub(crate) use self::own_thread::OnOwnThread;
#[cfg(feature = "postgres")]
pub use self::postgres::PostgresStore;
#[cfg(feature = "redis")]
pub use self::redis::RedisStore;
pub use self::write::{Condition, Stamp, Write};
use crate::{Error, ErrorKind};

/// What a store's methods return: write `Box::pin(async move { .. })`.
pub type StoreFuture<'a, T> = Pin<Box<dyn Future<Output = Result<T, Error>> + Send + 'a>>;

/// Bytes under text keys, with conditional writes.
///
/// Only [`read`](Self::read) and [`write`](Self::write) are required, and methods added later
/// will have defaults too. Leases, tags, deadlines and retries are built above this trait.
/// `cachekit::testing::check_store` tests an implementation.
///
/// Keys are any text of up to 17 KiB. Any of these futures may be dropped before it is done.
/// Report a server that cannot be reached as [`ErrorKind::Unavailable`].
pub trait Store: Send + Sync + 'static {
    /// The record under each key, in order. It reflects every write acknowledged before the call.
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>>;

    /// Applies each write whose condition holds, and says for each whether it held.
    ///
    /// The writes have distinct keys. Each is atomic; the batch need not be atomic or ordered.
    /// A store of several servers succeeds only once each that is concerned has answered.
    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>>;

    /// Whether [`list`](Self::list) works. Where it does not, evicting by prefix or pattern
    /// invalidates the whole namespace.
    fn can_list(&self) -> bool {
        false
    }

    /// One page of the keys that start with the literal `prefix`, from an earlier page's `cursor`.
    ///
    /// A key that exists throughout a listing must appear in it, and may appear twice.
    fn list<'a>(&'a self, prefix: &'a str, cursor: Option<&'a [u8]>) -> StoreFuture<'a, Page> {
        let _ = (prefix, cursor);
        Box::pin(async { Err(cannot_list()) })
    }

    /// The store's own channel between nodes, if it has one.
    fn backplane(&self) -> Option<Arc<dyn Backplane>> {
        None
    }

    /// The largest record that the store takes.
    fn max_record_bytes(&self) -> usize {
        usize::MAX
    }

    /// Connects afresh, giving up connections that may have gone silent.
    ///
    /// Called at startup and repeatedly while the store is down. Report wrong credentials as
    /// [`ErrorKind::Auth`].
    fn connect(&self) -> StoreFuture<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    /// A sentence for each server setting that is risky for a cache. They are logged at startup.
    fn warnings(&self) -> StoreFuture<'_, Vec<String>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// Not public API: a built-in store's way to make a whole change in one round trip.
    #[doc(hidden)]
    fn commit<'a>(&'a self, _: &'a Commit<'a>) -> Option<StoreFuture<'a, Committed>> {
        None
    }

    /// Not public API: whether a built-in store may refuse some keys or writes to a user that it lets in.
    #[doc(hidden)]
    fn has_access_rules(&self, _: Sealed) -> bool {
        false
    }

    /// Not public API: a read that no copy answers, for a built-in store that keeps copies.
    #[doc(hidden)]
    fn read_latest<'a>(
        &'a self,
        keys: &'a [String],
        _: Sealed,
    ) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        self.read(keys)
    }

    /// Not public API: the first `bytes` of each record, from a built-in store that can send a part.
    #[doc(hidden)]
    fn read_starts<'a>(
        &'a self,
        _keys: &'a [String],
        _bytes: u32,
        _: Sealed,
    ) -> Option<StoreFuture<'a, Vec<Option<Vec<u8>>>>> {
        None
    }
}

/// One page of a listing.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Page {
    /// The keys. A page may be empty without being the last.
    pub keys: Vec<String>,
    /// Where the listing goes on, in a form of the store's choosing. `None` on the last page.
    pub cursor: Option<Vec<u8>>,
}

impl Page {
    /// A page of `keys`, followed by another if there is a `cursor`.
    pub fn new(keys: Vec<String>, cursor: Option<Vec<u8>>) -> Self {
        Self { keys, cursor }
    }
}

pub(crate) fn cannot_list() -> Error {
    Error::new(ErrorKind::Unsupported, "it cannot list keys")
}

/// Refuses a reply that does not have one answer for each key.
pub(crate) fn one_each<T>(answers: Vec<T>, asked: usize) -> Result<Vec<T>, Error> {
    if answers.len() == asked {
        return Ok(answers);
    }
    Err(Error::new(ErrorKind::Store, format!("it gave {} answers for {asked} keys", answers.len())))
}

impl<S: Store + ?Sized> Store for Arc<S> {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        (**self).read(keys)
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        (**self).write(writes)
    }

    fn can_list(&self) -> bool {
        (**self).can_list()
    }

    fn list<'a>(&'a self, prefix: &'a str, cursor: Option<&'a [u8]>) -> StoreFuture<'a, Page> {
        (**self).list(prefix, cursor)
    }

    fn backplane(&self) -> Option<Arc<dyn Backplane>> {
        (**self).backplane()
    }

    fn max_record_bytes(&self) -> usize {
        (**self).max_record_bytes()
    }

    fn connect(&self) -> StoreFuture<'_, ()> {
        (**self).connect()
    }

    fn warnings(&self) -> StoreFuture<'_, Vec<String>> {
        (**self).warnings()
    }

    fn has_access_rules(&self, sealed: Sealed) -> bool {
        (**self).has_access_rules(sealed)
    }

    fn read_latest<'a>(
        &'a self,
        keys: &'a [String],
        sealed: Sealed,
    ) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        (**self).read_latest(keys, sealed)
    }

    fn read_starts<'a>(
        &'a self,
        keys: &'a [String],
        bytes: u32,
        sealed: Sealed,
    ) -> Option<StoreFuture<'a, Vec<Option<Vec<u8>>>>> {
        (**self).read_starts(keys, bytes, sealed)
    }

    fn commit<'a>(&'a self, commit: &'a Commit<'a>) -> Option<StoreFuture<'a, Committed>> {
        (**self).commit(commit)
    }
}
