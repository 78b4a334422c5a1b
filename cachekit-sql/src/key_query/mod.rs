//! The query that gives the hashes for one call, and the names that come of them.
//!
//! It runs after the user's query, on the same connection and with the same arguments, but needs no shared
//! snapshot. A write in between that alters what it finds touches the anchor from which it looked, and so a
//! name that comes earlier in the chain. The cache then refuses the value, as after any eviction during a load.

mod returned;
mod sql;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use cachekit::changes::derived::{Connection, Registered, Shape};
use serde::Deserialize;

pub use self::returned::Returned;
use crate::analysis::Analysis;
use crate::catalog::Catalog;
use crate::refusal::Refusal;
use crate::rules::{Dependency, Match, Rows, Source};
use crate::session::Session;
use crate::tree::{Column, EntryId};

/// With more values of a key, or more rows to take values from, a dependency widens to all rows.
const MOST_VALUES: usize = 256;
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
        let shapes = shapes(catalog, dependencies).ok_or(Refusal::SchemaChanged)?;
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
        let written = sql::write(analysis, dependencies, parameters, registration.check());
        let (sql, returned) = written.ok_or(Refusal::SchemaChanged)?;
        let (session, stamp) = (session.clone(), stamp.clone());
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
