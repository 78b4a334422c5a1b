//! What is dangerous about an installation, although its triggers work.
//!
//! `install` mends what it can. None of it stops a node from starting.

#![allow(missing_docs, reason = "public only for the command")]

use super::database::{Database, Failure};
use super::rule::Rule;
use super::script::{self, USES};
use super::tables::Tables;
use super::{derived, slips};

#[derive(Debug)]
pub struct Risk {
    pub kind: RiskKind,
    /// With the remedy.
    pub sentence: String,
}

#[derive(Clone, Copy, Debug)]
pub enum RiskKind {
    /// A role could put a function on a table of its own.
    OpenFunction,
    /// One may have done so.
    ForeignTrigger,
    /// A table of the log would stop a subscriber.
    PublishedLog,
    /// A template may not give the names that it was meant to.
    Slip,
}

fn queries() -> [(RiskKind, String); 3] {
    let open = format!(
        "SELECT format('%s may execute %s, and so run any code as %3$s; run `install` as %3$s', \
         role, function, owner) FROM ({}) AS executors WHERE is_excess ORDER BY 1",
        script::executors()
    );
    let foreign = format!(
        "SELECT format('%s is also used on %s, whose owner %s can so run any code as %s; unless \
         you installed it there, drop that trigger', function, carrier, relowner::regrole, owner) \
         FROM ({USES}) AS uses WHERE NOT is_declared AND NOT pg_has_role(relowner, owner::oid, 'MEMBER') \
         ORDER BY 1 LIMIT 10"
    );
    let published = format!(
        "SELECT format('a publication takes in %s, so a subscriber without that table stops; run \
         ALTER TABLE %1$s SET UNLOGGED, and create the table on any subscriber that has stopped', \
         relation) FROM ({}) AS published",
        script::published()
    );
    [
        (RiskKind::OpenFunction, open),
        (RiskKind::ForeignTrigger, foreign),
        (RiskKind::PublishedLog, published),
    ]
}

pub(super) async fn find(
    database: &mut Database,
    rules: &[Rule],
    as_written: &[String],
) -> Result<Vec<Risk>, Failure> {
    let mut risks = Vec::new();
    for (kind, query) in queries() {
        let rows = database.rows(&query).await?;
        risks.extend(rows.iter().filter_map(|row| Some(Risk { kind, sentence: row.parse(0)? })));
    }
    if !rules.is_empty() {
        let slips = slips::find(database, rules, as_written).await?;
        risks.extend(slips.into_iter().map(|sentence| Risk { kind: RiskKind::Slip, sentence }));
    }
    Ok(risks)
}

pub(super) async fn warn(database: &mut Database, tables: &Tables, as_written: &[String]) {
    // If the database has gone, whatever uses it next reports that.
    let risks = find(database, &tables.rules, as_written).await.unwrap_or_default();
    let mut risks = Vec::from_iter(risks.into_iter().map(|risk| risk.sentence));
    if let Some(selection) = &tables.selection {
        let rows = database.rows(&derived::script::oversights(selection)).await.unwrap_or_default();
        risks.extend(rows.iter().filter_map(|row| row.parse(0)));
    }
    for risk in risks {
        tracing::warn!(target: "cachekit", ?risk, "the followed database needs attention");
    }
}
