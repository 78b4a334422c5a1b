//! The derived names that one poll has to evict, in bounded memory.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::{Key, Prefix, Shape, names};
use crate::changes::batch::{MOST_BYTES, MOST_NAMES};
use crate::names::Eviction;

pub(in crate::changes) struct Touched {
    prefix: Prefix,
    /// By the numbers of their triggers. Only tables that have shapes are here.
    tables: HashMap<i64, Rows>,
    /// The names of the tables whose changed rows are not known.
    widened: HashSet<String>,
    is_all: bool,
    /// Of all the tables together.
    names: usize,
    bytes: usize,
}

#[derive(Default)]
struct Rows {
    /// Each with the stem of its names.
    shapes: Vec<(Shape, String)>,
    names: HashSet<String>,
}

/// A row of the log.
struct Write {
    /// `None` for an insert or a delete.
    changed: Option<Vec<String>>,
    /// Each with its hashes, unless they were too many.
    keys: Vec<(Key, Option<Vec<i64>>)>,
}

impl Write {
    fn parse(json: &str) -> Option<Self> {
        let (changed, logged): (_, Vec<Vec<Value>>) = serde_json::from_str(json).ok()?;
        let mut keys = Vec::new();
        for entry in &logged {
            let [kind, column, images @ ..] = &entry[..] else { return None };
            let hashes = images
                .iter()
                .flat_map(|it| it.as_array().map_or(std::slice::from_ref(it), |it| it));
            let hashes = hashes.map(Value::as_i64).collect::<Option<Vec<_>>>();
            keys.extend(Key::parse(kind.as_str()?, column.as_str()?).map(|key| (key, hashes)));
        }
        Some(Self { changed, keys })
    }

    /// `None` if they are not known.
    fn names(&self, shapes: &[(Shape, String)]) -> Option<Vec<String>> {
        let mut names = Vec::new();
        for (shape, stem) in shapes {
            if self.changed.as_ref().is_some_and(|changed| !shape.reads_any(changed)) {
                continue;
            }
            let Some(key) = &shape.key else {
                names.push(stem.clone());
                continue;
            };
            // A shape whose key is not logged is from another trigger, and its readers went with that one.
            for (_, hashes) in self.keys.iter().filter(|(logged, _)| logged == key) {
                names.extend(hashes.as_ref()?.iter().map(|&hash| names::with_hash(stem, hash)));
            }
        }
        Some(names)
    }
}

impl Touched {
    pub(super) fn new(prefix: Prefix) -> Self {
        Self {
            prefix,
            tables: HashMap::new(),
            widened: HashSet::new(),
            is_all: false,
            names: 0,
            bytes: 0,
        }
    }

    /// Call it for all shapes before the first [`add`](Self::add). One that cannot be read is a later release's.
    pub(in crate::changes) fn add_shape(&mut self, rule: i64, json: &str) {
        if let Some(shape) = Shape::from_json(rule, json) {
            let stem = self.prefix.stem(&shape);
            self.tables.entry(rule).or_default().shapes.push((shape, stem));
        }
    }

    /// Those whose rows are of use.
    pub(in crate::changes) fn rule_ids(&self) -> impl Iterator<Item = i64> {
        self.tables.keys().copied()
    }

    /// Adds a row of the log. Without `write`, its trigger could not say what changed.
    pub(in crate::changes) fn add(&mut self, rule: i64, write: Option<&str>) {
        let Some(rows) = self.tables.get_mut(&rule) else { return };
        let Some(names) = write.and_then(Write::parse).and_then(|it| it.names(&rows.shapes)) else {
            return self.widen_rule(rule);
        };
        for name in names {
            let bytes = name.len();
            if rows.names.insert(name) {
                (self.names, self.bytes) = (self.names + 1, self.bytes + bytes);
            }
        }
        if self.names > MOST_NAMES || self.bytes > MOST_BYTES {
            let largest = self.tables.iter().max_by_key(|(_, rows)| rows.names.len());
            self.widen_rule(largest.map_or(rule, |(&rule, _)| rule));
        }
    }

    fn widen_rule(&mut self, rule: i64) {
        let Some(Rows { shapes, names }) = self.tables.remove(&rule) else { return };
        self.names -= names.len();
        self.bytes -= names.iter().map(String::len).sum::<usize>();
        shapes.iter().for_each(|(shape, _)| self.widen_table(&shape.table));
    }

    pub(super) fn widen_table(&mut self, table: &str) {
        self.widened.insert(self.prefix.table(table));
    }

    pub(in crate::changes) fn widen_all(&mut self) {
        (self.is_all, self.tables) = (true, HashMap::new());
    }

    pub(super) fn widen_all_databases(&mut self) {
        self.prefix = Prefix::of_any_database();
        self.widen_all();
    }

    pub(in crate::changes) fn is_all(&self) -> bool {
        self.is_all
    }

    pub(in crate::changes) fn widenings(&self) -> usize {
        if self.is_all { 1 } else { self.widened.len() }
    }

    /// Nothing has such a name as its tag, so evicting the key is enough.
    pub(in crate::changes) fn into_evictions(self) -> Vec<Eviction> {
        if self.is_all {
            return vec![self.prefix.eviction()];
        }
        let names =
            self.widened.into_iter().chain(self.tables.into_values().flat_map(|it| it.names));
        names.map(|name| Eviction::Key(name.into())).collect()
    }
}
