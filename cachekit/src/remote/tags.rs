//! Tag versions. An entry records the version of each of its tags, and invalidating a tag deletes
//! the version, so a version that the store loses costs a miss and never a stale hit.

use std::collections::BTreeMap;

use smol_str::SmolStr;

use super::Session;
use super::format::record::{Counter, Record, Tag, TagVersion};
use super::format::versions::fresh_stamp;
use crate::clock::{self, Millis};
use crate::names::Dependencies;
use crate::store::{Condition, Stamp, Write};
use crate::{Error, random, task};

const ATTEMPTS: usize = 4;

/// A version is kept half as long again as needed, up to this, so that few fills extend it.
const MOST_SLACK: Millis = 3_600_000;

/// The life of a version whose entries never expire, counted from its last fill. Without an end,
/// the versions of entries evicted by key would pile up.
const LONGEST_IDLE: Millis = 30 * 86_400_000;

/// What was under a tag's key.
#[derive(Clone, Copy)]
pub(super) struct TagRecord {
    /// That it still is.
    unchanged: Condition,
    pub(super) counter: Option<Counter>,
}

impl TagRecord {
    const ABSENT: Self = Self { unchanged: Condition::Absent, counter: None };

    pub(super) fn of(bytes: Option<&[u8]>) -> Self {
        let counter = bytes.and_then(Record::decode).and_then(|record| record.counter);
        Self { unchanged: Condition::unchanged(bytes), counter }
    }

    pub(super) fn has_version(&self, version: u128) -> bool {
        self.counter.is_some_and(|counter| counter.value == version)
    }

    fn lasts_until(&self, until: Millis) -> bool {
        self.counter.is_some_and(|counter| counter.expires >= until)
    }
}

/// The versions that a load or a put read before its body ran.
#[derive(Clone, Default)]
pub(crate) struct HeldTags(BTreeMap<Tag, TagRecord>);

impl HeldTags {
    /// The versions that an entry with these tags records.
    pub(crate) fn versions(&self, names: &[SmolStr]) -> Vec<TagVersion> {
        self.versions_of(names.iter().map(|name| Tag::named(name)).chain([Tag::Everything]))
    }

    /// The same for an entry that also has `dependencies`.
    pub(crate) fn versions_with(
        &self,
        names: &[SmolStr],
        dependencies: &Dependencies,
    ) -> Vec<TagVersion> {
        let mut versions = self.versions(names);
        versions.extend(self.versions_of(dependencies.names().cloned().map(Tag::Dependency)));
        versions
    }

    fn versions_of(&self, tags: impl Iterator<Item = Tag>) -> Vec<TagVersion> {
        let held = |tag| Some(TagVersion { version: self.0.get(&tag)?.counter?.value, tag });
        tags.filter_map(held).collect()
    }

    pub(super) fn has(&self, tag: &Tag, version: u128) -> bool {
        self.0.get(tag).is_some_and(|record| record.has_version(version))
    }

    /// Keeps the versions that it has, which are the older.
    pub(crate) fn add(&mut self, other: Self) {
        for (tag, record) in other.0 {
            self.0.entry(tag).or_insert(record);
        }
    }
}

impl Session<'_> {
    /// The distinct tags of an entry with these names.
    pub(super) fn with_implied<'n>(self, names: impl IntoIterator<Item = &'n SmolStr>) -> Vec<Tag> {
        let mut tags: Vec<_> = names.into_iter().map(|name| Tag::named(name)).collect();
        tags.sort_unstable();
        tags.dedup();
        if !self.remote.link.store.can_list() {
            tags.push(Tag::Everything);
        }
        tags
    }

    /// Gets the versions of these tags, making sure that each exists and lasts `until` then.
    pub(crate) async fn hold_tags(
        self,
        names: &[SmolStr],
        until: Millis,
    ) -> Result<HeldTags, Error> {
        self.hold(self.with_implied(names).into_iter().map(|tag| (tag, None)).collect(), until)
            .await
    }

    /// [`hold_tags`](Self::hold_tags), for names that were learnt late. There may be many, and most
    /// have a version already, so they are read first.
    pub(crate) async fn hold_late(
        self,
        tags: &[SmolStr],
        dependencies: &[&SmolStr],
        until: Millis,
    ) -> Result<HeldTags, Error> {
        let mut tags = self.with_implied(tags);
        tags.extend(dependencies.iter().map(|&name| Tag::Dependency(name.clone())));
        tags.sort_unstable();
        tags.dedup();
        let found = self.read_tags(&tags).await?;
        self.hold(tags.into_iter().zip(found.into_iter().map(Some)).collect(), until).await
    }

    pub(super) async fn read_tags(self, tags: &[Tag]) -> Result<Vec<TagRecord>, Error> {
        let keys: Vec<_> = tags.iter().map(|tag| self.keyspace().tag(tag)).collect();
        Ok(self.read(&keys).await?.iter().map(Option::as_deref).map(TagRecord::of).collect())
    }

    /// [`hold_tags`](Self::hold_tags), for tags of which some have just been read.
    pub(super) async fn hold(
        self,
        mut open: Vec<(Tag, Option<TagRecord>)>,
        until: Millis,
    ) -> Result<HeldTags, Error> {
        let (until, mut held) = (self.bounded(until), BTreeMap::new());
        for attempt in 0..=ATTEMPTS {
            open.retain(|(tag, record)| {
                // If others keep extending it first, it is held as it is and extended at the fill.
                let versioned = record.filter(|record| record.counter.is_some());
                held.extend(versioned.map(|record| (tag.clone(), record)));
                !versioned.is_some_and(|record| record.lasts_until(until))
            });
            if open.is_empty() || attempt == ATTEMPTS {
                break;
            }
            Box::pin(self.create_or_extend(&mut open, until)).await?;
        }

        // A tag that is evicted as fast as it is created gets a version that matches nothing.
        for (tag, _) in open {
            let counter = Some(Counter { value: random::u128(), expires: clock::NEVER });
            held.entry(tag).or_insert(TagRecord { counter, ..TagRecord::ABSENT });
        }
        Ok(HeldTags(held))
    }

    /// One round trip, after which each tag has its new record, or the one that was found instead,
    /// or none. A tag that has not been read is created as if absent, and read at the same time.
    async fn create_or_extend(
        self,
        tags: &mut [(Tag, Option<TagRecord>)],
        until: Millis,
    ) -> Result<(), Error> {
        let write = |(tag, seen): &(Tag, Option<TagRecord>)| {
            self.tag_write(tag, seen.unwrap_or(TagRecord::ABSENT), until)
        };
        let (writes, written): (Vec<_>, Vec<_>) = tags.iter().map(write).unzip();
        let unread = tags.iter().filter(|(_, seen)| seen.is_none());
        let unread: Vec<_> = unread.map(|(tag, _)| self.keyspace().tag(tag)).collect();
        let (applied, found) = task::join(self.write(&writes), self.read(&unread)).await;

        let mut found = found?.into_iter().map(|bytes| TagRecord::of(bytes.as_deref()));
        for (((_, record), written), applied) in tags.iter_mut().zip(written).zip(applied?) {
            let found = if record.is_none() { found.next() } else { None };
            *record = if applied { Some(written) } else { found };
        }
        Ok(())
    }

    /// Makes held versions last `until` then. One that has changed stays changed.
    pub(crate) async fn extend_tags(self, held: &HeldTags, until: Millis) -> Result<(), Error> {
        match self.try_to_extend(held, until).await? {
            refused if refused.is_empty() => Ok(()),
            refused => Box::pin(self.extend_versions(refused, until)).await.map(drop),
        }
    }

    /// The same for versions whose records have yet to be read. Says whether they all still stood.
    pub(super) async fn extend_versions(
        self,
        mut versions: Vec<TagVersion>,
        until: Millis,
    ) -> Result<bool, Error> {
        let mut all_stand = true;
        for _ in 0..ATTEMPTS {
            let tags = Vec::from_iter(versions.iter().map(|it| it.tag.clone()));
            let mut found = Vec::from_iter(versions.into_iter().zip(self.read_tags(&tags).await?));
            found.retain(|(it, record)| record.has_version(it.version));
            all_stand &= found.len() == tags.len();
            let held = HeldTags(found.into_iter().map(|(it, record)| (it.tag, record)).collect());
            versions = self.try_to_extend(&held, until).await?;
        }
        Ok(all_stand)
    }

    /// Gives those that somebody else has extended or invalidated.
    async fn try_to_extend(self, held: &HeldTags, until: Millis) -> Result<Vec<TagVersion>, Error> {
        let until = self.bounded(until);
        let short = Vec::from_iter(held.0.iter().filter(|(_, record)| !record.lasts_until(until)));
        let writes = Vec::from_iter(short.iter().map(|it| self.tag_write(it.0, *it.1, until).0));
        let refused = short.iter().zip(self.write(&writes).await?).filter(|(_, applied)| !applied);
        Ok(held.versions_of(refused.map(|((tag, _), _)| Tag::clone(tag))))
    }

    /// The write that gives a tag a version if it has none, and makes that last `until` then.
    fn tag_write(self, tag: &Tag, seen: TagRecord, until: Millis) -> (Write, TagRecord) {
        let now = self.wall();
        let counter = Counter {
            value: seen.counter.map_or_else(random::u128, |counter| counter.value),
            expires: until.saturating_add((until.saturating_sub(now) / 2).min(MOST_SLACK)),
        };
        let bytes = Record { counter: Some(counter), ..Record::default() }.encode(fresh_stamp());
        let written =
            TagRecord { unchanged: Condition::Stamp(Stamp::of(&bytes)), counter: Some(counter) };
        let ttl = clock::time_left(now, counter.expires);
        (Write::put(self.keyspace().tag(tag), bytes, ttl).only_if(seen.unchanged), written)
    }

    fn bounded(self, until: Millis) -> Millis {
        if until == clock::NEVER { self.wall().saturating_add(LONGEST_IDLE) } else { until }
    }
}
