//! The text of a key query.

use std::collections::BTreeSet;

use cachekit::changes::derived::{Key, KeyKind};

use super::{MOST_ROWS, MOST_VALUES, Returned, matches, source_column};
use crate::analysis::Analysis;
use crate::catalog::Catalog;
use crate::quoting::{identifier, joined};
use crate::rules::{Dependency, Match, Source};
use crate::session::Session;
use crate::tree::{Column, EntryId};
use crate::{Oid, stamp};

/// The query for a [`Reply`](super::Reply), and what it takes after the statement's own `parameters`. `None` if
/// the catalog lacks something.
pub(super) fn write(
    Analysis { catalog, session, .. }: &Analysis,
    dependencies: &[Dependency],
    parameters: usize,
    has_shapes: &str,
) -> Option<(String, Vec<Returned>)> {
    let mut writer =
        Writer { catalog, dependencies, parameters, steps: Vec::new(), returned: Vec::new() };
    let fields = [
        &Session::expression(),
        "pg_catalog.pg_is_in_recovery()",
        "pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL",
        "pg_catalog.current_setting('transaction_isolation')",
        &stamp::is_shadowed(catalog),
        &stamp::expression(catalog, session),
        has_shapes,
        &writer.columns()?,
    ];
    let with = if writer.steps.is_empty() {
        String::new()
    } else {
        format!("WITH {}\n", writer.steps.join(",\n"))
    };
    Some((
        format!("{with}SELECT pg_catalog.json_build_array({})::text", fields.join(", ")),
        writer.returned,
    ))
}

/// Writes the steps of the query's WITH: `values_N` for each match, and `rows_N` for each scan that gives values.
struct Writer<'a> {
    catalog: &'a Catalog,
    dependencies: &'a [Dependency],
    parameters: usize,
    steps: Vec<String>,
    returned: Vec<Returned>,
}

impl Writer<'_> {
    /// The expressions for the reply's `hashes` and `is_cut_short`.
    fn columns(&mut self) -> Option<String> {
        let (mut hashes, mut is_cut_short) = (Vec::new(), Vec::new());
        for (at, dependency) in self.dependencies.iter().enumerate() {
            let mut conditions = Vec::new();
            for it in matches(dependency) {
                let (step, query) =
                    (format!("values_{}", hashes.len()), self.values(dependency, it)?);
                self.steps.push(format!("{step} AS MATERIALIZED ({query})"));
                hashes.push(format!(
                    "pg_catalog.to_json(ARRAY(SELECT {} FROM {step}))",
                    Key::hash("value")
                ));
                conditions.push(self.condition(dependency, it, &step)?);
            }
            let wanted = self.dependencies.iter().flat_map(matches).filter_map(source_column);
            let wanted = BTreeSet::from_iter(
                wanted.filter(|it| self.place_of(it.entry) == Some(at)).map(|it| it.index),
            );
            is_cut_short.push(match wanted.is_empty() {
                true => "false".to_owned(),
                false => {
                    let query = self.rows(dependency, &wanted, &conditions)?;
                    self.steps.push(format!("rows_{at} AS MATERIALIZED ({query})"));
                    format!("(SELECT pg_catalog.count(*) > {MOST_ROWS} FROM rows_{at})")
                }
            });
        }
        Some(format!(
            "ARRAY[{}]::pg_catalog.json[], ARRAY[{}]::pg_catalog.bool[]",
            hashes.join(", "),
            is_cut_short.join(", ")
        ))
    }

    fn place_of(&self, scan: EntryId) -> Option<usize> {
        self.dependencies.iter().position(|dependency| dependency.scan == scan)
    }

    /// In the type in which they are compared, and in the column's collation.
    fn values(&mut self, dependency: &Dependency, it: &Match) -> Option<String> {
        let (source, from, are_items) = match it.values.source {
            Source::Known(ref known) => (known.sql.clone(), String::new(), it.values.are_items),
            Source::Column(Column { entry, index }) => (
                format!("column_{index}"),
                format!(" FROM rows_{}", self.place_of(entry)?),
                it.values.are_items,
            ),
            Source::Returned { output, ty, .. } => {
                let at = self
                    .returned
                    .iter()
                    .position(|it| it.output == output)
                    .unwrap_or(self.returned.len());
                if at == self.returned.len() {
                    self.returned.push(Returned::new(
                        output,
                        ty,
                        self.catalog.types.get(&ty)?.array,
                    ));
                }
                (format!("${}", self.parameters + at + 1), String::new(), true)
            }
        };
        let source = if are_items { format!("pg_catalog.unnest({source})") } else { source };
        let collation = self.catalog.attribute(dependency.table, it.index)?.typed.collation;
        let value = self.catalog.collate(&self.catalog.cast("value", it.ty)?, collation);
        let most = MOST_VALUES + 1;
        Some(format!(
            "SELECT DISTINCT {value} AS value FROM (SELECT {source}{from}) AS source (value) LIMIT {most}"
        ))
    }

    /// That a row of the table meets the match, whose values are in `step`.
    fn condition(&self, dependency: &Dependency, it: &Match, step: &str) -> Option<String> {
        let (catalog, attribute) =
            (self.catalog, self.catalog.attribute(dependency.table, it.index)?);
        let column = format!("scanned.{}", identifier(&attribute.name));
        if it.key.kind == KeyKind::Items {
            return self.has_item(&column, catalog.item(attribute.typed.ty)?, it.ty, step);
        }
        let equality = catalog.equality(attribute.typed.ty)?;
        let column = catalog.cast(&column, equality.input)?;
        let key = if it.key.kind == KeyKind::Lower {
            format!("pg_catalog.lower({column})")
        } else {
            column
        };
        Some(format!("{key} {} ANY (ARRAY(SELECT value FROM {step}))", equality.operator))
    }

    /// The column has items of the type `item`, and the values are of the type `ty`.
    fn has_item(&self, column: &str, item: Oid, ty: Oid, step: &str) -> Option<String> {
        let (catalog, equality) = (self.catalog, self.catalog.equality(item)?);
        // Only `&&` can use an index. It takes two of a kind, and a cast to a narrower type or a domain could fail.
        Some(if ty == equality.input && catalog.base(item) == item {
            format!(
                "{column} OPERATOR(pg_catalog.&&) ARRAY(SELECT {} FROM {step})",
                catalog.cast("value", item)?
            )
        } else {
            format!(
                "EXISTS (SELECT FROM {step} WHERE value {} ANY ({}[]))",
                equality.operator,
                catalog.cast(column, equality.input)?
            )
        })
    }

    fn rows(
        &self,
        dependency: &Dependency,
        wanted: &BTreeSet<usize>,
        conditions: &[String],
    ) -> Option<String> {
        let table = self.catalog.relations.get(&dependency.table)?;
        let column = |index: &usize| {
            Some(format!(
                "scanned.{} AS column_{index}",
                identifier(&table.columns.get(index)?.name)
            ))
        };
        Some(format!(
            "SELECT {} FROM {}.{} AS scanned WHERE {} LIMIT {}",
            joined(wanted.iter().map(column).collect::<Option<Vec<_>>>()?, ", "),
            identifier(&table.schema),
            identifier(&table.name),
            conditions.join(" OR "),
            MOST_ROWS + 1,
        ))
    }
}
