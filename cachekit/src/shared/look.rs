//! Reading entries, and checking their tags.

use std::collections::HashMap;
use std::sync::Arc;

use smol_str::SmolStr;

use super::Session;
use super::backlog::Pending;
use crate::Error;
use crate::record::{Record, Tag, TagVersion};
use crate::store::{Condition, Stamp};

/// What was under an entry's key.
#[derive(Clone)]
pub(crate) struct Sighting {
    bytes: Option<Vec<u8>>,
    content_stands: bool,
    lease_stands: bool,
}

impl Sighting {
    /// The record, without a value or a lease whose tags were invalidated.
    pub(crate) fn record(&self) -> Option<Record<'_>> {
        let mut record = Record::decode(self.bytes.as_deref()?)?;
        record.content.take_if(|_| !self.content_stands);
        record.lease.take_if(|_| !self.lease_stands);
        Some(record)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.bytes.is_none()
    }

    pub(crate) fn stamp(&self) -> Option<Stamp> {
        self.bytes.as_deref().map(Stamp::of)
    }

    pub(crate) fn unchanged(&self) -> Condition {
        Condition::unchanged(self.bytes.as_deref())
    }
}

type Versions = HashMap<Tag, Option<u128>>;

impl Session<'_> {
    /// Reads `keys` in one round trip with the tags they are `expected` to have, and in a second
    /// any other tags. `None` stands for a key that this node has yet to evict.
    pub(crate) async fn look(
        self,
        keys: &[&str],
        expected: &[&SmolStr],
    ) -> Result<Vec<Option<Sighting>>, Error> {
        let pending = self.pending();
        let tags = self.with_implied(expected.iter().copied());
        let entries = keys.iter().map(|key| self.keyspace().entry(key));
        let wanted: Vec<_> =
            entries.chain(tags.iter().map(|tag| self.keyspace().tag(tag))).collect();
        let mut records = self.read(&wanted).await?;
        let versions = tags.into_iter().zip(records.drain(keys.len()..).map(version)).collect();
        self.judge(keys, records, versions, pending).await
    }

    /// [`look`](Self::look) for one key that is expected to have no tags.
    pub(crate) async fn look_at(self, key: &str) -> Result<Option<Sighting>, Error> {
        if !self.shared.remote.store.can_list() {
            return Ok(Box::pin(self.look(&[key], &[])).await?.pop().flatten());
        }
        let pending = self.pending();
        let bytes = self.read_one(&self.keyspace().entry(key)).await?;
        if pending.is_none() && bytes.as_deref().is_none_or(Record::is_untagged_value) {
            return Ok(Some(Sighting { bytes, content_stands: true, lease_stands: true }));
        }
        Ok(Box::pin(self.judge(&[key], vec![bytes], Versions::new(), pending))
            .await?
            .pop()
            .flatten())
    }

    /// Taken before a read: an eviction may land between the read and its check.
    fn pending(self) -> Option<Arc<Pending>> {
        self.shared.health.backlog.snapshot().inspect(|_| self.shared.recover())
    }

    async fn judge(
        self,
        keys: &[&str],
        records: Vec<Option<Vec<u8>>>,
        mut versions: Versions,
        pending: Option<Arc<Pending>>,
    ) -> Result<Vec<Option<Sighting>>, Error> {
        // A mismatch is read again too: the batch is not atomic, so the tag may be the older half.
        let mut doubtful = Versions::new();
        for record in records.iter().flatten().filter_map(|bytes| Record::decode(bytes)) {
            doubtful.extend(
                record
                    .tags()
                    .filter(|tag| !is_current(&versions, tag))
                    .map(|tag| (tag.tag.clone(), None)),
            );
        }
        let all_stand = doubtful.is_empty();
        if !all_stand {
            let wanted: Vec<_> = doubtful.keys().map(|tag| self.keyspace().tag(tag)).collect();
            versions.extend(
                doubtful
                    .into_keys()
                    .zip(Box::pin(self.read(&wanted)).await?.into_iter().map(version)),
            );
        }

        let sight = |(key, bytes): (&&str, Option<Vec<u8>>)| {
            if all_stand && pending.is_none() {
                return Some(Sighting { bytes, content_stands: true, lease_stands: true });
            }
            let Record { content, lease, .. } =
                bytes.as_deref().and_then(Record::decode).unwrap_or_default();
            if pending.as_ref().is_some_and(|pending| {
                pending.covers(key, content.iter().flat_map(|content| content.tag_names()))
            }) {
                return None;
            }
            let stand = |tags: &[TagVersion]| tags.iter().all(|tag| is_current(&versions, tag));
            let content_stands = content.is_some_and(|content| stand(&content.tags));
            let lease_stands = lease.is_some_and(|lease| stand(&lease.tags));
            Some(Sighting { bytes, content_stands, lease_stands })
        };
        Ok(keys.iter().zip(records).map(sight).collect())
    }
}

fn version(bytes: Option<Vec<u8>>) -> Option<u128> {
    Some(Record::decode(&bytes?)?.counter?.value)
}

fn is_current(versions: &Versions, tagged: &TagVersion) -> bool {
    versions.get(&tagged.tag) == Some(&Some(tagged.version))
}
