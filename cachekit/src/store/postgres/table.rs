//! The table and its queries. They name their parameters' types and prepare nothing, so that they
//! pass through PgBouncer. docs/format.md has the layout.

use std::collections::HashMap;

use tokio_postgres::Client;
use tokio_postgres::types::{ToSql, Type};

use super::quote_table;
use crate::key::{Hex, sha256};
use crate::store::{Condition, Page, Write};
use crate::{Error, clock, task};

/// An index entry holds about 2,700 bytes, so a longer key's id is this much of it and its digest.
const ID_BYTES: usize = 512;
const ROWS_PER_BATCH: usize = 1000;
const LIVE: &str = "(expires IS NULL OR expires > now())";

pub(super) type Queried<T> = Result<T, tokio_postgres::Error>;

#[derive(Clone, Debug)]
pub(super) struct Table {
    /// Quoted.
    pub(super) name: String,
    pub(super) unlogged: bool,
}

impl Default for Table {
    fn default() -> Self {
        Self { name: "\"cachekit\"".to_owned(), unlogged: false }
    }
}

impl Table {
    pub(super) fn rename(&mut self, name: &str) -> Result<(), Error> {
        self.name = quote_table(name)?;
        Ok(())
    }

    /// A proxy may have moved the connection to a standby, whose rows do not count.
    pub(super) async fn read(
        &self,
        client: &Client,
        keys: &[String],
        most_bytes: Option<u32>,
    ) -> Queried<Vec<Option<Vec<u8>>>> {
        let part = most_bytes.map(|bytes| format!("substring(record FOR {bytes})"));
        let ids: Vec<_> = keys.iter().map(|key| id(key)).collect();
        let query = format!(
            "SELECT id, {} FROM {} WHERE id = ANY($1) AND {LIVE} AND NOT pg_is_in_recovery()",
            part.as_deref().unwrap_or("record"),
            self.name
        );
        let rows = client.query_typed(&query, &[(&ids, Type::BYTEA_ARRAY)]).await?;
        let found: HashMap<&[u8], &[u8]> = rows
            .iter()
            .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
            .collect::<Queried<_>>()?;
        Ok(ids.iter().map(|id| found.get(&id[..]).map(|record| record.to_vec())).collect())
    }

    /// Rows are locked in the order of their ids, so batches cannot deadlock.
    pub(super) async fn write(&self, client: &Client, writes: &[Write]) -> Queried<Vec<bool>> {
        let ids: Vec<_> = writes.iter().map(|write| id(write.key())).collect();
        let mut applied = vec![true; writes.len()];
        if writes.iter().all(Write::is_plain_delete) {
            let query = format!(
                "DELETE FROM {0} WHERE id IN (SELECT id FROM {0} WHERE id = ANY($1) ORDER BY id FOR UPDATE)",
                self.name
            );
            let parameters = [(&ids as _, Type::BYTEA_ARRAY)];
            in_transaction(client, vec![client.execute_typed(&query, &parameters)]).await?;
            return Ok(applied);
        }
        let mut order: Vec<_> = (0..writes.len()).collect();
        order.sort_unstable_by_key(|&at| &ids[at]);
        let statements = order.iter().map(|&at| self.apply(client, &writes[at])).collect();
        for (&at, held) in order.iter().zip(in_transaction(client, statements).await?) {
            applied[at] = held;
        }
        Ok(applied)
    }

    async fn apply(&self, client: &Client, write: &Write) -> Queried<bool> {
        const EXPIRY: &str = "now() + $4 * interval '1 millisecond'";
        let table = &self.name;
        let has_stamp = format!("id = $1 AND substring(record FOR 16) = $5 AND {LIVE}");
        let upsert = format!(
            "INSERT INTO {table} AS kept (id, key, record, expires) VALUES ($1, $2, $3, {EXPIRY})
             ON CONFLICT (id) DO UPDATE SET record = excluded.record, expires = excluded.expires"
        );
        let condition = write.condition();
        let query = match (write.record(), &condition) {
            (Some(_), Condition::Always) => upsert,
            (Some(_), Condition::Absent) => format!("{upsert} WHERE kept.expires <= now()"),
            (Some(_), Condition::Stamp(_)) => {
                format!("UPDATE {table} SET record = $3, expires = {EXPIRY} WHERE {has_stamp}")
            }
            (None, Condition::Always) => format!("DELETE FROM {table} WHERE id = $1"),
            (None, Condition::Absent) => {
                format!("SELECT WHERE NOT EXISTS (SELECT FROM {table} WHERE id = $1 AND {LIVE})")
            }
            (None, Condition::Stamp(_)) => format!("DELETE FROM {table} WHERE {has_stamp}"),
        };
        let stamp = if let Condition::Stamp(stamp) = &condition { stamp.as_bytes() } else { &[] };
        let long_key = Some(write.key().as_bytes()).filter(|key| key.len() > ID_BYTES);
        let (id, record, ttl) =
            (id(write.key()), write.record(), write.ttl().map(|ttl| clock::millis(ttl) as f64));
        let parameters: [(&(dyn ToSql + Sync), Type); 5] = [
            (&id, Type::BYTEA),
            (&long_key, Type::BYTEA),
            (&record, Type::BYTEA),
            (&ttl, Type::FLOAT8),
            (&stamp, Type::BYTEA),
        ];
        Ok(client.execute_typed(&query, &parameters).await? > 0 || condition == Condition::Always)
    }

    pub(super) async fn list(
        &self,
        client: &Client,
        prefix: &str,
        cursor: Option<&[u8]>,
    ) -> Queried<Page> {
        let start = &prefix.as_bytes()[..prefix.len().min(ID_BYTES)];
        // No UTF-8 text holds the byte 0xff.
        let (from, to) = (
            cursor.map_or(start.to_vec(), |last| [last, &[0]].concat()),
            [start, &[0xff]].concat(),
        );
        let query = format!(
            "SELECT id, coalesce(key, id) FROM {} WHERE id >= $1 AND id < $2 AND {LIVE} ORDER BY id LIMIT {ROWS_PER_BATCH}",
            self.name
        );
        let rows = client.query_typed(&query, &[(&from, Type::BYTEA), (&to, Type::BYTEA)]).await?;
        let keys = rows.iter().map(|row| row.try_get(1)).collect::<Queried<Vec<Vec<u8>>>>()?;
        let keys = keys
            .into_iter()
            .filter_map(|key| String::from_utf8(key).ok())
            .filter(|key| key.starts_with(prefix));
        Ok(Page::new(
            keys.collect(),
            rows.get(ROWS_PER_BATCH - 1).map(|last| last.try_get(0)).transpose()?,
        ))
    }

    /// Returns whether there may be more to sweep.
    pub(super) async fn sweep_batch(&self, client: &Client) -> Queried<bool> {
        let query = format!(
            "DELETE FROM {0} WHERE id IN (SELECT id FROM {0} WHERE expires <= now() LIMIT {ROWS_PER_BATCH} FOR UPDATE SKIP LOCKED)",
            self.name
        );
        Ok(in_transaction(client, vec![client.execute_typed(&query, &[])]).await?
            == [ROWS_PER_BATCH as u64])
    }
}

/// Sends the whole transaction at once, so that it takes one round trip and a caller who gives up
/// never leaves it open. Each statement must send its query when it is first polled.
///
/// The level is named since under a stricter default, writes to one row would fail each other.
async fn in_transaction<T>(
    client: &Client,
    statements: Vec<impl Future<Output = Queried<T>>>,
) -> Queried<Vec<T>> {
    let begin = client.batch_execute("BEGIN ISOLATION LEVEL READ COMMITTED");
    let rest = task::join(task::join_all(statements), client.batch_execute("COMMIT"));
    let (begun, (outcomes, committed)) = task::join(begin, rest).await;
    begun?;
    let outcomes = outcomes.into_iter().collect::<Queried<_>>()?;
    committed.map(|()| outcomes)
}

fn id(key: &str) -> Vec<u8> {
    match key.as_bytes().split_at_checked(ID_BYTES) {
        Some((start, [_, ..])) => [start, Hex(&sha256(key)).to_string().as_bytes()].concat(),
        _ => key.as_bytes().to_vec(),
    }
}
