//! What the outermost frame knows of all the loads inside it.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use smol_str::SmolStr;

use super::{Handover, ServiceId};

/// A kept value's share of the tables, and its handover.
const OVERHEAD: usize = 512;

type Key = (ServiceId, SmolStr);

#[derive(Default)]
pub(crate) struct Nest {
    /// Values that could not be stored.
    pub(crate) kept: HashMap<Key, Arc<Handover>>,
    /// Their keys and sizes, the oldest first.
    sizes: VecDeque<(Key, usize)>,
    bytes: usize,
    pub(crate) unstored: u32,
    pub(crate) listed_names: usize,
    pub(crate) reloaded: HashSet<Reload>,
    pub(crate) repeats: u32,
}

/// An entry that was verified, or reloaded by the `refresh` of that number.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Reload {
    pub(crate) refresh: Option<u64>,
    /// The address of its tier, or for the store that of its service.
    pub(crate) home: usize,
    pub(crate) key: SmolStr,
}

impl Nest {
    /// Keeps a value of so many `bytes` until the outermost call ends. Gives the values that it
    /// replaces, or that had to make room.
    pub(crate) fn keep(
        &mut self,
        key: Key,
        value: Handover,
        bytes: usize,
        room: usize,
    ) -> Vec<Arc<Handover>> {
        let bytes = bytes + key.1.len() + OVERHEAD;
        let mut gone = Vec::from_iter(self.kept.insert(key.clone(), Arc::new(value)));
        self.sizes.push_back((key, bytes));
        self.bytes += bytes;
        while self.bytes > room {
            let Some((key, bytes)) = self.sizes.pop_front() else { break };
            self.bytes -= bytes;
            gone.extend(self.kept.remove(&key));
        }
        gone
    }
}
