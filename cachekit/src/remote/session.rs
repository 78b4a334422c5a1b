//! The one way to the store: every call passes the breaker and the gate, and gets a deadline, a
//! span and a count.

use std::sync::Arc;
use std::time::Duration;

use tracing::Instrument;

use super::breaker::is_down;
use super::{Lane, Remote};
use crate::clock::{self, Millis, Timed};
use crate::stats::Site;
use crate::store::{self, Keyspace, Page, Sealed, StoreFuture, Write};
use crate::{Error, task};

/// Batches are cut to what even a store without pipelining does within one deadline.
const READS_PER_CALL: usize = 10_240;
pub(super) const WRITES_PER_CALL: usize = 128;

/// The store, as used on behalf of one template.
#[derive(Clone, Copy)]
pub(crate) struct Session<'a> {
    pub(super) remote: &'a Arc<Remote>,
    pub(super) site: &'static Site,
    pub(super) lane: Lane,
    pub(super) skips_copies: bool,
}

impl<'a> Session<'a> {
    pub(crate) fn keyspace(self) -> &'a Keyspace {
        &self.remote.link.keyspace
    }

    pub(crate) fn in_lane(self, lane: Lane) -> Self {
        Self { lane, ..self }
    }

    /// Its reads pass over the copies that a layered store keeps, which may lag.
    pub(crate) fn skipping_copies(self) -> Self {
        Self { skips_copies: true, ..self }
    }

    fn start_read<'k>(self, keys: &'k [String]) -> StoreFuture<'k, Vec<Option<Vec<u8>>>>
    where
        'a: 'k,
    {
        let store = &self.remote.link.store;
        if self.skips_copies { store.read_latest(keys, Sealed(())) } else { store.read(keys) }
    }

    pub(crate) fn wall(self) -> Millis {
        self.remote.clock.wall()
    }

    pub(super) async fn read(self, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let mut records = Vec::new();
        for keys in keys.chunks(READS_PER_CALL) {
            let read = self.call("read", keys.len(), || self.start_read(keys)).await?;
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
        let read = self.call("read", 1, || self.start_read(std::slice::from_ref(key))).await?;
        Ok(self.counted(store::one_each(read, 1))?.pop().flatten())
    }

    pub(super) async fn write(self, writes: &[Write]) -> Result<Vec<bool>, Error> {
        let mut applied = Vec::with_capacity(writes.len());
        for writes in writes.chunks(WRITES_PER_CALL) {
            let written =
                self.call("write", writes.len(), || self.remote.link.store.write(writes)).await?;
            applied.extend(self.counted(store::one_each(written, writes.len()))?);
        }
        Ok(applied)
    }

    pub(crate) async fn write_one(self, write: Write) -> Result<bool, Error> {
        Ok(self.write(&[write]).await? == [true])
    }

    /// Applies `write`, which holds only if its key is empty, and gives the record that is there
    /// afterwards. The read does not wait for the write, so the two take one round trip.
    pub(super) async fn read_or_create(self, write: Write) -> Result<Option<Vec<u8>>, Error> {
        let (key, writes) = (write.key().to_owned(), [write]);
        let (created, found) = task::join(self.write(&writes), self.read_one(&key)).await;
        match (created? == [true], found?) {
            (true, _) => Ok(writes[0].record().map(<[u8]>::to_vec)),
            (false, Some(found)) => Ok(Some(found)),
            // Somebody else created it between the two.
            (false, None) => self.read_one(&key).await,
        }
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
        if !self.remote.link.store.can_list() {
            return Err(store::cannot_list());
        }
        let mut page = self.call("list", 1, || self.remote.link.store.list(prefix, cursor)).await?;
        page.keys.retain(|key| key.starts_with(prefix));
        Ok(page)
    }

    pub(super) async fn call<'f, T: 'f>(
        self,
        operation: &'static str,
        keys: usize,
        start: impl FnOnce() -> StoreFuture<'f, T>,
    ) -> Result<T, Error> {
        let Remote { breaker, gates, link, .. } = &**self.remote;
        self.check_breaker()?;
        let Some(pass) = gates.enter(self.lane, link.timeout).await else {
            let busy = "this process has more calls for it than it answers in time";
            return self.counted(Err(Error::unavailable(busy)));
        };
        // It may have opened while this call queued.
        self.check_breaker()?;

        // A large batch gets the time of the calls that it saves.
        let timeout = link.timeout.saturating_mul(keys.div_ceil(1024).max(1) as u32);
        let (template, mut call) = (self.site.template(), start());
        let span = tracing::debug_span!(target: "cachekit", "store", template, operation, keys);
        if !span.is_disabled() {
            call = Box::pin(call.instrument(span));
        }
        let error = match clock::timed(timeout, call).await {
            Some(Timed { output: Ok(answer), tenths }) => {
                pass.answered(tenths);
                breaker.note_answer();
                return Ok(answer);
            }
            Some(Timed { output: Err(error), .. }) => error,
            None => {
                pass.timed_out();
                no_answer(timeout)
            }
        };
        if is_down(&error) {
            self.remote.suspect();
        }
        self.counted(Err(error))
    }

    fn check_breaker(self) -> Result<(), Error> {
        if !self.remote.breaker.is_open() {
            return Ok(());
        }
        self.remote.suspect();
        self.counted(Err(Error::unavailable("the circuit breaker is open")))
    }

    pub(super) fn counted<T>(self, result: Result<T, Error>) -> Result<T, Error> {
        result.inspect_err(|error| self.remote.recorder.error(self.site, error))
    }
}

pub(super) async fn within<T>(timeout: Duration, call: StoreFuture<'_, T>) -> Result<T, Error> {
    clock::within(timeout, call).await.unwrap_or_else(|| Err(no_answer(timeout)))
}

pub(super) fn no_answer(timeout: Duration) -> Error {
    Error::unavailable(format!("no answer within {timeout:?}"))
}
