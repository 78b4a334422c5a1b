//! Evictions that the store has not acknowledged. Until it does, this node serves nothing they cover.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use smol_str::SmolStr;

use crate::eviction::Eviction;
use crate::sync::lock_registry;

/// Past either limit the backlog becomes one clear. Every read tries every pattern.
const MAX_EVICTIONS: usize = 10_000;
const MAX_PATTERNS: usize = 64;

type Matcher = Arc<dyn Fn(&str) -> bool + Send + Sync>;

/// Each eviction has the numbers of its first and its latest request, and is retried at both: it
/// may be the inner entry of one that came later, and the outer of one that came earlier.
#[derive(Clone, Default)]
pub(crate) struct Pending {
    numbers: HashMap<Eviction, [u64; 2]>,
    patterns: HashMap<Eviction, Matcher>,
    latest: u64,
}

impl Pending {
    pub(crate) fn covers<'a>(
        &self,
        key: &str,
        mut tags: impl Iterator<Item = &'a SmolStr>,
    ) -> bool {
        self.numbers.contains_key(&Eviction::Key(key.into()))
            || tags.any(|tag| self.numbers.contains_key(&Eviction::Tag(tag.clone())))
            || self.patterns.values().any(|matches| matches(key))
    }

    pub(crate) fn insert(&mut self, eviction: Eviction) {
        if let Eviction::Matching(pattern) = &eviction {
            self.patterns.insert(eviction.clone(), Arc::new(pattern.matcher()));
        }
        self.latest += 1;
        self.numbers.entry(eviction).or_insert([self.latest; 2])[1] = self.latest;
    }
}

#[derive(Default)]
pub(crate) struct Backlog {
    pending: Mutex<Arc<Pending>>,
    /// Lets reads skip the lock while nothing is pending.
    len: AtomicUsize,
}

impl Backlog {
    pub(crate) fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    pub(super) fn snapshot(&self) -> Option<Arc<Pending>> {
        (self.len() > 0).then(|| lock_registry(&self.pending).clone())
    }

    pub(super) fn push(&self, evictions: &[Eviction]) {
        self.change(|pending| {
            for eviction in evictions {
                pending.insert(eviction.clone());
                if pending.numbers.len() > MAX_EVICTIONS || pending.patterns.len() > MAX_PATTERNS {
                    *pending = Pending { latest: pending.latest, ..Pending::default() };
                    pending.insert(Eviction::all());
                }
            }
        });
    }

    /// The evictions, oldest first.
    pub(crate) fn in_order(&self) -> Vec<(Eviction, u64)> {
        let numbers = lock_registry(&self.pending).numbers.clone().into_iter();
        let mut evictions: Vec<_> = numbers
            .flat_map(|(eviction, numbers)| numbers.map(|number| (eviction.clone(), number)))
            .collect();
        evictions.sort_unstable_by_key(|&(_, number)| number);
        evictions.dedup();
        evictions
    }

    /// Forgets evictions that have landed, unless they were requested again meanwhile.
    pub(super) fn remove(&self, landed: &[(Eviction, u64)]) {
        self.change(|pending| {
            for (eviction, number) in landed {
                if pending.numbers.get(eviction).is_some_and(|[_, latest]| latest == number) {
                    pending.numbers.remove(eviction);
                    pending.patterns.remove(eviction);
                }
            }
        });
    }

    fn change(&self, change: impl FnOnce(&mut Pending)) {
        let mut pending = lock_registry(&self.pending);
        change(Arc::make_mut(&mut pending));
        self.len.store(pending.numbers.len(), SeqCst);
    }
}
