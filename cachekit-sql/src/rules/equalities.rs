//! Whether a comparison ties a key to some values.
//!
//! A trigger hashes a column in its own type and collation. That hash agrees with the type's own equality, and
//! with no other: to `text`, a `citext` has other equals, and to `timestamptz` a `date`.

use cachekit::changes::derived::{Key, KeyKind};

use super::lineage::{self, Filtered};
use super::{Fact, Match, Obstacle, Source, Subject, Values, values};
use crate::Oid;
use crate::catalog::{Catalog, Form};
use crate::tree::{EntryId, Expr, Typed};

/// `&&`, `@>` and `<@` on arrays, which compare items by their type's own equality.
const OVERLAPS: Oid = 2750;
const CONTAINS: Oid = 2751;
const IS_CONTAINED_BY: Oid = 2752;

/// Its hash takes no notice of a collation.
const NAME: Oid = 19;

/// One way to read a comparison, with the key on one of its sides.
struct Reading<'a> {
    key: &'a Expr,
    value: &'a Expr,
    test: Test,
    collation: Oid,
}

#[derive(Clone, Copy, PartialEq)]
enum Test {
    /// `key = value`, where the value is the operator's input with this index.
    Equals(Oid, usize),
    /// `key = ANY (value)`
    IsAmong(Oid),
    /// `value = ANY (key)`
    HasItem(Oid),
    /// `key && value`
    HasAnyItem,
    /// `key @> value`
    HasAllItems,
}

pub(super) fn facts(subject: Subject<'_>, comparison: &Expr, filtered: &[EntryId]) -> Vec<Fact> {
    readings(comparison).iter().filter_map(|reading| fact(subject, reading, filtered)).collect()
}

fn readings(comparison: &Expr) -> Vec<Reading<'_>> {
    let (left, right, collation, [of_left, of_right]) = match *comparison {
        Expr::Call { operator: Some(operator), collation, ref arguments, .. } => {
            let [left, right] = &arguments[..] else { return Vec::new() };
            let tests = match operator {
                OVERLAPS => [Some(Test::HasAnyItem); 2],
                CONTAINS => [Some(Test::HasAllItems), None],
                IS_CONTAINED_BY => [None, Some(Test::HasAllItems)],
                _ => [Some(Test::Equals(operator, 1)), Some(Test::Equals(operator, 0))],
            };
            (left, right, collation, tests)
        }
        Expr::AnyOf { operator, collation, ref value, ref list } => (
            &**value,
            &**list,
            collation,
            [Some(Test::IsAmong(operator)), Some(Test::HasItem(operator))],
        ),
        _ => return Vec::new(),
    };
    let sides = [(left, right, of_left), (right, left, of_right)];
    sides
        .into_iter()
        .filter_map(|(key, value, test)| Some(Reading { key, value, test: test?, collation }))
        .collect()
}

fn fact(subject: Subject<'_>, reading: &Reading<'_>, filtered: &[EntryId]) -> Option<Fact> {
    let (catalog, test) = (subject.catalog, reading.test);
    let key = lineage::filtered(subject, reading.key, filtered)?;
    // Every array has all the items of an empty one, so the key query must get this very list, and no wider.
    let needs_a_value = test == Test::HasAllItems;
    let values = match test {
        Test::HasAllItems => Values {
            source: Source::Known(values::known(subject, reading.value)?),
            are_items: true,
        },
        Test::IsAmong(_) | Test::HasAnyItem => lineage::values(subject, reading.value, true)?,
        Test::Equals(..) | Test::HasItem(_) => lineage::values(subject, reading.value, false)?,
    };

    let kind = match (test, key.lowered_in) {
        (Test::Equals(..) | Test::IsAmong(_), None) => KeyKind::Value,
        (Test::Equals(..) | Test::IsAmong(_), Some(_)) => KeyKind::Lower,
        (_, None) => KeyKind::Items,
        (_, Some(_)) => return None,
    };
    let attribute = catalog.attribute(key.table, key.column.index)?;
    let own = Own::of(catalog, attribute.typed, kind)?;
    let (ty, is_own_operator) = own.value_type(test)?;
    let named = Key { kind, column: attribute.name.clone() };
    let obstacle =
        if !(is_own_operator && own.is_kept(&key) && own.has_collation(reading.collation)) {
            Some(Obstacle::OtherEquality)
        } else {
            (!catalog.tables.get(&key.table)?.keys().contains(&named)).then_some(Obstacle::NoKey)
        };
    let found = Match { key: named, index: key.column.index, values, ty, needs_a_value, obstacle };
    Some(Fact { scan: key.column.entry, any_of: vec![found] })
}

/// The equality of a key: that of its column, or of the column's items.
struct Own<'a> {
    catalog: &'a Catalog,
    kind: KeyKind,
    family: Oid,
    input: Oid,
    collation: Oid,
}

impl<'a> Own<'a> {
    /// `None` for a type without a hash.
    fn of(catalog: &'a Catalog, Typed { ty, collation }: Typed, kind: KeyKind) -> Option<Self> {
        let equality =
            catalog.equality(if kind == KeyKind::Items { catalog.item(ty)? } else { ty })?;
        Some(Self { catalog, kind, family: equality.family, input: equality.input, collation })
    }

    /// The type in which the value is compared, and whether that is by this equality. `None` if it is by no
    /// equality at all.
    fn value_type(&self, test: Test) -> Option<(Oid, bool)> {
        let (operator, side) = match test {
            Test::Equals(operator, side) => (operator, side),
            Test::IsAmong(operator) => (operator, 1),
            Test::HasItem(operator) => (operator, 0),
            Test::HasAnyItem | Test::HasAllItems => return Some((self.input, true)),
        };
        let operator = self.catalog.operators.get(&operator).filter(|it| it.name == "=")?;
        // All enums share one operator, which takes two of a kind.
        let is_enum = matches!(self.catalog.types.get(&self.input)?.form, Form::Enum(_));
        let ty = if is_enum { self.input } else { operator.inputs[side] };
        let is_hashed_alike = self.catalog.equality(ty).is_some_and(|it| it.family == self.family)
            && (self.catalog.is_deterministic(self.collation) || ty != NAME);
        Some((ty, operator.families.contains(&self.family) && is_hashed_alike))
    }

    /// Whether the column has this equality all the way up, so that no GROUP BY between has used another.
    fn is_kept(&self, key: &Filtered) -> bool {
        let is_same = |&guise: &Typed| {
            let other = Self::of(self.catalog, guise, self.kind);
            other.is_some_and(|other| other.family == self.family)
                && self.has_collation(guise.collation)
        };
        // Each collation has its own idea of lower case.
        !key.is_converted
            && key.guises.iter().all(is_same)
            && key.lowered_in.is_none_or(|it| it == self.collation)
    }

    fn has_collation(&self, other: Oid) -> bool {
        other == self.collation
            || self.catalog.is_deterministic(other) && self.catalog.is_deterministic(self.collation)
    }
}
