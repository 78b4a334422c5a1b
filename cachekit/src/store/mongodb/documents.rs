//! Records as documents: `{ _id: key, stamp, record, expires }`. The server removes expired ones
//! only once a minute, so every query filters them out.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{Binary, DateTime, Document, doc};
use mongodb::error::{ErrorKind, WriteFailure};

use super::link::{Called, Server};
use crate::store::{Condition, Page, Stamp, Write};

/// Keeps a query of the longest keys under the size of a document.
const KEYS_PER_QUERY: usize = 512;
const CONCURRENT_WRITES: usize = 16;
const DUPLICATE_KEY: i32 = 11000;

pub(super) fn after(ttl: Duration) -> DateTime {
    (SystemTime::now() + ttl).into()
}

fn live(mut filter: Document) -> Document {
    filter.insert("expires", doc! { "$not": { "$lte": DateTime::now() } });
    filter
}

fn binary(bytes: &[u8]) -> Binary {
    Binary { subtype: BinarySubtype::Generic, bytes: bytes.to_vec() }
}

pub(super) async fn read(server: Arc<Server>, keys: Vec<String>) -> Called<Vec<Option<Vec<u8>>>> {
    let mut records = Vec::with_capacity(keys.len());
    for keys in keys.chunks(KEYS_PER_QUERY) {
        let query = server
            .records
            .find(live(doc! { "_id": { "$in": keys } }))
            .batch_size(KEYS_PER_QUERY as u32 + 1);
        let documents: Vec<Document> = query.await?.try_collect().await?;
        let found: HashMap<_, _> = documents
            .iter()
            .filter_map(|found| {
                Some((found.get_str("_id").ok()?, found.get_binary_generic("record").ok()?))
            })
            .collect();
        records
            .extend(keys.iter().map(|key| found.get(key.as_str()).map(|&record| record.clone())));
    }
    Ok(records)
}

pub(super) async fn write(server: Arc<Server>, writes: Vec<Write>) -> Called<Vec<bool>> {
    if writes.iter().all(Write::is_plain_delete) {
        let keys: Vec<_> = writes.iter().map(Write::key).collect();
        return server
            .records
            .delete_many(doc! { "_id": { "$in": keys } })
            .await
            .map(|_| vec![true; writes.len()]);
    }
    // All run to their end, whichever fails.
    let outcomes: Vec<_> = stream::iter(writes)
        .map(|write| apply(server.clone(), write))
        .buffered(CONCURRENT_WRITES)
        .collect()
        .await;
    outcomes.into_iter().collect()
}

async fn apply(server: Arc<Server>, write: Write) -> Called<bool> {
    let (records, key, condition) = (&server.records, write.key(), write.condition());
    let filter = match (condition, write.record()) {
        (Condition::Always, _) => doc! { "_id": key },
        (Condition::Stamp(stamp), _) => {
            live(doc! { "_id": key, "stamp": binary(stamp.as_bytes()) })
        }
        (Condition::Absent, None) => {
            return Ok(records.count_documents(live(doc! { "_id": key })).await? == 0);
        }
        // A live record does not match, so the upsert collides with it.
        (Condition::Absent, Some(_)) => {
            doc! { "_id": key, "$or": [{ "expires": { "$lte": DateTime::now() } }, { "record": { "$not": { "$type": "binData" } } }] }
        }
    };
    let Some(record) = write.record() else {
        return Ok(
            records.delete_one(filter).await?.deleted_count > 0 || condition == Condition::Always
        );
    };
    let document = doc! { "stamp": binary(Stamp::of(record).as_bytes()), "record": binary(record), "expires": write.ttl().map(after) };
    match records
        .replace_one(filter, document)
        .upsert(!matches!(condition, Condition::Stamp(_)))
        .await
    {
        Ok(outcome) => Ok(outcome.matched_count > 0 || outcome.upserted_id.is_some()),
        Err(error) => match &*error.kind {
            ErrorKind::Write(WriteFailure::WriteError(lost))
                if lost.code == DUPLICATE_KEY && condition == Condition::Absent =>
            {
                Ok(false)
            }
            _ => Err(error),
        },
    }
}

pub(super) async fn list(
    server: Arc<Server>,
    prefix: String,
    last: Option<String>,
) -> Called<Page> {
    let mut range = last.map_or_else(|| doc! { "$gte": &prefix }, |last| doc! { "$gt": last });
    if let Some(end) = successor(&prefix) {
        range.insert("$lt", end);
    }
    let query = server
        .records
        .find(live(doc! { "_id": range }))
        .projection(doc! { "_id": 1 })
        .sort(doc! { "_id": 1 });
    let documents: Vec<Document> = query
        .limit(KEYS_PER_QUERY as i64)
        .batch_size(KEYS_PER_QUERY as u32 + 1)
        .await?
        .try_collect()
        .await?;
    let keys: Vec<_> =
        documents.iter().filter_map(|found| found.get_str("_id").ok()).map(str::to_owned).collect();
    let cursor = keys.get(KEYS_PER_QUERY - 1).map(|last| last.clone().into_bytes());
    Ok(Page::new(keys, cursor))
}

/// The least text that is greater than all that start with `prefix`.
fn successor(prefix: &str) -> Option<String> {
    let mut end = prefix.trim_end_matches(char::MAX).to_owned();
    let next = (end.pop()?..=char::MAX).nth(1)?;
    end.push(next);
    Some(end)
}
