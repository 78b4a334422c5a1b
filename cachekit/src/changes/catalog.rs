//! What the database's catalog says of the triggers and their tables.
//!
//! Rows can change without firing a row's trigger: by TRUNCATE, by attaching or dropping a
//! partition, by `ALTER TABLE`, while a trigger is disabled, or in a crash or a failover that loses commits.
//! A name can also come to mean another table, and a column's values can change their meaning. Each of these
//! leaves a trace in the catalog. A rule's *fingerprints* are digests of those traces, and when one changes,
//! all of the rule's names are evicted. Reading them locks no table.

use tokio::time::Instant;

use super::database::{Database, Failure, Row};
use super::rule::Rule;
use super::script;
use crate::Error;
use crate::key::{Hex, sha256};

/// One for each rule's triggers, and then one for the table that each rule names. Released nodes write and
/// read only the first half.
pub(super) type Fingerprints = Vec<String>;

/// The catalog as last read.
pub(super) struct Catalog {
    pub(super) fingerprints: Fingerprints,
    /// For each rule, what keeps it from working.
    faults: Vec<Option<String>>,
    pub(super) read_at: Instant,
}

impl Catalog {
    pub(super) async fn read(database: &mut Database, rules: &[Rule]) -> Result<Self, Failure> {
        let (read_at, fingerprints) = (Instant::now(), fingerprints(database, rules).await?);
        Ok(Self { fingerprints, faults: faults(database, rules).await?, read_at })
    }

    /// Looks for faults only if a fingerprint has changed, since that takes a larger query.
    pub(super) async fn update(
        &mut self,
        database: &mut Database,
        rules: &[Rule],
    ) -> Result<(), Failure> {
        let read_at = Instant::now();
        if fingerprints(database, rules).await? == self.fingerprints {
            self.read_at = read_at;
            return Ok(());
        }
        let earlier = std::mem::replace(self, Self::read(database, rules).await?);
        for (index, fault) in self.faults().filter(|&(index, _)| earlier.faults[index].is_none()) {
            tracing::warn!(
                target: "cachekit", table = rules[index].declaration.table, ?fault,
                "a table's changes cannot be followed, so what depends on it is a miss until that is mended"
            );
        }
        Ok(())
    }

    /// Whether nothing has happened to the rule at `index` since the `earlier` fingerprints.
    pub(super) fn agrees_on(&self, index: usize, earlier: &Fingerprints) -> bool {
        let of_table = index + self.faults.len();
        earlier.get(index) == self.fingerprints.get(index)
            && earlier.get(of_table).is_none_or(|it| Some(it) == self.fingerprints.get(of_table))
    }

    /// Each with the index of its rule.
    pub(super) fn faults(&self) -> impl Iterator<Item = (usize, &str)> {
        self.faults.iter().enumerate().filter_map(|(index, fault)| Some((index, fault.as_deref()?)))
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        self.faults().next().map_or(Ok(()), |(_, fault)| Err(Error::config(fault)))
    }
}

async fn fingerprints(database: &mut Database, rules: &[Rule]) -> Result<Fingerprints, Failure> {
    if rules.is_empty() {
        return Ok(Vec::new());
    }
    let (names, tables) = (script::names(rules), script::tables(rules));
    let of_triggers = format!(
        include_str!("sql/fingerprints.sql"),
        names = names,
        server = script::SERVER_TRACES
    );
    let of_tables = format!(include_str!("sql/table_traces.sql"), tables = tables);
    let rows = database.rows(&format!("{of_triggers}; {of_tables}")).await?;
    let fingerprint = |name: String| {
        let row = rows.iter().find(|row| row.text(0) == Some(&name));
        Hex(&sha256(row.and_then(|row| row.text(1)).unwrap_or_default())[..8]).to_string()
    };
    let of_tables = rules.iter().map(|rule| format!("table of {}", rule.name()));
    Ok(rules.iter().map(Rule::name).chain(of_tables).map(fingerprint).collect())
}

/// For each rule, what keeps it from working.
pub(super) async fn faults(
    database: &mut Database,
    rules: &[Rule],
) -> Result<Vec<Option<String>>, Failure> {
    if rules.is_empty() {
        return Ok(Vec::new());
    }
    // Looking a name up in such a schema is an error, which would hide the other tables' faults.
    let closed = format!(
        "SELECT name, format('this role may not use the schema %I of the table %I; grant it USAGE', \
         nspname, table_name) FROM {} WHERE NOT has_schema_privilege(home.oid, 'USAGE')",
        script::tables(rules)
    );
    let mut rows = database.rows(&closed).await?;
    let row_of =
        |rows: &[Row], rule: &Rule| rows.iter().position(|it| it.text(0) == Some(&rule.name()));
    let open = Vec::from_iter(rules.iter().filter(|rule| row_of(&rows, rule).is_none()).cloned());
    if !open.is_empty() {
        rows.extend(database.rows(&script::faults(&open)).await?);
    }
    Ok(rules.iter().map(|rule| rows[row_of(&rows, rule)?].parse(1)).collect())
}
