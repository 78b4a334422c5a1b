//! Tag versions. An entry records the version of each of its tags, and invalidating a tag deletes
//! the version, so a version that the store loses costs a miss and never a stale hit.

use std::collections::{HashMap, HashSet};

use smol_str::SmolStr;

use super::Session;
use crate::clock::{self, Millis};
use crate::record::{self, Counter, Record, Tag, TagVersion};
use crate::store::{Condition, Write};
use crate::{Error, random};

const ATTEMPTS: usize = 4;

/// A version is kept half as long again as needed, up to this, so that few fills extend it.
const MOST_SLACK: Millis = 3_600_000;

/// The life of a version whose entries never expire, counted from its last fill. Without an end,
/// the versions of entries evicted by key would pile up.
const LONGEST_IDLE: Millis = 30 * 86_400_000;

/// The versions that a load or a put read before its body ran.
#[derive(Clone, Default)]
pub(crate) struct HeldTags(HashMap<Tag, Counter>);

impl HeldTags {
    pub(crate) fn versions(&self, names: &[SmolStr]) -> Vec<TagVersion> {
        let tags = names.iter().cloned().map(Tag::Named).chain([Tag::Everything]);
        tags.filter_map(|tag| Some(TagVersion { version: self.0.get(&tag)?.value, tag })).collect()
    }

    pub(crate) fn has_all(&self, names: &[SmolStr]) -> bool {
        names.iter().all(|name| self.0.contains_key(&Tag::Named(name.clone())))
    }

    pub(crate) fn add(&mut self, other: Self) {
        for (tag, counter) in other.0 {
            self.0.entry(tag).or_insert(counter);
        }
    }
}

impl Session<'_> {
    pub(super) fn with_implied<'n>(self, names: impl IntoIterator<Item = &'n SmolStr>) -> Vec<Tag> {
        let mut names = names.into_iter().peekable();
        let mut tags = Vec::new();
        if names.peek().is_some() {
            tags.extend(names.collect::<HashSet<_>>().into_iter().cloned().map(Tag::Named));
        }
        tags.extend((!self.shared.remote.store.can_list()).then_some(Tag::Everything));
        tags
    }

    /// Reads the versions of these tags, making sure that each exists and lasts `until` then.
    pub(crate) async fn hold_tags(
        self,
        names: &[SmolStr],
        until: Millis,
    ) -> Result<HeldTags, Error> {
        self.hold(self.with_implied(names), self.bounded(until)).await
    }

    /// Makes held versions last `until` then. One that has changed stays changed.
    pub(crate) async fn extend_tags(self, held: &HeldTags, until: Millis) -> Result<(), Error> {
        let until = self.bounded(until);
        let short = held.0.iter().filter(|(_, counter)| counter.expires < until);
        self.hold(short.map(|(tag, _)| tag.clone()).collect(), until).await.map(drop)
    }

    fn bounded(self, until: Millis) -> Millis {
        if until == clock::NEVER { self.wall().saturating_add(LONGEST_IDLE) } else { until }
    }

    async fn hold(self, mut open: Vec<Tag>, until: Millis) -> Result<HeldTags, Error> {
        let mut held = HashMap::new();
        for _ in 0..ATTEMPTS {
            if open.is_empty() {
                break;
            }
            let keys: Vec<_> = open.iter().map(|tag| self.keyspace().tag(tag)).collect();
            let records = self.read(&keys).await?;
            let now = self.wall();
            let expires = until.saturating_add((until.saturating_sub(now) / 2).min(MOST_SLACK));
            let (mut writes, mut written) = (Vec::new(), Vec::new());
            for ((tag, key), bytes) in open.drain(..).zip(keys).zip(records) {
                let current =
                    bytes.as_deref().and_then(Record::decode).and_then(|record| record.counter);
                if let Some(counter) = current.filter(|counter| counter.expires >= until) {
                    held.insert(tag, counter);
                    continue;
                }
                let counter = Counter {
                    value: current.map_or_else(random::u128, |counter| counter.value),
                    expires,
                };
                let record = Record { counter: Some(counter), ..Record::default() };
                let write = Write::put(
                    key,
                    record.encode(record::fresh_stamp()),
                    clock::time_left(now, expires),
                );
                writes.push(write.only_if(Condition::unchanged(bytes.as_deref())));
                written.push((tag, counter));
            }
            for ((tag, counter), applied) in written.into_iter().zip(self.write(&writes).await?) {
                if applied {
                    held.insert(tag, counter);
                } else {
                    open.push(tag);
                }
            }
        }
        // A tag that keeps changing gets a version that matches nothing.
        held.extend(
            open.into_iter()
                .map(|tag| (tag, Counter { value: random::u128(), expires: clock::NEVER })),
        );
        Ok(HeldTags(held))
    }
}
