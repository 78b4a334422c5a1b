//! The rules that say what a statement depends on.
//!
//! Each use of a table is a *scan*. A scan depends on the columns that are read of it, and on the rows in
//! its *anchor*: those in which one of the table's keys has one of some known values. What makes an anchor
//! right is this: **the answer would be the same if the table had no other rows.** So a write to a row that is
//! outside the anchor, before and after, cannot change the answer. A scan with no anchor depends on all rows.
//!
//! | Question | Module |
//! |---|---|
//! | Is the answer decided by the rows of tables with triggers, and by nothing else? | [`allowed`] |
//! | Which scans and columns can affect it? | [`reads`] |
//! | Which scans does a condition hold for? | [`conditions`] |
//! | Does a comparison tie a key to values, by the equality that the key's hash agrees with? | [`equalities`] |
//! | Which column does an expression stand for? | [`lineage`] |
//! | Can the key query compute a value by itself? | [`values`] |
//! | Which anchor does each scan get? | [`anchors`] |
//!
//! Apart from those in `allowed`, a rule that is in doubt gives up, and that costs only precision.

pub(crate) mod allowed;
mod anchors;
mod conditions;
mod equalities;
mod lineage;
mod reads;
mod values;

use std::collections::BTreeSet;

use cachekit::changes::derived::Key;

pub(crate) use self::values::Known;
use crate::Oid;
use crate::catalog::Catalog;
use crate::tree::{Column, EntryId, Tree};

/// What the rules look at.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    pub(crate) tree: &'a Tree,
    pub(crate) catalog: &'a Catalog,
    /// The text to which the tree's offsets refer.
    pub(crate) sql: &'a str,
}

/// Some columns of one scan. A scan's first dependency is on the rows that decide the answer.
pub(crate) struct Dependency {
    pub(crate) scan: EntryId,
    pub(crate) table: Oid,
    pub(crate) columns: BTreeSet<usize>,
    pub(crate) rows: Rows,
}

pub(crate) enum Rows {
    /// Those that meet any of these.
    Anchored(Vec<Match>),
    /// With a match that would have anchored it, but for its obstacle.
    All(Option<Match>),
}

/// A key has one of some values.
#[derive(Clone)]
pub(crate) struct Match {
    pub(crate) key: Key,
    /// The index of the key's column.
    pub(crate) index: usize,
    pub(crate) values: Values,
    /// The values are compared, and hashed, in this type.
    pub(crate) ty: Oid,
    /// With no values, every row matches.
    pub(crate) needs_a_value: bool,
    pub(crate) obstacle: Option<Obstacle>,
}

#[derive(Clone)]
pub(crate) struct Values {
    pub(crate) source: Source,
    /// The source gives arrays, and the values are their items.
    pub(crate) are_items: bool,
}

#[derive(Clone)]
pub(crate) enum Source {
    Known(Known),
    /// A scan's column, in the rows of that scan's anchor.
    Column(Column),
    /// This output of the statement, in the rows that were returned. It shows a scan's column.
    Returned {
        output: usize,
        ty: Oid,
        shows: Column,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Obstacle {
    /// The trigger does not log it.
    NoKey,
    /// The column is compared as another type, or in another collation.
    OtherEquality,
}

/// A row of the scan can affect the answer only if it meets one of the matches.
#[derive(Clone)]
struct Fact {
    scan: EntryId,
    any_of: Vec<Match>,
}

/// What the statement depends on while the parameters with these numbers are not NULL. A dependency comes
/// after those from which it takes values.
pub(crate) fn dependencies(subject: Subject<'_>, given: &BTreeSet<usize>) -> Vec<Dependency> {
    let reads = reads::of(subject);
    let facts =
        reads.queries.iter().flat_map(|&query| conditions::facts(subject, query, given)).collect();
    anchors::choose(subject, &reads, facts)
}
