//! The query that gives the hashes for one call, and the names that come of them.
//!
//! It runs after the user's query, on the same connection and with the same arguments, but needs no shared
//! snapshot. A write in between that alters what it finds touches the anchor from which it looked, and so a
//! name that comes earlier in the chain. The cache then refuses the value, as after any eviction during a load.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use cachekit::changes::derived::{Connection, Key, KeyKind, Registered, Shape};
use serde::Deserialize;

use crate::analysis::Analysis;
use crate::catalog::Catalog;
use crate::quoting::{identifier, joined};
use crate::refusal::Refusal;
use crate::returned::Returned;
use crate::rules::{Dependency, Match, Rows, Source};
use crate::session::Session;
use crate::tree::{Column, EntryId};
use crate::{Oid, stamp};

/// With more values of a key, or more rows to take values from, a dependency widens to all rows.
pub(crate) const MOST_VALUES: usize = 256;
const MOST_ROWS: usize = 1024;

/// A load may depend on 4,096 names. Past this many from one query, its largest dependencies widen.
const MOST_NAMES: usize = 1024;

/// It serves every call of one statement with the same parameters NULL.
#[derive(Debug)]
pub struct KeyQuery {
    sql: String,
    returned: Vec<Returned>,
    links: Vec<Link>,
    /// The names of the tables themselves.
    tables: BTreeSet<String>,
    session: Session,
    stamp: String,
    is_outdated: AtomicBool,
    has_failed: AtomicBool,
}

/// One dependency.
#[derive(Debug)]
struct Link {
    scan: EntryId,
    all_rows: Registered,
    /// One for each match of its anchor.
    lookups: Vec<Lookup>,
}

#[derive(Debug)]
struct Lookup {
    shape: Registered,
    /// The scan from whose rows it takes its values.
    source: Option<EntryId>,
    needs_a_value: bool,
}

/// What the query gives, as one JSON text.
#[derive(Deserialize)]
struct Reply {
    session: Session,
    is_replica: bool,
    has_written: bool,
    isolation: String,
    is_shadowed: bool,
    stamp: String,
    has_shapes: bool,
    /// For each lookup.
    hashes: Vec<Vec<i64>>,
    /// For each link, whether it has too many rows to take values from.
    is_cut_short: Vec<bool>,
}

impl KeyQuery {
    /// Registers the shapes of these dependencies. The statement has this many `parameters`.
    pub(crate) async fn new(
        connection: &mut Connection,
        analysis: &Analysis,
        dependencies: &[Dependency],
        parameters: usize,
    ) -> Result<Self, Refusal> {
        let Analysis { catalog, session, stamp, .. } = analysis;
        let mut writer =
            Writer { catalog, dependencies, parameters, steps: Vec::new(), returned: Vec::new() };
        let (shapes, columns) =
            shapes(catalog, dependencies).zip(writer.columns()).ok_or(Refusal::SchemaChanged)?;
        let registration = connection.register(&shapes).await?;

        let mut registered = registration.shapes().iter().cloned();
        let link = |dependency: &Dependency| {
            let all_rows = registered.next()?;
            let lookups =
                matches(dependency).iter().zip(&mut registered).map(|(it, shape)| Lookup {
                    shape,
                    source: source_column(it).map(|column| column.entry),
                    needs_a_value: it.needs_a_value,
                });
            Some(Link { scan: dependency.scan, all_rows, lookups: lookups.collect() })
        };
        let links =
            dependencies.iter().map(link).collect::<Option<_>>().ok_or(Refusal::SchemaChanged)?;

        let mut tables =
            BTreeSet::from_iter(catalog.tables.values().map(|table| table.dependency().to_owned()));
        if tables.is_empty() {
            tables.insert(connection.dependency().to_owned());
        }
        let with = if writer.steps.is_empty() {
            String::new()
        } else {
            format!("WITH {}\n", writer.steps.join(",\n"))
        };
        let sql = format!(
            "{with}SELECT pg_catalog.json_build_array({}, pg_catalog.pg_is_in_recovery(), \
             pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL, pg_catalog.current_setting('transaction_isolation'), \
             {}, {}, {}, {columns})::text",
            Session::expression(),
            stamp::is_shadowed(catalog),
            stamp::expression(catalog, session),
            registration.check(),
        );
        let (returned, session, stamp) = (writer.returned, session.clone(), stamp.clone());
        Ok(Self {
            sql,
            returned,
            links,
            tables,
            session,
            stamp,
            is_outdated: AtomicBool::new(false),
            has_failed: AtomicBool::new(false),
        })
    }

    /// Whether a reply has shown that the statement must be analysed again.
    pub(crate) fn is_outdated(&self) -> bool {
        self.is_outdated.load(SeqCst)
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.has_failed.load(SeqCst)
    }

    /// Call it when the database refuses the query. After a migration it may do so before it gives the stamp.
    pub fn note_failure(&self, cause: impl fmt::Display) -> Refusal {
        self.has_failed.store(true, SeqCst);
        Refusal::Failed(cause.to_string())
    }

    /// It takes the statement's parameters and then those of [`returned`](Self::returned), and gives one text.
    pub fn sql(&self) -> &str {
        &self.sql
    }

    /// To be given the rows that the statement returns.
    pub fn returned(&self) -> Vec<Returned> {
        self.returned.clone()
    }

    /// The names on which the statement's answer depends, from the text that [`sql`](Self::sql) gave.
    pub fn names(&self, reply: &str) -> Result<Vec<String>, Refusal> {
        let reply: Reply =
            serde_json::from_str(reply).map_err(|error| Refusal::Failed(error.to_string()))?;
        self.check_circumstances(&reply)?;
        let lookups: usize = self.links.iter().map(|link| link.lookups.len()).sum();
        if reply.hashes.len() != lookups || reply.is_cut_short.len() != self.links.len() {
            return Err(Refusal::Failed("the reply is to another key query".to_owned()));
        }

        let (mut hashes, mut by_row) = (reply.hashes.into_iter(), Vec::new());
        let (mut names, mut has_all_values) = (self.tables.clone(), BTreeMap::new());
        for (link, is_cut_short) in self.links.iter().zip(reply.is_cut_short) {
            let found = Vec::from_iter(link.lookups.iter().zip(&mut hashes));
            let is_whole = |(lookup, hashes): &(&Lookup, Vec<i64>)| {
                (usize::from(lookup.needs_a_value)..=MOST_VALUES).contains(&hashes.len())
                    && lookup.source.is_none_or(|scan| has_all_values.get(&scan) == Some(&true))
            };
            let is_anchored = !found.is_empty() && found.iter().all(is_whole);
            has_all_values.entry(link.scan).or_insert(is_anchored && !is_cut_short);
            match is_anchored {
                true => by_row.push((link, found)),
                false => names.extend([link.all_rows.dependency(None)]),
            }
        }

        let count =
            |found: &[(_, Vec<i64>)]| found.iter().map(|(_, hashes)| hashes.len()).sum::<usize>();
        by_row.sort_by_key(|(_, found)| count(found));
        for (link, found) in by_row {
            if names.len() + count(&found) > MOST_NAMES {
                names.insert(link.all_rows.dependency(None));
                continue;
            }
            for (lookup, hashes) in found {
                names.extend(hashes.into_iter().map(|hash| lookup.shape.dependency(Some(hash))));
            }
        }
        Ok(names.into_iter().collect())
    }

    fn check_circumstances(&self, reply: &Reply) -> Result<(), Refusal> {
        Err(if reply.is_replica {
            Refusal::Replica
        } else if reply.has_written {
            Refusal::HasWritten
        } else if !["read committed", "read uncommitted"].contains(&reply.isolation.as_str()) {
            Refusal::OldSnapshot
        } else if reply.session != self.session {
            Refusal::OtherSession
        } else if reply.is_shadowed {
            Refusal::TemporaryTable
        } else if reply.stamp != self.stamp || !reply.has_shapes {
            self.is_outdated.store(true, SeqCst);
            Refusal::SchemaChanged
        } else {
            return Ok(());
        })
    }
}

fn matches(dependency: &Dependency) -> &[Match] {
    if let Rows::Anchored(matches) = &dependency.rows { matches } else { &[] }
}

fn source_column(it: &Match) -> Option<Column> {
    if let Source::Column(column) = it.values.source { Some(column) } else { None }
}

/// For each dependency, the shape of all its rows, to which a call may have to widen, and one for each match.
fn shapes(catalog: &Catalog, dependencies: &[Dependency]) -> Option<Vec<Shape>> {
    let mut shapes = Vec::new();
    for dependency in dependencies {
        let name = |&index: &usize| Some(catalog.attribute(dependency.table, index)?.name.as_str());
        let columns: Vec<_> = dependency.columns.iter().map(name).collect::<Option<_>>()?;
        let (table, keys) = (
            catalog.tables.get(&dependency.table)?,
            matches(dependency).iter().map(|it| Some(&it.key)),
        );
        shapes.extend(
            [None].into_iter().chain(keys).map(|key| table.shape(key, columns.iter().copied())),
        );
    }
    Some(shapes)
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
