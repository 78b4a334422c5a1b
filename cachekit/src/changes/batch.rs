//! What one poll has to evict, in bounded memory.

use std::collections::HashSet;

use super::derived::Touched;
use super::rule::Rule;
use super::template::{Template, evictions_of};
use crate::key;
use crate::names::Eviction;

/// Past either limit, a rule's names are *widened*: all that it could name is evicted instead.
pub(super) const MOST_NAMES: usize = 50_000;
pub(super) const MOST_BYTES: usize = 8 << 20;

pub(super) struct Batch<'a> {
    rules: Vec<(&'a Rule, Changed)>,
    /// If the feed follows the tables that log their keys.
    pub(super) derived: Option<Touched>,
}

enum Changed {
    Names { names: HashSet<String>, bytes: usize },
    All,
}

impl<'a> Batch<'a> {
    pub(super) fn new(rules: &'a [Rule], derived: Option<Touched>) -> Self {
        let nothing = || Changed::Names { names: HashSet::new(), bytes: 0 };
        Self { rules: rules.iter().map(|rule| (rule, nothing())).collect(), derived }
    }

    /// Those whose rows are still of use.
    pub(super) fn rule_ids(&self) -> impl Iterator<Item = i64> {
        self.open_rules().map(|rule| rule.id).chain(self.derived.iter().flat_map(Touched::rule_ids))
    }

    fn open_rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(|(_, changed)| !matches!(changed, Changed::All)).map(|it| it.0)
    }

    pub(super) fn widenings(&self) -> usize {
        self.rules.len() - self.open_rules().count()
            + self.derived.as_ref().map_or(0, Touched::widenings)
    }

    pub(super) fn is_all(&self) -> bool {
        self.open_rules().next().is_none() && self.derived.as_ref().is_none_or(Touched::is_all)
    }

    pub(super) fn widen(&mut self, index: usize) {
        self.rules[index].1 = Changed::All;
    }

    pub(super) fn widen_all(&mut self) {
        (0..self.rules.len()).for_each(|index| self.widen(index));
        self.derived.iter_mut().for_each(Touched::widen_all);
    }

    /// Adds a row of the log. Without `rows`, its trigger could not say what changed.
    pub(super) fn add(&mut self, id: i64, rows: Option<&str>) {
        let Some((rule, changed)) = self.rules.iter_mut().find(|(rule, _)| rule.id == id) else {
            return self.derived.iter_mut().for_each(|derived| derived.add(id, rows));
        };
        let Changed::Names { names, bytes } = changed else { return };
        let add_name = |name: String| {
            // Nothing is stored under a longer name, or depends on one.
            let length = name.len();
            if length <= key::MAX_BYTES && names.insert(name) {
                *bytes += length;
            }
        };
        let is_told = rows.and_then(|rows| rule.for_each_name(rows, add_name)).is_some();
        if !is_told || names.len() > MOST_NAMES || *bytes > MOST_BYTES {
            *changed = Changed::All;
        }
    }

    pub(super) fn into_evictions(self) -> Vec<Eviction> {
        let (mut evictions, mut all_names) = (HashSet::new(), HashSet::new());
        for (rule, changed) in self.rules {
            match changed {
                Changed::Names { names, .. } => all_names.extend(names),
                Changed::All => {
                    evictions.extend(rule.templates.iter().flat_map(Template::evictions_of_all))
                }
            }
        }
        if evictions.contains(&Eviction::all()) {
            return vec![Eviction::all()];
        }
        // The names first, since a prefix can take long.
        let derived = self.derived.into_iter().flat_map(Touched::into_evictions);
        all_names
            .iter()
            .flat_map(|name| evictions_of(name))
            .chain(derived)
            .chain(evictions)
            .collect()
    }
}
