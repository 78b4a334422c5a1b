//! A table, and what its trigger knows of it.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Key, Prefix, Shape};

/// A table as it is now, from [`Connection::tables`](super::Connection::tables).
#[derive(Clone, Debug)]
pub struct Table {
    oid: u32,
    name: String,
    dependency: String,
    trigger: Trigger,
    rule: i64,
    function: u32,
    /// What the trigger knows that still holds.
    known: Declaration,
    /// What `install` would make of the table now.
    present: Declaration,
}

/// The state of a table's trigger.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Trigger {
    /// It logs every write.
    Working,
    /// The table has none that writes to this connection's log.
    Missing,
    /// It misses some writes, for this reason.
    Faulty(String),
}

/// The first line of a trigger's function.
#[derive(Clone, Debug, Default, PartialEq)]
struct Declaration {
    columns: Vec<Column>,
    keys: Vec<Key>,
}

/// Its name, its type and its collation. A trigger that has any of them wrong does not know the column.
type Column = (String, String, Option<String>);

impl Declaration {
    fn from_json(json: &Value) -> Option<Self> {
        let keys: Vec<(String, String)> = serde_json::from_value(json.get("keys")?.clone()).ok()?;
        Some(Self {
            columns: serde_json::from_value(json.get("columns")?.clone()).ok()?,
            keys: keys.iter().filter_map(|(kind, column)| Key::parse(kind, column)).collect(),
        })
    }

    fn has(&self, column: &str) -> bool {
        self.columns.iter().any(|(name, ..)| name == column)
    }

    fn agreeing_with(mut self, present: &Self) -> Self {
        self.columns.retain(|column| present.columns.contains(column));
        let keys = self.keys.iter().filter(|key| self.has(&key.column)).cloned().collect();
        Self { keys, ..self }
    }
}

impl Table {
    /// From a row of `tables.sql`.
    pub(super) fn from_json(json: &str, prefix: &Prefix) -> Option<Self> {
        type Row = (u32, String, Option<i64>, Option<u32>, Option<String>, Option<String>, Value);
        let (oid, name, rule, function, declared, fault, present): Row =
            serde_json::from_str(json).ok()?;
        let present = Declaration::from_json(&present)?;
        let declared = declared.and_then(|it| Declaration::from_json(&it.parse().ok()?));
        let trigger = match (function, fault, &declared) {
            (None, ..) => Trigger::Missing,
            (_, Some(fault), _) => Trigger::Faulty(fault),
            (_, _, None) => Trigger::Faulty(format!("the trigger on {name} has another function")),
            _ => Trigger::Working,
        };
        let known = declared.unwrap_or_default().agreeing_with(&present);
        let (dependency, rule, function) =
            (prefix.table(&name), rule.unwrap_or(0), function.unwrap_or(0));
        Some(Self { oid, name, dependency, trigger, rule, function, known, present })
    }

    /// The table as it would be after `install`, to foretell what that would allow. Do not register its shapes.
    #[must_use]
    pub fn as_if_installed(&self) -> Self {
        Self { trigger: Trigger::Working, known: self.present.clone(), ..self.clone() }
    }

    /// Its number in `pg_class`.
    pub fn oid(&self) -> u32 {
        self.oid
    }

    /// As `schema.name`, without quotes.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Nothing that reads the table may be stored unless this is [`Trigger::Working`].
    pub fn trigger(&self) -> &Trigger {
        &self.trigger
    }

    /// Those that its trigger logs.
    pub fn keys(&self) -> &[Key] {
        &self.known.keys
    }

    /// Whether `install` has nothing to teach its trigger.
    pub(super) fn is_current(&self) -> bool {
        self.known == self.present
    }

    /// The name on which every reader of the table must depend. It is evicted when the rows that changed are
    /// not known, and when the table is altered.
    pub fn dependency(&self) -> &str {
        &self.dependency
    }

    /// These columns, in the rows with certain values of `key`, or in all. The key must be one of its
    /// [`keys`](Self::keys). A column that the trigger does not know counts as changed by every update.
    pub fn shape<'a>(
        &self,
        key: Option<&'a Key>,
        columns: impl IntoIterator<Item = &'a str>,
    ) -> Shape {
        let columns = columns.into_iter().chain(key.map(|key| key.column.as_str()));
        let columns: BTreeSet<_> = columns.map(str::to_owned).collect();
        let columns = columns.iter().all(|column| self.known.has(column)).then_some(columns);
        Shape { rule: self.rule, table: self.name.clone(), key: key.cloned(), columns }
    }

    /// A query for some rows of one text each. If they are not what they were when these `tables` were looked
    /// up, then a trigger has changed, and they must be looked up again. `family` has their partitions too.
    pub fn state<'a>(tables: impl IntoIterator<Item = &'a Self>, family: &[u32]) -> String {
        let functions = super::connection::array_of(tables.into_iter().map(|it| it.function));
        let family = super::connection::array_of(family);
        format!(
            "SELECT xmin::text FROM pg_catalog.pg_proc WHERE oid = ANY ({functions}) UNION ALL \
             SELECT xmin::text FROM pg_catalog.pg_trigger WHERE tgrelid = ANY ({family}) AND tgfoid = ANY ({functions})"
        )
    }
}
