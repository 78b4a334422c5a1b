//! What one poll has to evict, in bounded memory.

use std::collections::HashSet;

use super::rule::Rule;
use super::template::{Template, evictions_of};
use crate::key;
use crate::names::Eviction;

/// Past either limit, a rule's names are *widened*: all that it could name is evicted instead.
const MOST_NAMES: usize = 50_000;
const MOST_BYTES: usize = 8 << 20;

pub(super) struct Batch<'a>(Vec<(&'a Rule, Changed)>);

enum Changed {
    Names { names: HashSet<String>, bytes: usize },
    All,
}

impl<'a> Batch<'a> {
    pub(super) fn new(rules: &'a [Rule]) -> Self {
        let nothing = || Changed::Names { names: HashSet::new(), bytes: 0 };
        Self(rules.iter().map(|rule| (rule, nothing())).collect())
    }

    /// Those whose rows are still of use.
    pub(super) fn rule_ids(&self) -> impl Iterator<Item = i64> {
        let open = self.0.iter().filter(|(_, changed)| !matches!(changed, Changed::All));
        open.map(|(rule, _)| rule.id)
    }

    pub(super) fn widened_rules(&self) -> usize {
        self.0.len() - self.rule_ids().count()
    }

    pub(super) fn is_all(&self) -> bool {
        self.rule_ids().next().is_none()
    }

    pub(super) fn widen(&mut self, index: usize) {
        self.0[index].1 = Changed::All;
    }

    pub(super) fn widen_all(&mut self) {
        (0..self.0.len()).for_each(|index| self.widen(index));
    }

    /// Adds a row of the log. Without `rows`, its trigger could not say what changed.
    pub(super) fn add(&mut self, id: i64, rows: Option<&str>) {
        let Some((rule, changed)) = self.0.iter_mut().find(|(rule, _)| rule.id == id) else {
            return;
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
        for (rule, changed) in self.0 {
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
        all_names.iter().flat_map(|name| evictions_of(name)).chain(evictions).collect()
    }
}
