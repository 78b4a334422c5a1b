//! A statement's dependencies in words.

use std::collections::BTreeSet;
use std::fmt;

use cachekit::changes::derived::KeyKind;

use crate::analysis::Analysis;
use crate::quoting::joined;
use crate::refusal::Refusal;
use crate::rules::{self, Match, Obstacle, Rows, Source};
use crate::tree::{Column, EntryKind};

/// So many parameters are tried as NULL.
const MOST_PARAMETERS: usize = 32;

/// What can change a statement's answer, or why that is not stored.
///
/// It displays a line for each dependency, such as `users(name) where id = articles.author_id`, or the reason
/// and the remedy.
#[derive(Clone, Debug)]
pub struct Explanation(pub(crate) Verdict);

/// The content of an [`Explanation`].
#[derive(Clone, Debug)]
pub enum Verdict {
    /// Its answers are stored.
    Stored {
        /// While no parameter is NULL.
        dependencies: Vec<Dependency>,
        /// The numbers of the parameters that, when NULL, make it depend on other rows.
        optional: Vec<usize>,
    },
    /// They are not.
    Refused(Refusal),
}

/// Some columns of a table, in some or all of its rows.
#[derive(Clone, Debug, PartialEq)]
pub struct Dependency {
    /// With its schema only if that is not on the search path.
    pub table: String,
    /// Without those that only the condition names.
    pub columns: Vec<String>,
    /// `None` is all rows.
    pub condition: Option<String>,
    /// What would narrow all rows down.
    pub hint: Option<String>,
}

/// For the command.
pub fn verdict(explanation: &Explanation) -> &Verdict {
    &explanation.0
}

impl Explanation {
    pub(crate) fn of(analysis: &Analysis) -> Self {
        if let Err(refusal) = analysis.check() {
            return Self(Verdict::Refused(refusal));
        }
        let all =
            BTreeSet::from_iter(analysis.mentions.parameters.iter().map(|&(number, _)| number));
        let words = Words(analysis);
        let dependencies = words.dependencies(&all);
        let is_optional = |&number: &usize| {
            words.dependencies(&(&all - &BTreeSet::from([number]))) != dependencies
        };
        let optional = all.iter().copied().take(MOST_PARAMETERS).filter(is_optional).collect();
        Self(Verdict::Stored { dependencies, optional })
    }

    /// Whether what is built from the statement's answer can be cached.
    pub fn is_stored(&self) -> bool {
        matches!(self.0, Verdict::Stored { .. })
    }

    /// The tables on all of whose rows it depends, each once and in alphabetical order.
    pub fn whole_tables(&self) -> Vec<String> {
        let Verdict::Stored { dependencies, .. } = &self.0 else { return Vec::new() };
        let whole = dependencies.iter().filter(|it| it.condition.is_none());
        BTreeSet::from_iter(whole.map(|it| it.table.clone())).into_iter().collect()
    }

    /// What it displays. A name or a literal may have a line break of its own.
    #[doc(hidden)]
    pub fn lines(&self) -> Vec<String> {
        let (dependencies, optional) = match &self.0 {
            Verdict::Stored { dependencies, optional } => (dependencies, optional),
            Verdict::Refused(refusal) => {
                return vec![
                    format!("not stored: {}", refusal.reason()),
                    format!("remedy: {}", refusal.remedy()),
                ];
            }
        };
        let mut lines = Vec::new();
        for dependency in dependencies {
            lines.push(dependency.to_string());
            lines.extend(dependency.hint.iter().map(|hint| format!("  hint: {hint}")));
        }
        if dependencies.is_empty() {
            lines.push("no table".to_owned());
        }
        if !optional.is_empty() {
            let optional = joined(optional.iter().map(|number| format!("${number}")), " or ");
            lines.push(format!("and more rows in a call where {optional} is NULL"));
        }
        lines
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.lines().join("\n"))
    }
}

impl fmt::Display for Dependency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.table)?;
        if !self.columns.is_empty() {
            write!(f, "({})", self.columns.join(", "))?;
        }
        match &self.condition {
            Some(condition) => write!(f, " where {condition}"),
            None => f.write_str(" in all rows"),
        }
    }
}

#[derive(Clone, Copy)]
struct Words<'a>(&'a Analysis);

impl Words<'_> {
    fn dependencies(self, given: &BTreeSet<usize>) -> Vec<Dependency> {
        let mut all = Vec::new();
        for dependency in self.0.dependencies(given).iter().filter_map(|it| self.dependency(it)) {
            if !all.contains(&dependency) {
                all.push(dependency);
            }
        }
        all
    }

    fn dependency(self, dependency: &rules::Dependency) -> Option<Dependency> {
        let table = self.0.catalog.relations.get(&dependency.table)?;
        let (matches, hint) = match &dependency.rows {
            Rows::Anchored(matches) => (&matches[..], None),
            Rows::All(near_miss) => {
                (&[][..], near_miss.as_ref().and_then(|it| self.hint(dependency, it)))
            }
        };
        let columns =
            dependency.columns.iter().filter(|&&index| matches.iter().all(|it| it.index != index));
        Some(Dependency {
            table: table.words.clone(),
            columns: columns
                .filter_map(|index| Some(table.columns.get(index)?.name.clone()))
                .collect(),
            condition: (!matches.is_empty())
                .then(|| joined(matches.iter().map(|it| self.condition(it)), " or ")),
            hint,
        })
    }

    fn condition(self, it: &Match) -> String {
        let values = match &it.values.source {
            Source::Known(known) => known.words.clone(),
            Source::Column(column) => self.column(*column).unwrap_or_default(),
            Source::Returned { shows, .. } => {
                format!("the returned {}", self.column(*shows).unwrap_or_default())
            }
        };
        match (it.key.kind, it.values.are_items) {
            (KeyKind::Items, false) => format!("{} has {values}", it.key.column),
            (KeyKind::Items, true) => format!("{} has any of {values}", it.key.column),
            (_, false) => format!("{} = {values}", it.key),
            (_, true) => format!("{} in {values}", it.key),
        }
    }

    fn column(self, Column { entry, index }: Column) -> Option<String> {
        let EntryKind::Table(table) = self.0.tree[entry].kind else { return None };
        let table = self.0.catalog.relations.get(&table)?;
        Some(format!("{}.{}", table.words, table.columns.get(&index)?.name))
    }

    fn hint(self, dependency: &rules::Dependency, it: &Match) -> Option<String> {
        let (catalog, key) = (&self.0.catalog, &it.key);
        let table = &catalog.relations.get(&dependency.table)?.words;
        Some(match it.obstacle? {
            Obstacle::OtherEquality => {
                let ty = catalog.attribute(dependency.table, it.index)?.typed.ty;
                let list = if it.values.are_items { "[]" } else { "" };
                let ty = &catalog.types.get(&catalog.base(catalog.item(ty).unwrap_or(ty)))?.name;
                format!(
                    "{} is compared in another type or collation; it goes by row if the other side is {ty}{list}",
                    key.column
                )
            }
            Obstacle::NoKey
                if catalog
                    .tables
                    .get(&dependency.table)?
                    .as_if_installed()
                    .keys()
                    .contains(key) =>
            {
                format!("the trigger does not know of the key {key} yet; run `install`")
            }
            Obstacle::NoKey if key.kind == KeyKind::Items => return None,
            Obstacle::NoKey => format!("an index on {table} ({key}) would narrow this down"),
        })
    }
}
