mod changes;
mod documents;
mod link;

use std::fmt;
use std::sync::Arc;

use self::link::Link;
use super::{Backplane, Page, Store, StoreFuture, Write};
use crate::Error;

/// A document holds 16 MiB, its key included.
const MAX_RECORD_BYTES: usize = (16 << 20) - (64 << 10);

/// A collection in MongoDB: `mongodb://host[:port]/database`, with the driver's usual options and
/// `collection` (default `cachekit`).
///
/// Needs the feature `mongodb`.
///
/// Its backplane is a change stream, which a standalone server does not have.
#[derive(Clone)]
pub struct MongoStore(Arc<Link>);

impl MongoStore {
    /// The store at `url`. It connects when first used.
    ///
    /// # Errors
    /// If the URL is wrong.
    pub fn new(url: impl AsRef<str>) -> Result<Self, Error> {
        Ok(Self(Arc::new(Link::parse(url.as_ref())?)))
    }
}

impl Store for MongoStore {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        Box::pin(self.0.call(|server| documents::read(server, keys.to_vec())))
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        Box::pin(self.0.call(|server| documents::write(server, writes.to_vec())))
    }

    fn can_list(&self) -> bool {
        true
    }

    fn list<'a>(&'a self, prefix: &'a str, cursor: Option<&'a [u8]>) -> StoreFuture<'a, Page> {
        let last = cursor.map(|last| String::from_utf8_lossy(last).into_owned());
        Box::pin(self.0.call(|server| documents::list(server, prefix.to_owned(), last)))
    }

    fn backplane(&self) -> Option<Arc<dyn Backplane>> {
        Some(self.0.clone())
    }

    fn max_record_bytes(&self) -> usize {
        MAX_RECORD_BYTES
    }

    fn connect(&self) -> StoreFuture<'_, ()> {
        Box::pin(self.0.reconnect())
    }

    fn warnings(&self) -> StoreFuture<'_, Vec<String>> {
        Box::pin(self.0.call(|server| async move {
            let standalone = "the server is standalone, so it has no change streams: local tiers \
                              follow evictions only by their TTL";
            Ok(server.messages.is_none().then(|| standalone.to_owned()).into_iter().collect())
        }))
    }
}

impl fmt::Debug for MongoStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MongoStore").finish_non_exhaustive()
    }
}
