use std::collections::{HashMap, HashSet};

use smol_str::SmolStr;

use super::{Covers, Eviction, Pattern};

type Matcher = Box<dyn Fn(&str) -> bool + Send + Sync>;

/// Evictions, arranged to tell which entries they cover.
#[derive(Default)]
pub(crate) struct EvictionSet {
    keys: HashSet<SmolStr>,
    tags: HashSet<SmolStr>,
    patterns: HashMap<Pattern, Matcher>,
    /// Keys whose own entries are not covered, but all that was built from them is.
    dependencies: HashSet<SmolStr>,
}

impl EvictionSet {
    pub(crate) fn insert(&mut self, eviction: &Eviction) {
        match eviction {
            Eviction::Key(key) => drop(self.keys.insert(key.clone())),
            Eviction::Tag(tag) => drop(self.tags.insert(tag.clone())),
            Eviction::Matching(pattern) => {
                self.patterns.insert(pattern.clone(), Box::new(pattern.matcher()));
            }
        }
    }

    pub(crate) fn insert_dependents(&mut self, eviction: &Eviction) {
        match eviction {
            Eviction::Key(key) => drop(self.dependencies.insert(key.clone())),
            wider => self.insert(wider),
        }
    }

    pub(crate) fn remove(&mut self, eviction: &Eviction) {
        match eviction {
            Eviction::Key(key) => {
                self.keys.remove(key);
                self.dependencies.remove(key);
            }
            Eviction::Tag(tag) => drop(self.tags.remove(tag)),
            Eviction::Matching(pattern) => drop(self.patterns.remove(pattern)),
        }
    }

    pub(crate) fn covers_key(&self, key: &str) -> bool {
        self.keys.contains(key) || self.patterns.values().any(|matches| matches(key))
    }

    pub(crate) fn covers_tag(&self, tag: &str) -> bool {
        let mut patterns = self.patterns.iter();
        self.tags.contains(tag)
            || patterns
                .any(|(pattern, matches)| pattern.covers == Covers::KeysAndTags && matches(tag))
    }

    pub(crate) fn covers_dependency(&self, name: &str) -> bool {
        self.covers_key(name) || self.covers_tag(name) || self.dependencies.contains(name)
    }

    pub(crate) fn patterns(&self) -> usize {
        self.patterns.len()
    }
}
