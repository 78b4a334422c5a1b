//! Which anchor each scan gets, and which columns depend only on the rows returned.

use std::collections::{BTreeMap, BTreeSet};

use cachekit::changes::derived::{Key, KeyKind};

use super::reads::{self, Reads, Round, Scan};
use super::{Dependency, Fact, Match, Rows, Source, Subject, Values};
use crate::Oid;
use crate::tree::{Column, EntryId, EntryKind, Expr, Step, Tree};

pub(super) fn choose(subject: Subject<'_>, reads: &Reads, mut facts: Vec<Fact>) -> Vec<Dependency> {
    facts.retain(|fact| reads.scans.contains_key(&fact.scan));
    let returned = Returned::of(subject);
    let shown =
        Vec::from_iter(facts.iter().filter(|fact| reads.scans[&fact.scan].round == Round::Shown));
    let by_returned_rows =
        Vec::from_iter(shown.into_iter().filter_map(|fact| returned.restate(fact)));
    facts.splice(..0, by_returned_rows);

    let mut chain = Chain { subject, reads, anchors: BTreeMap::new() };
    let mut order = Vec::new();
    // One at a time, so that no anchor rests on itself.
    while let Some(fact) =
        facts.iter().filter(|fact| chain.can_take(fact)).min_by_key(|fact| chain.breadth(fact))
    {
        chain.anchors.insert(fact.scan, fact);
        order.push(fact);
    }

    let unanchored = reads.scans.keys().filter(|&&scan| chain.anchor(scan).is_none());
    let unanchored = unanchored.map(|&scan| (scan, Rows::All(chain.near_miss(scan, &facts))));
    let anchored = order.iter().map(|fact| (fact.scan, Rows::Anchored(fact.any_of.clone())));
    let mut dependencies = Vec::new();
    for (id, rows) in anchored.chain(unanchored) {
        let scan = &reads.scans[&id];
        let dependency = |columns, rows| Dependency { scan: id, table: scan.table, columns, rows };
        let is_one_row =
            chain.anchor(id).is_some_and(|fact| chain.breadth(fact) == Breadth::OneRow);
        match returned.identity(id, scan, &facts).filter(|_| !is_one_row) {
            Some(identity) => {
                dependencies.push(dependency(columns(scan, &[Round::Deciding]), rows));
                dependencies.push(dependency(
                    columns(scan, &[Round::Shown]),
                    Rows::Anchored(vec![identity]),
                ));
            }
            None => {
                dependencies.push(dependency(columns(scan, &[Round::Deciding, Round::Shown]), rows))
            }
        }
    }
    dependencies
}

fn columns(scan: &Scan, rounds: &[Round]) -> BTreeSet<usize> {
    scan.columns
        .iter()
        .filter(|(_, round)| rounds.contains(round))
        .map(|(&index, _)| index)
        .collect()
}

/// The anchors so far.
struct Chain<'a> {
    subject: Subject<'a>,
    reads: &'a Reads,
    anchors: BTreeMap<EntryId, &'a Fact>,
}

/// How many rows an anchor is likely to take in, the fewest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Breadth {
    OneRow,
    OneRowForEachValue,
    OfAParameter,
    OfOtherRows,
    /// Such as `status = 'published'`.
    OfAConstant,
}

impl Chain<'_> {
    fn anchor(&self, scan: EntryId) -> Option<&Fact> {
        self.anchors.get(&scan).copied()
    }

    fn can_take(&self, fact: &Fact) -> bool {
        fact.any_of.iter().all(|it| it.obstacle.is_none())
            && self.anchor(fact.scan).is_none()
            && self.has_values(fact)
    }

    /// The key query can look up a column in an anchored scan, if the role may read the table itself.
    fn has_values(&self, fact: &Fact) -> bool {
        fact.any_of.iter().all(|it| {
            let Source::Column(Column { entry, index }) = it.values.source else { return true };
            self.anchor(entry).is_some_and(|anchor| {
                let (table, catalog) = (self.reads.scans[&entry].table, self.subject.catalog);
                let mut used = anchor.any_of.iter().map(|it| it.index).chain([index]);
                used.all(|index| catalog.attribute(table, index).is_some_and(|it| it.is_readable))
            })
        })
    }

    fn breadth(&self, fact: &Fact) -> Breadth {
        let table = self.reads.scans[&fact.scan].table;
        let of_match = |it: &Match| match (is_unique(self.subject, table, it), &it.values.source) {
            (true, Source::Known(_)) => Breadth::OneRow,
            (true, _) => Breadth::OneRowForEachValue,
            (false, Source::Known(known)) if known.is_constant => Breadth::OfAConstant,
            (false, Source::Known(_)) => Breadth::OfAParameter,
            (false, _) => Breadth::OfOtherRows,
        };
        fact.any_of.iter().map(of_match).max().unwrap_or(Breadth::OneRow)
    }

    fn near_miss(&self, scan: EntryId, facts: &[Fact]) -> Option<Match> {
        let ready = facts.iter().filter(|fact| fact.scan == scan && self.has_values(fact));
        ready
            .min_by_key(|fact| self.breadth(fact))?
            .any_of
            .iter()
            .find(|it| it.obstacle.is_some())
            .cloned()
    }
}

/// Nothing but precision rests on this. An index on `lower` is mostly unique.
fn is_unique(subject: Subject<'_>, table: Oid, it: &Match) -> bool {
    let is_column_unique =
        subject.catalog.attribute(table, it.index).is_some_and(|column| column.is_unique);
    it.key.kind == KeyKind::Lower || it.key.kind == KeyKind::Value && is_column_unique
}

/// The outputs that show a column of a table in the statement's own FROM.
///
/// What is only shown matters only in the rows that were returned, and these outputs say which those are.
struct Returned<'a> {
    subject: Subject<'a>,
    /// Each with the index and the type of its output.
    outputs: BTreeMap<(EntryId, usize), (usize, Oid)>,
}

impl<'a> Returned<'a> {
    fn of(subject: Subject<'a>) -> Self {
        let (tree, mut outputs) = (subject.tree, BTreeMap::new());
        let top = &tree[Tree::TOP];
        for (at, output) in top.outputs.iter().enumerate().filter(|(_, output)| !output.is_hidden) {
            let Expr::Column(column, typed) = *tree.unaliased(&output.value) else { continue };
            if reads::returns_rows_as_joined(top)
                && matches!(tree[column.entry].kind, EntryKind::Table(_))
            {
                outputs.insert((column.entry, column.index), (at, subject.catalog.base(typed.ty)));
            }
        }
        Self { subject, outputs }
    }

    fn values(&self, column: Column) -> Option<Values> {
        let &(output, ty) = self.outputs.get(&(column.entry, column.index))?;
        Some(Values { source: Source::Returned { output, ty, shows: column }, are_items: false })
    }

    /// The same fact, for a scan that matters only in the rows returned.
    fn restate(&self, fact: &Fact) -> Option<Fact> {
        let restate = |it: &Match| match it.values {
            Values { source: Source::Column(column), are_items: false } => {
                Some(Match { values: self.values(column)?, ..it.clone() })
            }
            _ => None,
        };
        Some(Fact {
            scan: fact.scan,
            any_of: fact.any_of.iter().map(restate).collect::<Option<_>>()?,
        })
    }

    /// What tells the returned rows of a scan in the statement's own FROM, if that is worth a name for each.
    fn identity(&self, id: EntryId, scan: &Scan, facts: &[Fact]) -> Option<Match> {
        let Subject { tree, catalog, .. } = self.subject;
        let is_worth_it = tree[Tree::TOP].has_any(&[Step::Limit])
            && scan.columns.values().any(|&it| it == Round::Shown);
        if tree[id].query != Tree::TOP || !is_worth_it {
            return None;
        }
        let keys = catalog.tables.get(&scan.table)?.keys();
        let by_own_column = scan.columns.keys().filter_map(|&index| {
            let attribute = catalog.attribute(scan.table, index)?;
            let key = Some(Key { kind: KeyKind::Value, column: attribute.name.clone() })
                .filter(|key| keys.contains(key))?;
            let (values, ty) = (
                self.values(Column { entry: id, index })?,
                catalog.equality(attribute.typed.ty)?.input,
            );
            Some(Match { key, index, values, ty, needs_a_value: false, obstacle: None })
        });
        let own_facts = facts.iter().filter(|fact| fact.scan == id && fact.any_of.len() == 1);
        let by_joined_column = own_facts.filter_map(|fact| self.restate(fact)?.any_of.pop());
        by_own_column
            .chain(by_joined_column)
            .find(|it| it.obstacle.is_none() && is_unique(self.subject, scan.table, it))
    }
}
