mod changes;
mod documents;
mod link;
mod write;

use std::fmt;
use std::sync::Arc;

use futures_util::{TryFutureExt, TryStreamExt};
use mongodb::IndexModel;
use mongodb::options::{Acknowledgment, WriteConcern};

use self::link::{Connected, Link, failure};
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
        Box::pin(self.0.call(|server| documents::read(server, keys.to_vec()).map_err(failure)))
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        Box::pin(self.0.call(|server| write::apply(server, writes.to_vec())))
    }

    fn can_list(&self) -> bool {
        true
    }

    fn list<'a>(&'a self, prefix: &'a str, cursor: Option<&'a [u8]>) -> StoreFuture<'a, Page> {
        let last = cursor.map(|last| String::from_utf8_lossy(last).into_owned());
        Box::pin(
            self.0.call(|server| documents::list(server, prefix.to_owned(), last).map_err(failure)),
        )
    }

    fn backplane(&self) -> Option<Arc<dyn Backplane>> {
        Some(self.0.clone())
    }

    fn max_record_bytes(&self) -> usize {
        MAX_RECORD_BYTES
    }

    fn max_calls(&self) -> usize {
        self.0.pool_size.saturating_mul(2)
    }

    fn connect(&self) -> StoreFuture<'_, ()> {
        Box::pin(self.0.reconnect())
    }

    fn has_access_rules(&self, _: super::Sealed) -> bool {
        true
    }

    fn warnings(&self) -> StoreFuture<'_, Vec<String>> {
        let skips_check = self.0.skips_certificate_check;
        Box::pin(self.0.call(move |server| warnings(server, skips_check)))
    }
}

impl fmt::Debug for MongoStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MongoStore").finish_non_exhaustive()
    }
}

async fn warnings(server: Connected, skips_certificate_check: bool) -> Result<Vec<String>, Error> {
    let expires = |index: &IndexModel| {
        index.options.as_ref().is_some_and(|options| options.expire_after.is_some())
    };
    // A role that may not list the indexes is given the benefit of the doubt.
    let indexes: Result<Vec<_>, _> =
        async { server.records.list_indexes().await?.try_collect().await }.await;
    let is_journaled = match server.records.write_concern() {
        Some(WriteConcern { journal: Some(journal), .. }) => *journal,
        Some(WriteConcern { w: Some(w), .. }) => *w == Acknowledgment::Majority,
        _ => server.messages.is_some() && server.is_journaled_by_default().await,
    };
    let risks = [
        (
            !is_journaled,
            "writes are not journaled before they are acknowledged, so a crash can bring back an \
             evicted entry; use w=majority",
        ),
        (
            server.messages.is_none(),
            "the server is standalone, so it has no change streams: local tiers follow evictions \
             only by their TTL",
        ),
        (
            indexes.is_ok_and(|indexes| !indexes.iter().any(expires)),
            "the collection has no TTL index on `expires`, so expired records are never removed",
        ),
        (skips_certificate_check, "the server's certificate is not checked; use tlsCAFile instead"),
    ];
    Ok(risks.into_iter().filter(|&(applies, _)| applies).map(|(_, risk)| risk.to_owned()).collect())
}
