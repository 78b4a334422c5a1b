//! A statement as the server understands it, reduced to what the rules ask about.
//!
//! The server's text is first read as plain [nodes](node), which must all be in the [`vocabulary`]. One pass
//! notes all that they [mention](Mentions), for the catalog to look up, and another [builds](build) the tree.
//! A node that no rule looks into becomes [`Expr::Other`], and keeps all that is beneath it.

mod build;
mod mentions;
mod node;
mod vocabulary;

use std::ops::Index;

pub(crate) use self::mentions::{Call, Mentions};
use crate::Oid;
use crate::refusal::Refusal;

/// Reads what `debug_print_rewritten` prints for a statement that is in a WITH within a WITH.
pub(crate) fn read(printed: &str) -> Result<(Tree, Mentions), Refusal> {
    let wrapper = node::read(printed)?;
    let mut top = &wrapper;
    for _ in 0..2 {
        let [with] = top.children("cteList")[..] else { return Err(node::malformed("the tree")) };
        top = with.child("ctequery")?;
    }
    let mentions = Mentions::of(top)?;
    Ok((build::tree(top)?, mentions))
}

#[derive(Debug, Default)]
pub(crate) struct Tree {
    queries: Vec<Query>,
    entries: Vec<Entry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct QueryId(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct EntryId(usize);

/// One SELECT, or a UNION or the like of several.
#[derive(Debug, Default)]
pub(crate) struct Query {
    pub(crate) outputs: Vec<Output>,
    pub(crate) from: Vec<From>,
    /// Its WHERE.
    pub(crate) filter: Option<Expr>,
    /// HAVING, LIMIT, window frames and all else.
    pub(crate) others: Vec<Expr>,
    /// The sides of a UNION, INTERSECT or EXCEPT.
    pub(crate) arms: Vec<EntryId>,
    pub(crate) steps: Vec<Step>,
    /// For a WITH query, how many entries read it.
    pub(crate) readers: usize,
}

/// What a query does with its rows after WHERE.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    /// GROUP BY, HAVING or an aggregate.
    Group,
    GroupingSets,
    Window,
    Distinct,
    DistinctOn,
    /// A function among the outputs gives several rows for one.
    Expand,
    /// Or OFFSET.
    Limit,
    SetOperation,
}

#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) value: Expr,
    /// Rows are sorted, grouped or told apart by it.
    pub(crate) is_compared: bool,
    /// It is there only for that, and is not returned.
    pub(crate) is_hidden: bool,
}

/// Something that a query's columns refer to.
#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) query: QueryId,
    pub(crate) kind: EntryKind,
}

#[derive(Debug)]
pub(crate) enum EntryKind {
    /// One use of a table, which is called a *scan*.
    Table(Oid),
    /// A subquery, a view or a WITH query.
    Query(QueryId),
    /// Each column is another name for one of these, as those of a join are.
    Aliases(Vec<Expr>),
    /// The functions in a FROM.
    Functions(Vec<Expr>),
    Values(Vec<Expr>),
}

#[derive(Debug)]
pub(crate) enum From {
    Entry(EntryId),
    Join { kind: JoinKind, sides: Box<[From; 2]>, on: Option<Expr> },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Debug)]
pub(crate) enum Expr {
    Column(Column, Typed),
    WholeRow(EntryId),
    /// In the test of an IN, an ANY or an ALL: this output of its subquery.
    Candidate {
        query: QueryId,
        index: usize,
    },
    Parameter {
        number: usize,
        ty: Oid,
    },
    /// With its bytes in the server's memory, unless it is NULL.
    Constant {
        ty: Oid,
        datum: Option<Vec<u8>>,
        /// Where it is written, unless that is in a view, or it was read with a precision.
        offset: Option<usize>,
    },
    And(Vec<Expr>),
    Or(Vec<Expr>),
    IsNull(Box<Expr>),
    /// A function, an operator, or a cast by a function. The collation is that of its arguments.
    Call {
        function: Oid,
        operator: Option<Oid>,
        ty: Oid,
        collation: Oid,
        arguments: Vec<Expr>,
    },
    /// `value OPERATOR ANY (list)`, or IN with a list.
    AnyOf {
        operator: Oid,
        collation: Oid,
        value: Box<Expr>,
        list: Box<Expr>,
    },
    /// A cast that leaves the value's bytes as they are.
    Relabel(Box<Expr>, Typed),
    /// A cast through text, or of each item of an array.
    Convert(Box<Expr>, Oid),
    Array(Vec<Expr>, Oid),
    Subquery(SubqueryKind, QueryId),
    Other(Vec<Expr>),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Column {
    pub(crate) entry: EntryId,
    /// From 0. Of a table, it counts dropped columns too.
    pub(crate) index: usize,
}

#[derive(Clone, Copy, Debug, serde::Deserialize)]
pub(crate) struct Typed {
    pub(crate) ty: Oid,
    /// 0 for a type that has none.
    pub(crate) collation: Oid,
}

#[derive(Debug)]
pub(crate) enum SubqueryKind {
    Exists,
    /// IN or ANY, with its test.
    Any(Box<Expr>),
    /// `(SELECT …)`
    Value,
    /// `ARRAY(SELECT …)`
    Array,
    /// ALL, or a comparison of rows, with its test.
    Other(Box<Expr>),
}

impl Tree {
    pub(crate) const TOP: QueryId = QueryId(0);

    /// What `expr` stands for, if it is only another name.
    pub(crate) fn unaliased<'a>(&'a self, mut expr: &'a Expr) -> &'a Expr {
        // No alias refers to itself, but a server's reply must not be able to make this endless.
        for _ in &self.entries {
            let Expr::Column(Column { entry, index }, _) = expr else { break };
            let EntryKind::Aliases(meanings) = &self[*entry].kind else { break };
            expr = meanings.get(*index).unwrap_or(expr);
        }
        expr
    }
}

impl Index<QueryId> for Tree {
    type Output = Query;

    fn index(&self, id: QueryId) -> &Query {
        &self.queries[id.0]
    }
}

impl Index<EntryId> for Tree {
    type Output = Entry;

    fn index(&self, id: EntryId) -> &Entry {
        &self.entries[id.0]
    }
}

impl Query {
    pub(crate) fn has_any(&self, steps: &[Step]) -> bool {
        self.steps.iter().any(|step| steps.contains(step))
    }
}

impl From {
    /// All that are joined in it.
    pub(crate) fn entries(items: &[Self]) -> Vec<EntryId> {
        let of = |item: &Self| match item {
            Self::Entry(entry) => vec![*entry],
            Self::Join { sides, .. } => Self::entries(&sides[..]),
        };
        items.iter().flat_map(of).collect()
    }
}
