//! The SQL that installs, checks and removes the triggers. docs/format.md has the tables.

use super::derived::{self, script::Scope};
use super::rule::Rule;
use super::tables::Tables;
use crate::store::postgres::{IS_PUBLISHED, quote};

/// Each is a subquery over a row `rule`, which gives a message or NULL.
const TABLE_FAULT: &str = include_str!("sql/table_fault.sql");
const TRIGGER_FAULT: &str = include_str!("sql/trigger_fault.sql");

/// The tables that need a trigger of their own for `rule`.
const HOLDERS: &str = include_str!("sql/holders.sql");

/// The tables that have one.
const CARRIERS: &str = include_str!("sql/carriers.sql");

/// The schema of the log, or NULL.
pub(super) const HOME: &str = "SELECT nspname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = \
    relnamespace WHERE relname = 'cachekit_changes' AND pg_table_is_visible(pg_class.oid)";

/// Expressions that change when commits or rows of the log may have been lost.
pub(super) const SERVER_TRACES: &str = include_str!("sql/server_traces.sql");

pub(super) const USES: &str = include_str!("sql/uses.sql");

pub(super) fn executors() -> String {
    format!(include_str!("sql/executors.sql"), uses = USES)
}

pub(super) fn published() -> String {
    format!(include_str!("sql/published.sql"), is_published = IS_PUBLISHED)
}

/// Of the tables that log their keys, it sees only to those in `scope`.
pub(super) fn install(Tables { rules, selection }: &Tables, scope: Scope) -> String {
    let with_columns = |rule: &Rule| {
        let used = rule.watched.as_ref().unwrap_or(&rule.logged);
        vec![literal(&rule.name()), literal(&rule.table), array(used), array(&rule.logged)]
    };
    let alone = |table: &String| vec![literal(""), literal(table), array(&[]), array(&[])];
    let named =
        rules.iter().map(with_columns).chain(selection.iter().flat_map(|it| &it.named).map(alone));
    block(&format!(
        include_str!("sql/install.sql"),
        home = HOME,
        named = values(named, &["name", "target", "used", "logged"]),
        derived =
            selection.as_ref().map(|it| derived::script::install(it, scope)).unwrap_or_default(),
        rules = relation(rules),
        table_fault = TABLE_FAULT,
        trigger_fault = TRIGGER_FAULT,
        carriers = CARRIERS,
        holders = HOLDERS,
        executors = executors(),
        published = published(),
    ))
}

pub(super) fn uninstall(rules: &[Rule]) -> String {
    block(&format!(
        include_str!("sql/uninstall.sql"),
        rules = relation(rules),
        carriers = CARRIERS,
        sweep = derived::script::SWEEP,
    ))
}

/// Statements of PL/pgSQL, which wait for any other installer.
pub(super) fn step(statements: &str) -> String {
    block(&format!(include_str!("sql/step.sql"), statements = statements))
}

/// A row for each rule, with its name, and what keeps it from working or NULL.
pub(super) fn faults(rules: &[Rule]) -> String {
    let rules = relation(rules);
    format!("SELECT rule.name, coalesce(({TABLE_FAULT}), ({TRIGGER_FAULT})) FROM {rules}")
}

/// The names of the triggers, as an array.
pub(super) fn names(rules: &[Rule]) -> String {
    array(&Vec::from_iter(rules.iter().map(Rule::name)))
}

/// For a FROM: each rule's `name`, the `home` schema that it gives, and the `class` that it means now.
pub(super) fn tables(rules: &[Rule]) -> String {
    let row = |rule: &Rule| {
        let table = &rule.declaration.table;
        let (schema, table) = match table.split_once('.') {
            Some((schema, table)) => (literal(schema), literal(table)),
            None => ("NULL".to_owned(), literal(table)),
        };
        format!("({}, {schema}::name, {table}::name)", literal(&rule.name()))
    };
    format!(
        "(VALUES {}) AS rule (name, schema_name, table_name) \
         LEFT JOIN pg_namespace AS home ON nspname = schema_name \
         LEFT JOIN pg_class AS class ON relname = table_name \
         AND (relnamespace = home.oid OR schema_name IS NULL AND pg_table_is_visible(class.oid))",
        Vec::from_iter(rules.iter().map(row)).join(", ")
    )
}

/// A string constant, whatever `standard_conforming_strings` says.
pub(super) fn literal(text: &str) -> String {
    let text = text.replace('\'', "''");
    if text.contains('\\') {
        format!("E'{}'", text.replace('\\', r"\\"))
    } else {
        format!("'{text}'")
    }
}

pub(super) fn array(texts: &[String]) -> String {
    format!("ARRAY[{}]::text[]", Vec::from_iter(texts.iter().map(|text| literal(text))).join(", "))
}

/// One statement, so that it takes effect whole or not at all.
fn block(body: &str) -> String {
    let mut tag = String::from("$cachekit");
    while body.contains(&tag) {
        tag.push('_');
    }
    format!("DO {tag}$\n{body}{tag}$;\n")
}

fn relation(rules: &[Rule]) -> String {
    let row = |rule: &Rule| {
        vec![
            literal(&rule.name()),
            literal(&rule.table),
            array(rule.watched.as_ref().unwrap_or(&rule.logged)),
            array(&rule.logged),
            literal(&rule.declaration.to_json().to_string()),
            literal(&function_body(rule)),
        ]
    };
    values(rules.iter().map(row), &["name", "target", "used", "logged", "declaration", "body"])
}

/// For a FROM, as `rule`. There may be no rows.
fn values(rows: impl Iterator<Item = Vec<String>>, columns: &[&str]) -> String {
    let rows = Vec::from_iter(rows.map(|fields| format!("\n    ({})", fields.join(", "))));
    let rows = match rows.is_empty() {
        true => format!("SELECT {} WHERE false", vec!["NULL"; columns.len()].join(", ")),
        false => format!("VALUES{}\n  ", rows.join(",")),
    };
    format!("({rows}) AS rule ({})", columns.join(", "))
}

fn function_body(rule: &Rule) -> String {
    format!(
        include_str!("sql/trigger.sql"),
        id = rule.id,
        rows = rows_to_log(rule, ["TG_OP", "OLD", "NEW"]),
        query = literal(&format!("SELECT {}", rows_to_log(rule, ["$1", "($2)", "($3)"]))),
    )
}

/// An expression for a JSON array of the old row, the new row, both or neither.
fn rows_to_log(rule: &Rule, [operation, old, new]: [&str; 3]) -> String {
    let fields = |row: &str, columns: &[String]| {
        Vec::from_iter(columns.iter().map(|column| format!("{row}.{}", quote(column)))).join(", ")
    };
    let logged = |rows: &[&str]| {
        let row =
            |row: &&str| format!("pg_catalog.json_build_array({})", fields(row, &rule.logged));
        format!(
            "pg_catalog.json_build_array({})::text",
            Vec::from_iter(rows.iter().map(row)).join(", ")
        )
    };
    let mut cases = vec![
        format!("WHEN {operation} = 'INSERT' THEN {}", logged(&[new])),
        format!("WHEN {operation} = 'DELETE' THEN {}", logged(&[old])),
    ];
    if let Some(columns) = &rule.watched {
        // Compares bytes, so it takes types without `=`, and sees a change of case in `citext`.
        let (old, new) = (fields(old, columns), fields(new, columns));
        cases.push(format!("WHEN pg_catalog.record_image_eq(ROW({old}), ROW({new})) THEN '[]'"));
    }
    cases.push(format!("ELSE {} END", logged(&[old, new])));
    format!("CASE\n      {}", cases.join("\n      "))
}
