//! Which scans a condition holds for.
//!
//! A fact comes only from a place where a row is dropped unless the condition is true, and only from
//! comparisons that NULL cannot meet. Leaving out rows that fail such a comparison may make an outer join
//! below fill in NULLs, but those rows then fail it too.

use std::collections::BTreeSet;

use super::{Fact, Source, Subject, equalities};
use crate::tree::{EntryId, Expr, From, JoinKind, Query, QueryId, Step, SubqueryKind};

/// Past this many alternatives, an OR anchors nothing.
const MOST_MATCHES: usize = 64;

/// From one query's WHERE and ONs. The parameters that are `given` are not NULL.
pub(super) fn facts(subject: Subject<'_>, query: QueryId, given: &BTreeSet<usize>) -> Vec<Fact> {
    let conditions = conditions(&subject.tree[query]).into_iter();
    conditions
        .flat_map(|(condition, filtered)| {
            Place { subject, filtered: &filtered, given }.facts(condition)
        })
        .collect()
}

/// Each with the entries whose rows it drops.
fn conditions(query: &Query) -> Vec<(&Expr, Vec<EntryId>)> {
    let mut conditions =
        Vec::from_iter(query.filter.iter().map(|filter| (filter, From::entries(&query.from))));
    let mut items = Vec::from_iter(&query.from);
    while let Some(item) = items.pop() {
        let From::Join { kind, sides, on } = item else { continue };
        conditions
            .extend(on.iter().map(|on| (on, From::entries(sides_filtered_by_on(*kind, sides)))));
        items.extend(sides.iter());
    }
    conditions
}

/// An outer join keeps the rows of its preserved side, whatever ON says.
fn sides_filtered_by_on(kind: JoinKind, sides: &[From; 2]) -> &[From] {
    match kind {
        JoinKind::Inner => sides,
        JoinKind::Left => &sides[1..],
        JoinKind::Right => &sides[..1],
        JoinKind::Full => &[],
    }
}

#[derive(Clone, Copy)]
struct Place<'a> {
    subject: Subject<'a>,
    filtered: &'a [EntryId],
    given: &'a BTreeSet<usize>,
}

impl Place<'_> {
    /// What holds wherever `condition` is true.
    fn facts(self, condition: &Expr) -> Vec<Fact> {
        match condition {
            Expr::And(parts) => parts.iter().flat_map(|part| self.facts(part)).collect(),
            Expr::Or(arms) => self.in_every_arm(arms),
            Expr::Subquery(SubqueryKind::Exists, query) => {
                self.through_exists(&self.subject.tree[*query])
            }
            Expr::Subquery(SubqueryKind::Any(test), _) => self.facts(test),
            comparison => equalities::facts(self.subject, comparison, self.filtered),
        }
    }

    /// An OR anchors a scan only if each arm does that can be true.
    fn in_every_arm(self, arms: &[Expr]) -> Vec<Fact> {
        let can_be_true =
            |arm: &&Expr| tested_for_null(arm).is_none_or(|number| !self.given.contains(&number));
        let mut arms = Vec::from_iter(arms.iter().filter(can_be_true).map(|arm| self.facts(arm)));
        if arms.len() == 1 {
            return arms.remove(0);
        }
        let scans = BTreeSet::from_iter(arms.iter().flatten().map(|fact| fact.scan));
        let of_scan = |scan| {
            let chosen: Vec<_> = arms.iter().map(|arm| surest(arm, scan)).collect::<Option<_>>()?;
            let any_of = Vec::from_iter(chosen.into_iter().flat_map(|fact| &fact.any_of).cloned());
            (any_of.len() <= MOST_MATCHES).then_some(Fact { scan, any_of })
        };
        scans.into_iter().filter_map(of_scan).collect()
    }

    /// If the subquery has a row, its WHERE was true for one. With an aggregate it has a row anyway.
    fn through_exists(self, query: &Query) -> Vec<Fact> {
        let filter =
            query.filter.as_ref().filter(|_| !query.has_any(&[Step::Group, Step::GroupingSets]));
        filter.map(|filter| self.facts(filter)).unwrap_or_default()
    }
}

/// The fact about `scan` that is likeliest to become its anchor.
fn surest(facts: &[Fact], scan: EntryId) -> Option<&Fact> {
    facts.iter().filter(|fact| fact.scan == scan).min_by_key(|fact| {
        let doubts = fact
            .any_of
            .iter()
            .map(|it| (it.obstacle.is_some(), !matches!(it.values.source, Source::Known(_))));
        doubts.max()
    })
}

/// The number of the parameter in `$1 IS NULL`.
fn tested_for_null(condition: &Expr) -> Option<usize> {
    let Expr::IsNull(tested) = condition else { return None };
    let mut tested = &**tested;
    while let Expr::Relabel(inner, _) | Expr::Convert(inner, _) = tested {
        tested = inner;
    }
    if let Expr::Parameter { number, .. } = *tested { Some(number) } else { None }
}
