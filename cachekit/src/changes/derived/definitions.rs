//! What the catalog says of the tables that log their keys, and of all else that a query may rest on.
//!
//! A change to one table's definition or trigger, or a TRUNCATE, evicts that table's readers. A change to a
//! view, a function, a type or a schema evicts all of the database's. A table whose trigger is out of order
//! needs nothing more, since readers see that too, and store nothing.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::{Prefix, Touched, script};
use crate::changes::database::{Database, Failure};
use crate::key::{Hex, sha256};

/// A position holds only a digest of the catalog, so that its size does not grow with the tables. From a
/// position older than this many changes, all is evicted.
const REMEMBERED: usize = 16;

pub(in crate::changes) struct Definitions {
    pub(in crate::changes) prefix: Prefix,
    /// Counts the changes.
    pub(in crate::changes) version: Arc<AtomicU64>,
    query: String,
    present: Reading,
    /// The latest first.
    earlier: VecDeque<Reading>,
}

struct Reading {
    digest: String,
    /// By their names. A partition may have its own trigger beside its parent's.
    tables: BTreeMap<String, BTreeSet<String>>,
    surroundings: String,
}

impl Reading {
    async fn take(database: &mut Database, query: &str) -> Result<Self, Failure> {
        let (mut tables, mut surroundings) = (BTreeMap::new(), String::new());
        for row in database.rows(query).await? {
            let trace = row.text(1).unwrap_or_default();
            match row.parse(0) {
                Some(table) => {
                    tables.entry(table).or_insert_with(BTreeSet::new).extend([trace.to_owned()])
                }
                None => surroundings.push_str(trace),
            }
        }
        let digest =
            Hex(&sha256(&serde_json::json!([surroundings, tables]).to_string())[..8]).to_string();
        Ok(Self { digest, tables, surroundings })
    }
}

impl Definitions {
    pub(in crate::changes) async fn read(database: &mut Database) -> Result<Self, Failure> {
        // This also shows that the role may read the shapes.
        let name = "SELECT current_database(), EXISTS (SELECT FROM cachekit_shapes)";
        let name = database.rows(name).await?;
        let prefix = Prefix::of(name.first().and_then(|row| row.text(0)).unwrap_or_default());
        let query = script::definitions();
        let present = Reading::take(database, &query).await?;
        Ok(Self { prefix, version: Arc::default(), query, present, earlier: VecDeque::new() })
    }

    pub(in crate::changes) async fn update(
        &mut self,
        database: &mut Database,
    ) -> Result<(), Failure> {
        let reading = Reading::take(database, &self.query).await?;
        if reading.digest != self.present.digest {
            self.earlier.push_front(std::mem::replace(&mut self.present, reading));
            self.earlier.truncate(REMEMBERED);
            self.version.fetch_add(1, SeqCst);
        }
        Ok(())
    }

    pub(in crate::changes) fn digest(&self) -> &str {
        &self.present.digest
    }

    pub(in crate::changes) fn nothing_touched(&self) -> Touched {
        Touched::new(self.prefix.clone())
    }

    /// Widens what has changed since the catalog had this `digest`.
    pub(in crate::changes) fn widen_since(&self, digest: Option<&str>, touched: &mut Touched) {
        let (present, Some(digest)) = (&self.present, digest) else {
            return touched.widen_all_databases();
        };
        if digest == present.digest {
            return;
        }
        let earlier = self.earlier.iter().find(|it| it.digest == digest);
        let Some(earlier) = earlier.filter(|it| it.surroundings == present.surroundings) else {
            return touched.widen_all();
        };
        let tables = earlier.tables.keys().chain(present.tables.keys());
        let changed =
            tables.filter(|&table| earlier.tables.get(table) != present.tables.get(table));
        changed.for_each(|table| touched.widen_table(table));
    }
}
