//! The SQL for the triggers that log keys. They are made from the catalog alone, by the database.

use super::Selection;
use crate::changes::script::{HOME, SERVER_TRACES, array, literal};

pub(super) const TRIGGERS: &str = include_str!("sql/triggers.sql");
pub(super) const IS_ORDINARY: &str = include_str!("sql/is_ordinary.sql");
const SWEEP: &str = include_str!("sql/sweep.sql");

/// Whether the function of the trigger `own` has the `body` that its table needs. Git may have changed a
/// migration's line ends.
const IS_CURRENT: &str = "EXISTS (SELECT FROM pg_proc WHERE oid = own.tgfoid \
    AND translate(prosrc, chr(13), '') = translate(body, chr(13), ''))";

pub(in crate::changes) fn install(selection: &Selection) -> String {
    format!(
        include_str!("sql/install.sql"),
        chosen = chosen(selection),
        excepted = oids(&selection.excepted),
        targets = targets(),
        triggers = TRIGGERS,
        fault = fault(),
        definition = definition(),
        is_current = IS_CURRENT,
        sweep = SWEEP,
    )
}

pub(in crate::changes) fn uninstall(selection: &Selection) -> String {
    let chosen = chosen(selection);
    format!(include_str!("sql/uninstall.sql"), chosen = chosen, triggers = TRIGGERS, sweep = SWEEP)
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

fn chosen(selection: &Selection) -> String {
    format!(
        "\n      SELECT oid FROM ({}      ) AS target\n      WHERE (oid IN ({}) \
         OR {} AND pg_has_role(relowner, 'USAGE') AND {IS_ORDINARY}      ) AND oid NOT IN ({})\n",
        targets(),
        oids(&selection.named),
        selection.is_all,
        oids(&selection.excepted),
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
