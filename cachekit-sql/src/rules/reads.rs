//! Which scans, and which of their columns, can affect the answer.
//!
//! The walk starts at what is returned, and follows each column to where it comes from. So it passes over the
//! outputs of a view that nothing uses. It goes in two rounds. The first finds what *decides* which rows are
//! returned and in which order, and the second what is only *shown* in those rows.

use std::collections::{BTreeMap, BTreeSet};

use super::Subject;
use crate::Oid;
use crate::tree::{
    Column, EntryId, EntryKind, Expr, From, Query, QueryId, Step, SubqueryKind, Tree,
};

#[derive(Default)]
pub(super) struct Reads {
    pub(super) queries: BTreeSet<QueryId>,
    pub(super) scans: BTreeMap<EntryId, Scan>,
}

pub(super) struct Scan {
    pub(super) table: Oid,
    /// The round in which the scan was first met, and each of its columns.
    pub(super) round: Round,
    pub(super) columns: BTreeMap<usize, Round>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Round {
    Deciding,
    Shown,
}

pub(super) fn of(subject: Subject<'_>) -> Reads {
    let top = &subject.tree[Tree::TOP];
    let outputs = || top.outputs.iter().map(|output| Task::Expr(&output.value));
    let mut walk = Walk {
        subject,
        reads: Reads::default(),
        followed: BTreeSet::new(),
        tasks: vec![Task::Query(Tree::TOP)],
    };
    if !returns_rows_as_joined(top) {
        walk.tasks.extend(outputs());
    }
    walk.run(Round::Deciding);
    walk.tasks.extend(outputs());
    walk.run(Round::Shown);
    walk.reads
}

/// Whether each row that it returns is made of one row of its FROM, and of nothing else.
pub(super) fn returns_rows_as_joined(query: &Query) -> bool {
    query.steps.iter().all(|&step| step == Step::Limit)
}

struct Walk<'a> {
    subject: Subject<'a>,
    reads: Reads,
    /// Each entry's columns are followed once. `None` is all of them.
    followed: BTreeSet<(EntryId, Option<usize>)>,
    tasks: Vec<Task<'a>>,
}

enum Task<'a> {
    Query(QueryId),
    From(&'a From),
    Expr(&'a Expr),
}

impl<'a> Walk<'a> {
    fn run(&mut self, round: Round) {
        while let Some(task) = self.tasks.pop() {
            match task {
                Task::Query(query) => self.query(query, round),
                Task::From(From::Entry(entry)) => self.entry(*entry, round),
                Task::From(From::Join { sides, on, .. }) => {
                    self.tasks.extend(sides.iter().map(Task::From));
                    self.read(on);
                }
                Task::Expr(expr) => self.expr(expr, round),
            }
        }
    }

    fn read(&mut self, exprs: impl IntoIterator<Item = &'a Expr>) {
        self.tasks.extend(exprs.into_iter().map(Task::Expr));
    }

    /// All that decides which rows it has, whichever of its outputs are used.
    fn query(&mut self, id: QueryId, round: Round) {
        if !self.reads.queries.insert(id) {
            return;
        }
        let query = &self.subject.tree[id];
        self.tasks.extend(query.from.iter().map(Task::From));
        self.read(query.filter.iter().chain(&query.others));
        let deciding = query
            .outputs
            .iter()
            .filter(|output| output.is_compared || query.has_any(&[Step::Expand]));
        self.read(deciding.map(|output| &output.value));
        query.arms.iter().for_each(|&arm| self.columns(arm, None, round));
    }

    fn entry(&mut self, id: EntryId, round: Round) {
        match &self.subject.tree[id].kind {
            &EntryKind::Table(table) => {
                self.reads.scans.entry(id).or_insert(Scan {
                    table,
                    round,
                    columns: BTreeMap::new(),
                });
            }
            EntryKind::Query(query) => self.tasks.push(Task::Query(*query)),
            EntryKind::Functions(exprs) | EntryKind::Values(exprs) => self.read(exprs),
            EntryKind::Aliases(_) => {}
        }
    }

    /// The one at this index, or all.
    fn columns(&mut self, id: EntryId, index: Option<usize>, round: Round) {
        if !self.followed.insert((id, index)) {
            return;
        }
        let Subject { tree, catalog, .. } = self.subject;
        let is_wanted = |at: usize| index.is_none_or(|index| index == at);
        match &tree[id].kind {
            &EntryKind::Table(table) => {
                let scan = self.reads.scans.entry(id).or_insert(Scan {
                    table,
                    round,
                    columns: BTreeMap::new(),
                });
                let all = catalog
                    .relations
                    .get(&table)
                    .into_iter()
                    .flat_map(|it| it.columns.keys().copied());
                all.filter(|&at| is_wanted(at))
                    .for_each(|at| _ = scan.columns.entry(at).or_insert(round));
            }
            &EntryKind::Query(query) => {
                self.tasks.push(Task::Query(query));
                let outputs = tree[query].outputs.iter().enumerate();
                self.read(
                    outputs.filter(|&(at, _)| is_wanted(at)).map(|(_, output)| &output.value),
                );
            }
            EntryKind::Aliases(meanings) => {
                self.read(
                    meanings
                        .iter()
                        .enumerate()
                        .filter(|&(at, _)| is_wanted(at))
                        .map(|(_, meaning)| meaning),
                );
            }
            // They were read whole with their FROM.
            EntryKind::Functions(_) | EntryKind::Values(_) => {}
        }
    }

    fn expr(&mut self, expr: &'a Expr, round: Round) {
        match expr {
            &Expr::Column(Column { entry, index }, _) => self.columns(entry, Some(index), round),
            &Expr::WholeRow(entry) => self.columns(entry, None, round),
            Expr::Candidate { .. } | Expr::Parameter { .. } | Expr::Constant { .. } => {}
            Expr::IsNull(inner) | Expr::Relabel(inner, _) | Expr::Convert(inner, _) => {
                self.read([&**inner])
            }
            Expr::AnyOf { value, list, .. } => self.read([&**value, &**list]),
            Expr::And(parts)
            | Expr::Or(parts)
            | Expr::Call { arguments: parts, .. }
            | Expr::Array(parts, _)
            | Expr::Other(parts) => self.read(parts),
            Expr::Subquery(kind, query) => {
                self.tasks.push(Task::Query(*query));
                match kind {
                    SubqueryKind::Exists => return,
                    SubqueryKind::Any(test) | SubqueryKind::Other(test) => self.read([&**test]),
                    SubqueryKind::Value | SubqueryKind::Array => {}
                }
                self.read(self.subject.tree[*query].outputs.iter().map(|output| &output.value));
            }
        }
    }
}
