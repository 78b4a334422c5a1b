//! The one way to the store: every call gets a deadline, the breaker, a span and a count.

use std::sync::Arc;
use std::time::Duration;

use tracing::Instrument;

use super::{Keyspace, Shared};
use crate::clock::Millis;
use crate::stats::Site;
use crate::store::{self, Page, StoreFuture, Write};
use crate::{Error, ErrorKind};

/// Batches are cut to what even a store without pipelining does within one deadline.
const READS_PER_CALL: usize = 10_240;
pub(super) const WRITES_PER_CALL: usize = 128;

/// The store, as used on behalf of one template.
#[derive(Clone, Copy)]
pub(crate) struct Session<'a> {
    pub(super) shared: &'a Arc<Shared>,
    pub(super) site: &'static Site,
}

impl<'a> Session<'a> {
    pub(crate) fn keyspace(self) -> &'a Keyspace {
        &self.shared.remote.keyspace
    }

    pub(crate) fn wall(self) -> Millis {
        self.shared.clock.wall()
    }

    pub(crate) async fn read(self, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let mut records = Vec::new();
        for keys in keys.chunks(READS_PER_CALL) {
            let read =
                self.call("read", keys.len(), || self.shared.remote.store.read(keys)).await?;
            let read = self.counted(store::one_each(read, keys.len()))?;
            if records.is_empty() {
                records = read;
            } else {
                records.extend(read);
            }
        }
        Ok(records)
    }

    pub(crate) async fn read_one(self, key: &String) -> Result<Option<Vec<u8>>, Error> {
        let read = self
            .call("read", 1, || self.shared.remote.store.read(std::slice::from_ref(key)))
            .await?;
        Ok(self.counted(store::one_each(read, 1))?.pop().flatten())
    }

    pub(crate) async fn write(self, writes: &[Write]) -> Result<Vec<bool>, Error> {
        let mut applied = Vec::with_capacity(writes.len());
        for writes in writes.chunks(WRITES_PER_CALL) {
            let written =
                self.call("write", writes.len(), || self.shared.remote.store.write(writes)).await?;
            applied.extend(self.counted(store::one_each(written, writes.len()))?);
        }
        Ok(applied)
    }

    pub(crate) async fn write_one(self, write: Write) -> Result<bool, Error> {
        Ok(self.write(&[write]).await? == [true])
    }

    pub(super) async fn delete(self, mut keys: Vec<String>) -> Result<(), Error> {
        keys.sort_unstable();
        keys.dedup();
        self.write(&keys.into_iter().map(Write::delete).collect::<Vec<_>>()).await.map(drop)
    }

    /// A page of the entries under `prefix`, by their users' keys.
    pub(crate) async fn list(self, prefix: &str, cursor: Option<&[u8]>) -> Result<Page, Error> {
        let page = self.list_store_keys(&self.keyspace().entry(prefix), cursor).await?;
        let keys = page.keys.iter().filter_map(|key| self.keyspace().key_of(key));
        Ok(Page::new(keys.map(str::to_owned).collect(), page.cursor))
    }

    pub(super) async fn list_store_keys(
        self,
        prefix: &str,
        cursor: Option<&[u8]>,
    ) -> Result<Page, Error> {
        if !self.shared.remote.store.can_list() {
            return Err(store::cannot_list());
        }
        let mut page =
            self.call("list", 1, || self.shared.remote.store.list(prefix, cursor)).await?;
        page.keys.retain(|key| key.starts_with(prefix));
        Ok(page)
    }

    async fn call<'f, T>(
        self,
        operation: &'static str,
        keys: usize,
        start: impl FnOnce() -> StoreFuture<'f, T>,
    ) -> Result<T, Error> {
        if self.shared.health.is_open() {
            self.shared.recover();
            return self.counted(Err(Error::unavailable("the circuit breaker is open")));
        }
        let span = tracing::debug_span!(target: "cachekit", "store", template = self.site.template(), operation, keys);
        // A large batch gets the time of the calls that it saves.
        let timeout = self.shared.remote.timeout.saturating_mul(keys.div_ceil(1024).max(1) as u32);
        let result = tokio::time::timeout(timeout, start())
            .instrument(span)
            .await
            .unwrap_or_else(|_| Err(no_answer(timeout)));
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
            self.shared.suspect();
        }
        self.counted(result)
    }

    pub(super) fn counted<T>(self, result: Result<T, Error>) -> Result<T, Error> {
        result.inspect_err(|error| self.shared.recorder.error(self.site, error))
    }
}

pub(super) async fn within<T>(timeout: Duration, call: StoreFuture<'_, T>) -> Result<T, Error> {
    tokio::time::timeout(timeout, call).await.unwrap_or_else(|_| Err(no_answer(timeout)))
}

fn no_answer(timeout: Duration) -> Error {
    Error::unavailable(format!("no answer within {timeout:?}"))
}
