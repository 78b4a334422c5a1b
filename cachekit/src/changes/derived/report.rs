//! What `cachekit doctor` says of the triggers that log keys.

#![allow(missing_docs, reason = "public only for the command")]

use super::script::{self, IS_ORDINARY, TRIGGERS};
use super::{Prefix, Table, Trigger};
use crate::changes::database::{Database, Failure};

/// In a follower's report, beside its declarations.
pub(in crate::changes) const FOLLOWED: &str = "keys";

/// The tables with such a trigger, and the others on the search path.
#[derive(Debug, Default)]
pub struct KeyedTables {
    pub working: Vec<String>,
    /// These work too, but have columns or indexes that their triggers do not know.
    pub outdated: Vec<String>,
    pub missing: Vec<String>,
    pub faults: Vec<String>,
    pub shapes: u64,
}

/// `None` if no table has such a trigger, unless a follower `is_expecting` some.
pub(in crate::changes) async fn examine(
    database: &mut Database,
    is_expecting: bool,
) -> Result<Option<KeyedTables>, Failure> {
    if !is_expecting && database.rows(&format!("{TRIGGERS} LIMIT 1")).await?.is_empty() {
        return Ok(None);
    }
    let shapes = database.rows("SELECT count(*) FROM cachekit_shapes").await?;
    let shapes = shapes.first().and_then(|row| row.parse(0)).unwrap_or(0);

    let mut report = KeyedTables { shapes, ..KeyedTables::default() };
    let rows =
        database.slow_rows(&script::tables(&format!("(target.oid IN (SELECT tgrelid FROM ({TRIGGERS}) AS it WHERE NOT is_copy) OR {IS_ORDINARY})"))).await?;
    for table in
        rows.iter().filter_map(|row| Table::from_json(row.text(0)?, &Prefix::of_any_database()))
    {
        let name = table.name().to_owned();
        match table.trigger() {
            Trigger::Working if table.is_current() => report.working.push(name),
            Trigger::Working => report.outdated.push(name),
            Trigger::Missing => report.missing.push(name),
            Trigger::Faulty(fault) => report.faults.push(fault.clone()),
        }
    }
    Ok(Some(report))
}
