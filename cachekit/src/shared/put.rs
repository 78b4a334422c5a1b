//! The steps of a put. It notes its key's stamp before the body runs and stores only over that
//! stamp; if anything else wrote or evicted the key meanwhile, it cannot tell which is newer.

use super::{Epoch, Session};
use crate::clock::{self, Millis};
use crate::record::{self, Content, Record};
use crate::store::{Condition, Stamp, Write};
use crate::{Error, codec};

/// How long a marker stays. A put whose body takes longer may evict instead of storing.
pub(crate) const PUT_WINDOW: Millis = 60_000;

const EPOCH_LIFE: Millis = 3_600_000;

impl Session<'_> {
    /// The stamp under an entry's key. `None` if it changed while we looked.
    pub(crate) async fn pin(self, key: &str) -> Result<Option<Stamp>, Error> {
        self.stamp_or_mark(self.keyspace().entry(key), PUT_WINDOW).await
    }

    pub(crate) async fn pin_epoch(self, epoch: Epoch) -> Result<Option<Stamp>, Error> {
        self.stamp_or_mark(self.keyspace().epoch(epoch), EPOCH_LIFE).await
    }

    /// Absence cannot be told from a later absence, so an empty key gets a marker.
    async fn stamp_or_mark(self, key: String, life: Millis) -> Result<Option<Stamp>, Error> {
        if let Some(bytes) = self.read_one(&key).await? {
            return Ok(Some(Stamp::of(&bytes)));
        }
        let stamp = record::fresh_stamp();
        let marker = Write::put(&key, Record::default().encode(stamp), clock::time_left(0, life));
        if self.write_one(marker.only_if(Condition::Absent)).await? {
            return Ok(Some(stamp));
        }
        Ok(self.read_one(&key).await?.as_deref().map(Stamp::of))
    }

    pub(crate) async fn epoch_is(self, epoch: Epoch, stamp: Stamp) -> Result<bool, Error> {
        Ok(Condition::Stamp(stamp)
            .holds(self.read_one(&self.keyspace().epoch(epoch)).await?.as_deref()))
    }

    /// Precedes every write. Returns whether the epoch met `condition`.
    pub(crate) async fn end_write_epoch(self, condition: Condition) -> Result<bool, Error> {
        self.write_one(Write::delete(self.keyspace().epoch(Epoch::Writes)).only_if(condition)).await
    }

    pub(crate) fn entry_write(self, key: &str, content: Content<'_>) -> Write {
        let ttl = clock::time_left(self.wall(), content.life.kept_until);
        let record = Record { content: Some(content), ..Record::default() };
        Write::put(self.keyspace().entry(key), record.encode(record::fresh_stamp()), ttl)
    }

    /// Leaves room for the lease that a refresh adds to the record.
    pub(crate) fn check_fits(self, content: &Content<'_>) -> Result<(), Error> {
        let names: usize = content.tag_names().map(|name| name.len()).sum();
        let overhead = 128 + content.value.codec.len() + 2 * (names + 32 * content.tags.len());
        let limit = self.shared.remote.store.max_record_bytes().saturating_sub(overhead);
        match content.value.bytes.len() {
            bytes if bytes > limit => Err(codec::too_large(bytes, limit)),
            _ => Ok(()),
        }
    }
}
