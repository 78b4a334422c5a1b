//! The SQL for the triggers that log keys. They are made from the catalog alone, by the database.

use super::Selection;
use crate::changes::script::{HOME, SERVER_TRACES, array, literal};

pub(super) const TRIGGERS: &str = include_str!("sql/triggers.sql");
pub(super) const IS_ORDINARY: &str = include_str!("sql/is_ordinary.sql");
pub(in crate::changes) const SWEEP: &str = include_str!("sql/sweep.sql");

/// The tables whose triggers a script sees to.
#[derive(Clone, Copy)]
pub(in crate::changes) enum Scope {
    All,
    One(u32),
    None,
}

impl Scope {
    fn condition(self) -> String {
        match self {
            Self::All => "true".to_owned(),
            Self::One(oid) => format!("target.oid = '{oid}'"),
            Self::None => "false".to_owned(),
        }
    }
}

/// A part of the script that makes the log.
pub(in crate::changes) fn install(selection: &Selection, scope: Scope) -> String {
    let (mend, chosen) = (mend(selection, scope), chosen(selection, Scope::All));
    format!(include_str!("sql/install.sql"), mend = mend, chosen = chosen, sweep = SWEEP)
}

/// A block that gives tables the triggers that they should have.
pub(in crate::changes) fn mend(selection: &Selection, scope: Scope) -> String {
    let (unwanted, needed) = (unwanted(selection, scope), needed(selection, scope));
    format!(include_str!("sql/mend.sql"), home = HOME, unwanted = unwanted, needed = needed)
}

/// The number and the name of each table that [`mend`] would lock.
pub(in crate::changes) fn pending(selection: &Selection) -> String {
    format!(
        "SELECT oid, oid::regclass FROM (SELECT tgrelid FROM ({}) AS unwanted \
         UNION SELECT relation::oid FROM ({}) AS needed) AS pending (oid) ORDER BY 1",
        unwanted(selection, Scope::All),
        needed(selection, Scope::All),
    )
}

/// For each trigger of the chosen tables, the statement that drops it, and the name of the table.
pub(in crate::changes) fn removals(selection: &Selection) -> String {
    format!(
        "SELECT format('DROP TRIGGER IF EXISTS %I ON %s', tgname, tgrelid::regclass), tgrelid::regclass \
         FROM ({TRIGGERS}) AS own WHERE NOT is_copy AND tgrelid = ANY (ARRAY(SELECT oid FROM ({}) AS chosen))",
        chosen(selection, Scope::All)
    )
}

/// A sentence for each table that `selection` names in vain, or cannot take in.
pub(in crate::changes) fn oversights(selection: &Selection) -> String {
    format!(
        "SELECT format('`except` names %s, which does not exist', name) \
         FROM unnest({}) AS name WHERE to_regclass(name) IS NULL UNION ALL \
         (SELECT format('this role does not own %s, so it gets no trigger and what reads it is not stored; \
         install as %s too, or list it in `except`', label, relowner::regrole) \
         FROM ({}) AS target WHERE {} AND {IS_ORDINARY} AND NOT pg_has_role(relowner, 'USAGE') \
         AND oid NOT IN ({}) AND oid NOT IN (SELECT tgrelid FROM ({TRIGGERS}) AS own) ORDER BY 1 LIMIT 10)",
        array(&selection.excepted),
        targets(),
        selection.is_all,
        oids(&selection.excepted),
    )
}

/// A row of JSON for each table `target`, with its trigger `own`, that meets the `condition`.
pub(super) fn tables(condition: &str) -> String {
    format!(
        include_str!("sql/tables.sql"),
        targets = targets(),
        triggers = TRIGGERS,
        fault = fault(),
        definition = definition(),
        condition = condition,
    )
}

pub(super) fn definitions() -> String {
    format!(include_str!("sql/definitions.sql"), triggers = TRIGGERS, server = SERVER_TRACES)
}

fn chosen(selection: &Selection, scope: Scope) -> String {
    format!(
        "\n      SELECT * FROM ({}      ) AS target\n      WHERE {} AND (oid IN ({}) \
         OR {} AND pg_has_role(relowner, 'USAGE') AND {IS_ORDINARY}      ) AND oid NOT IN ({})\n",
        targets(),
        scope.condition(),
        oids(&selection.named),
        selection.is_all,
        oids(&selection.excepted),
    )
}

fn unwanted(selection: &Selection, scope: Scope) -> String {
    format!(
        include_str!("sql/unwanted.sql"),
        triggers = TRIGGERS,
        chosen = chosen(selection, scope),
        scope = scope.condition(),
        excepted = oids(&selection.excepted),
    )
}

fn needed(selection: &Selection, scope: Scope) -> String {
    format!(
        include_str!("sql/needed.sql"),
        chosen = chosen(selection, scope),
        triggers = TRIGGERS,
        fault = fault(),
        definition = definition(),
    )
}

fn oids(tables: &[String]) -> String {
    format!("SELECT coalesce(to_regclass(name)::oid, 0) FROM unnest({}) AS name", array(tables))
}

fn targets() -> String {
    format!(include_str!("sql/targets.sql"), home = HOME)
}

fn fault() -> String {
    format!(include_str!("sql/fault.sql"), triggers = TRIGGERS)
}

fn definition() -> String {
    format!(include_str!("sql/definition.sql"), template = literal(include_str!("sql/trigger.sql")))
}
