//! Reading the log.
//!
//! Transactions do not commit in the order in which they wrote, so "the rows after the last one
//! seen" would lose one that commits late. A follower remembers a *snapshot* instead, which says of
//! every transaction whether it had ended. It then reads the rows of those that ended in between.

use std::fmt;
use std::str::FromStr;

use super::batch::Batch;
use super::database::{Database, Failure};
use crate::{Error, ErrorKind};

/// The newest transaction of which rows were trimmed. One that lies ahead came with a dump from
/// another server, and means nothing here.
pub(super) const TRIMMED: &str =
    "SELECT xid FROM cachekit_trimmed WHERE xid < pg_snapshot_xmax(pg_current_snapshot())";

/// The log's statistics are always out of date, and it may be mostly dead rows.
pub(super) const BY_INDEX: &str = "SET LOCAL enable_seqscan = off;";

/// The transactions before `end` had ended, apart from those that were `running`.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Snapshot {
    /// None before this was running.
    pub(super) oldest: u64,
    end: u64,
    running: Vec<u64>,
}

impl Snapshot {
    pub(super) async fn take(database: &mut Database) -> Result<Self, Failure> {
        let rows = database.rows("SELECT pg_current_snapshot()").await?;
        let malformed = || Failure::Other(Error::new(ErrorKind::Store, "a malformed snapshot"));
        rows.first().and_then(|row| row.parse(0)).ok_or_else(malformed)
    }

    /// Whether every transaction that had ended by this one had also by `other`.
    pub(super) fn precedes(&self, other: &Self) -> bool {
        let has_ended = |xid: &u64| *xid < self.end && !self.running.contains(xid);
        self.end <= other.end && !other.running.iter().any(has_ended)
    }
}

/// Adds to `batch` what the transactions changed that ended after `from` and by `to`.
pub(super) async fn read(
    database: &mut Database,
    from: &Snapshot,
    to: &Snapshot,
    batch: &mut Batch<'_>,
) -> Result<(), Failure> {
    if to.end < from.end {
        // The database has been restored, or has failed over.
        batch.widen_all();
    }
    if from == to || batch.is_all() {
        return Ok(());
    }

    match read_rows(database, from, to, batch).await {
        Err(Failure::Unreadable(error)) => {
            tracing::warn!(target: "cachekit", %error, "cannot read the log of changes; evicting all");
            batch.widen_all();
            Ok(())
        }
        outcome => outcome,
    }
}

async fn read_rows(
    database: &mut Database,
    from: &Snapshot,
    to: &Snapshot,
    batch: &mut Batch<'_>,
) -> Result<(), Failure> {
    let ended = list(from.running.iter().filter(|xid| !to.running.contains(xid)));
    let (running, start, end) = (list(&to.running), from.end, to.end);
    let is_new = format!(
        "(xid = ANY ('{{{ended}}}') OR xid >= '{start}' AND xid < '{end}' AND xid <> ALL ('{{{running}}}'))"
    );
    if let Some(derived) = &mut batch.derived {
        // This comes after the snapshot, so it finds every shape that was committed before one of these writes.
        let shapes = format!(
            "{BY_INDEX} SELECT rule, shape FROM cachekit_shapes \
             WHERE rule = ANY (ARRAY(SELECT DISTINCT rule FROM cachekit_changes WHERE {is_new}))"
        );
        let rows = database.rows(&shapes).await?;
        let shapes = rows.iter().filter_map(|row| row.parse(0).zip(row.text(1)));
        shapes.for_each(|(rule, shape)| derived.add_shape(rule, shape));
    }

    // One statement, so that no row can be trimmed between the two halves.
    let (oldest, rules) = (from.oldest, list(batch.rule_ids()));
    let query = format!(
        "SELECT NULL, NULL FROM ({TRIMMED}) AS trimmed WHERE xid >= '{oldest}' \
         UNION ALL SELECT rule, rows FROM cachekit_changes WHERE rule = ANY ('{{{rules}}}') AND {is_new}"
    );
    let reading = database.for_each_row(BY_INDEX, &query, |row| match row.parse(0) {
        Some(rule) => batch.add(rule, row.text(1)),
        None => batch.widen_all(),
    });
    reading.await
}

pub(super) fn list(numbers: impl IntoIterator<Item: fmt::Display>) -> String {
    Vec::from_iter(numbers.into_iter().map(|number| number.to_string())).join(",")
}

/// In PostgreSQL's own form.
impl fmt::Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.oldest, self.end, list(&self.running))
    }
}

impl FromStr for Snapshot {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let [oldest, end, running] = text.split(':').collect::<Vec<_>>()[..] else {
            return Err(());
        };
        let number = |text: &str| text.parse().map_err(drop);
        let running = running.split_terminator(',').map(number).collect::<Result<_, _>>()?;
        Ok(Self { oldest: number(oldest)?, end: number(end)?, running })
    }
}
