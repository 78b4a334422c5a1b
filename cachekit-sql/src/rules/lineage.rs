//! Which column of which scan an expression stands for.

use super::{Source, Subject, Values, values};
use crate::Oid;
use crate::tree::{
    Column, EntryId, EntryKind, Expr, Query, QueryId, Step, SubqueryKind, Tree, Typed,
};

/// `lower(text)` and `unnest(anyarray)`.
const LOWER: Oid = 870;
const UNNEST: Oid = 2331;

/// No lineage is circular, but a server's reply must not be able to make one endless.
const MOST_STEPS: usize = 1024;

/// A column of a scan that a filter may be moved down to.
pub(super) struct Filtered {
    pub(super) column: Column,
    pub(super) table: Oid,
    /// The collation of a `lower` around it.
    pub(super) lowered_in: Option<Oid>,
    /// Each type that it takes on the way up.
    pub(super) guises: Vec<Typed>,
    /// A cast on the way may change its value.
    pub(super) is_converted: bool,
}

/// What a filter on `expr` is a filter on, where it drops the rows of the entries in `reach`.
pub(super) fn filtered(subject: Subject<'_>, expr: &Expr, reach: &[EntryId]) -> Option<Filtered> {
    let (tree, mut expr) = (subject.tree, expr);
    let (mut guises, mut lowered_in, mut is_converted) = (Vec::new(), None, false);
    // Once in a subquery, the filter drops only that one's own rows, and not those of one that it refers to.
    let mut inside = None;
    for _ in 0..MOST_STEPS {
        let (query, index) = match *tree.unaliased(expr) {
            Expr::Relabel(ref inner, typed) => {
                guises.push(typed);
                expr = inner;
                continue;
            }
            Expr::Call { function: LOWER, collation, ref arguments, .. }
                if lowered_in.is_none() =>
            {
                (lowered_in, expr) = (Some(collation), arguments.first()?);
                continue;
            }
            Expr::Call { function, ty, ref arguments, .. }
                if values::is_cast(subject.catalog, function, ty) =>
            {
                (is_converted, expr) = (true, arguments.first()?);
                continue;
            }
            Expr::Convert(ref inner, _) => {
                (is_converted, expr) = (true, inner);
                continue;
            }
            Expr::Candidate { query, index } => (query, index),
            Expr::Column(column, typed) => {
                let entry = &tree[column.entry];
                if !inside.map_or(reach.contains(&column.entry), |query| entry.query == query) {
                    return None;
                }
                guises.push(typed);
                match entry.kind {
                    EntryKind::Table(table) => {
                        return Some(Filtered { column, table, lowered_in, guises, is_converted });
                    }
                    EntryKind::Query(query) => (query, column.index),
                    _ => return None,
                }
            }
            _ => return None,
        };
        if !lets_filters_pass(&tree[query]) {
            return None;
        }
        (inside, expr) = (Some(query), output(tree, query, index)?);
    }
    None
}

/// Whether it gives the same rows if they are filtered before it as after.
///
/// GROUP BY and DISTINCT do, since a plain column among their outputs is equal in all the rows of a group.
fn lets_filters_pass(query: &Query) -> bool {
    // Other rows decide which are kept, or what is computed for one.
    let looks_at_other_rows =
        query.has_any(&[Step::Limit, Step::DistinctOn, Step::Window, Step::GroupingSets]);
    // Another reader of a WITH query has another filter.
    !looks_at_other_rows && query.readers <= 1
}

/// Where every value of `expr` that is not NULL comes from. It may pass through anything that only picks rows.
pub(super) fn values(subject: Subject<'_>, expr: &Expr, are_items: bool) -> Option<Values> {
    let (tree, mut expr, mut are_items) = (subject.tree, expr, are_items);
    for _ in 0..MOST_STEPS {
        expr = match *tree.unaliased(expr) {
            Expr::Relabel(ref inner, _) => inner,
            Expr::Call { function: UNNEST, ref arguments, .. } if !are_items => {
                are_items = true;
                arguments.first()?
            }
            Expr::Candidate { query, index } => output(tree, query, index)?,
            Expr::Subquery(SubqueryKind::Value, query) => output(tree, query, 0)?,
            Expr::Subquery(SubqueryKind::Array, query) if are_items => {
                let item = output(tree, query, 0)?;
                // An array of arrays has the items of those.
                are_items = matches!(item, Expr::Column(_, typed) if subject.catalog.item(typed.ty).is_some());
                matches!(item, Expr::Column(..)).then_some(item)?
            }
            Expr::Column(column, typed) => match &tree[column.entry].kind {
                EntryKind::Table(_) => {
                    return Some(Values { source: Source::Column(column), are_items });
                }
                EntryKind::Query(query) => output(tree, *query, column.index)?,
                // A function that gives rows has their fields for columns, and a second has columns of its own.
                EntryKind::Functions(calls) if column.index == 0 => calls
                    .first()
                    .filter(|call| matches!(call, Expr::Call { ty, .. } if *ty == typed.ty))?,
                _ => return None,
            },
            ref other => {
                return Some(Values {
                    source: Source::Known(values::known(subject, other)?),
                    are_items,
                });
            }
        };
    }
    None
}

/// The outputs of a UNION or the like name only its first arm.
fn output(tree: &Tree, query: QueryId, index: usize) -> Option<&Expr> {
    let query = Some(&tree[query]).filter(|query| !query.has_any(&[Step::SetOperation]))?;
    Some(&query.outputs.get(index)?.value)
}
