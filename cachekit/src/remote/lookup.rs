//! Reading entries, their tags and their leases.

use std::collections::HashMap;
use std::sync::Arc;

use smol_str::SmolStr;

use super::format::record::{Content, Record, Tag, TagVersion};
use super::format::versions::{Generation, Turns, Versions};
use super::tags::TagRecord;
use super::{Lane, Remote, Session};
use crate::Error;
use crate::clock::Millis;
use crate::names::EvictionSet;
use crate::store::{Condition, Stamp};

pub(super) type TagRecords = HashMap<Tag, TagRecord, foldhash::fast::RandomState>;

/// What the store held for one key.
#[derive(Default)]
pub(crate) struct Fetched {
    pub(super) entry: Option<Vec<u8>>,
    /// The side lease, where [`Session::look_for_leases`] found one.
    pub(super) side: Option<Vec<u8>>,
    /// The tags that were read with it: its own, and those that its reader declares.
    tags: Option<Arc<TagRecords>>,
    /// The value's tags all stand, which a [hint](super::hints) has shown. Their records are not here.
    is_proven: bool,
}

/// Who is loading a key, and how the last load went.
#[derive(Default)]
pub(crate) struct LeaseState {
    /// The stamp of a lease that is in force, and what its load depends on.
    pub(crate) holder: Option<(Stamp, Versions)>,
    /// The last load failed, or had nothing to store.
    pub(crate) after_failure: bool,
    /// No refresh is due before this.
    pub(crate) paused_until: Millis,
}

impl Fetched {
    /// The value, unless one of its tags was invalidated.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn content(&self) -> Option<Content<'_>> {
        let content = Record::decode_content(self.entry.as_deref()?);
        if content.as_ref().is_some_and(|content| self.is_proven || self.all_stand(&content.tags)) {
            content
        } else {
            None
        }
    }

    pub(crate) fn unexpired(&self, now: Millis) -> Option<Content<'_>> {
        self.content().filter(|content| now < content.life.expires)
    }

    #[inline]
    fn turns(&self) -> Option<Turns> {
        Turns::of(self.entry.as_deref()?)
    }

    pub(crate) fn generation(&self) -> Option<Generation> {
        Some(self.turns()?.generation)
    }

    /// The same for as long as the key has this value, whatever becomes of its lifespan.
    #[inline]
    pub(crate) fn identity(&self) -> u64 {
        self.turns().map_or(0, Turns::of_value)
    }

    pub(crate) fn has_record(&self) -> bool {
        self.entry.is_some()
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.entry.is_some() && self.record().is_none()
    }

    pub(crate) fn unchanged(&self) -> Condition {
        Condition::unchanged(self.entry.as_deref())
    }

    /// Whether nothing that a load depends on had been evicted when this was read.
    pub(crate) fn confirms(&self, versions: &Versions) -> bool {
        self.generation() == Some(versions.generation) && self.all_stand(&versions.tags)
    }

    /// Whether a later turn than this has been filled.
    pub(crate) fn is_past(&self, turn: u16) -> bool {
        self.turns().is_some_and(|turns| turns.filled > turn)
    }

    /// Whether the key still has what the load with these versions was to replace.
    pub(crate) fn is_before(&self, load: &Versions) -> bool {
        self.turns().is_some_and(|it| it.generation == load.generation && it.filled < load.turn)
    }

    pub(crate) fn lease(&self, now: Millis) -> LeaseState {
        let Some((bytes, turns)) = self.latest_turn() else { return LeaseState::default() };
        let Record { lease, after_failure, counter, .. } =
            Record::decode(bytes).unwrap_or_default();
        let holder = lease.filter(|lease| now < lease.lapses).map(|lease| {
            // A side lease may have tags that were not read.
            let tags = lease.tags.into_iter().filter(|tagged| self.tag(&tagged.tag).is_some());
            let Turns { generation, leased: turn, .. } = turns;
            (Stamp::of(bytes), Versions { generation, turn, tags: tags.collect() })
        });
        LeaseState {
            holder: holder.filter(|(_, versions)| self.confirms(versions)),
            after_failure,
            paused_until: counter.map_or(0, |pause| pause.expires),
        }
    }

    /// The record of the latest lease, in force or not, and the key's turns with it. `None` if the
    /// key holds nothing that a load could go on from, so that its next lease begins a generation.
    pub(super) fn latest_turn(&self) -> Option<(&[u8], Turns)> {
        let entry = self.entry.as_deref()?;
        let turns = Turns::of(entry)?;
        if !self.is_proven && !self.record()?.tags().all(|tagged| self.stands(tagged)) {
            return None;
        }
        let side = self.side.as_deref().and_then(|side| Some((side, Turns::of(side)?)));
        match side {
            // A side lease is left to expire, so it may be one whose turn has been filled.
            Some((side, Turns { generation, leased, .. }))
                if generation == turns.generation && leased > turns.leased.max(turns.filled) =>
            {
                Some((side, Turns { leased, ..turns }))
            }
            _ => Some((entry, turns)),
        }
    }

    pub(super) fn record(&self) -> Option<Record<'_>> {
        Record::decode(self.entry.as_deref()?)
    }

    pub(super) fn tag(&self, tag: &Tag) -> Option<TagRecord> {
        self.tags.as_ref()?.get(tag).copied()
    }

    fn stands(&self, tagged: &TagVersion) -> bool {
        self.tag(&tagged.tag).is_some_and(|record| record.has_version(tagged.version))
            || (self.is_proven && self.content().is_some_and(|it| it.tags.contains(tagged)))
    }

    fn all_stand(&self, tags: &[TagVersion]) -> bool {
        tags.iter().all(|tagged| self.stands(tagged))
    }
}

impl Session<'_> {
    /// Reads the keys in one round trip with the tags that their readers declare or that they had last
    /// time, and in a second any other tags. `None` stands for a key that this node has yet to evict.
    pub(crate) async fn look(
        self,
        queries: &[(&str, &[SmolStr])],
    ) -> Result<Vec<Option<Fetched>>, Error> {
        let evicting = self.ask_backlog(queries, |undeleted, (key, tags)| {
            undeleted.covers_key(key) || tags.iter().any(|tag| undeleted.covers_tag(tag))
        });
        // The backlog is asked about the other tags only if they are read afterwards.
        let uses_hints = evicting.is_empty() && self.lane == Lane::Read;
        let hint = |(key, _): &(&str, _)| uses_hints.then(|| self.remote.hints.get(key))?;
        let hints = Vec::from_iter(queries.iter().map(hint));
        let declared = self.with_implied(queries.iter().flat_map(|&(_, tags)| tags));
        let mut tags =
            Vec::from_iter(hints.iter().flatten().flat_map(|it| &it.tags).chain(&declared));
        tags.sort_unstable();
        tags.dedup();
        let entries = queries.iter().map(|(key, _)| self.keyspace().entry(key));
        let keys: Vec<_> = entries.chain(tags.iter().map(|tag| self.keyspace().tag(tag))).collect();

        let forget = |_: &Error| queries.iter().for_each(|(key, _)| self.remote.hints.forget(key));
        let mut records = self.read(&keys).await.inspect_err(forget)?;
        let mut found = TagRecords::with_capacity_and_hasher(tags.len(), Default::default());
        for (tag, bytes) in tags.into_iter().zip(records.drain(queries.len()..)) {
            // The version may have been created between the two reads. Only a load sees to a declared one.
            if bytes.is_some() || declared.binary_search(tag).is_ok() {
                found.insert(tag.clone(), TagRecord::of(bytes.as_deref()));
            }
        }
        let note = |index: usize, tags: &[TagVersion]| {
            let ((key, declared), hint) = (queries[index], &hints[index]);
            if !hint.as_ref().is_some_and(|it| it.tags.iter().eq(tags.iter().map(|it| &it.tag))) {
                self.expect(key, declared, tags);
            }
        };
        self.with_other_tags(records, found, evicting, note).await
    }

    /// [`look`](Self::look) for one key, which as a rule needs none of a batch's lists.
    pub(crate) async fn look_at(
        self,
        key: &str,
        tags: &[SmolStr],
    ) -> Result<Option<Fetched>, Error> {
        let Remote { link, retries, hints, .. } = &**self.remote;
        let is_bare = tags.is_empty() && link.store.can_list();
        let in_full = || Box::pin(async { Ok(self.look(&[(key, tags)]).await?.pop().flatten()) });
        let (entry, is_proven) = match hints.get(key).filter(|_| self.lane == Lane::Read) {
            _ if retries.pending() > 0 => return in_full().await,
            Some(hint) => Box::pin(self.read_by_hint(key, hint)).await?,
            None if is_bare => (self.read_one(&self.keyspace().entry(key)).await?, false),
            None => (None, false),
        };
        if is_proven || (is_bare && entry.as_deref().is_none_or(Record::is_untagged_value)) {
            return Ok(Some(Fetched { entry, is_proven, ..Fetched::default() }));
        } else if !is_bare {
            return in_full().await;
        }
        let note = move |_, found: &[TagVersion]| self.expect(key, tags, found);
        let rest = self.with_other_tags(vec![entry], TagRecords::default(), Vec::new(), note);
        Ok(Box::pin(rest).await?.pop().flatten())
    }

    /// Reads the side leases of those keys that have a value. The others' leases are their records.
    pub(crate) async fn look_for_leases(
        self,
        mut found: Vec<(&str, &mut Fetched)>,
    ) -> Result<(), Error> {
        found.retain(|(_, fetched)| fetched.content().is_some());
        let keys: Vec<_> = found.iter().map(|(key, _)| self.keyspace().side_lease(key)).collect();
        for ((_, fetched), side) in found.into_iter().zip(self.read(&keys).await?) {
            fetched.side = side;
        }
        Ok(())
    }

    /// `note` is shown the tags of each entry that has a value, with its index.
    pub(super) async fn with_other_tags(
        self,
        entries: Vec<Option<Vec<u8>>>,
        mut tags: TagRecords,
        evicting: Vec<bool>,
        note: impl Fn(usize, &[TagVersion]),
    ) -> Result<Vec<Option<Fetched>>, Error> {
        // Another version is read again: a batch is not atomic, so the tag may be the older half.
        let needs_reading = |tagged: &&TagVersion| match tags.get(&tagged.tag) {
            Some(found) => found.counter.is_some() && !found.has_version(tagged.version),
            None => true,
        };
        let unsure = |(index, entry): (usize, &Option<Vec<u8>>)| {
            let record = entry.as_deref().and_then(Record::decode).unwrap_or_default();
            record.content.iter().for_each(|content| note(index, &content.tags));
            Vec::from_iter(record.tags().filter(needs_reading).map(|tagged| tagged.tag.clone()))
        };
        let unsure: Vec<_> = entries.iter().enumerate().map(unsure).collect();
        let evicting_by_tag = self
            .ask_backlog(&unsure, |undeleted, tags| tags.iter().any(|tag| covers(undeleted, tag)));

        let mut unsure: Vec<_> = unsure.into_iter().flatten().collect();
        if !unsure.is_empty() {
            unsure.sort_unstable();
            unsure.dedup();
            let found = Box::pin(self.read_tags(&unsure)).await?;
            tags.extend(unsure.into_iter().zip(found));
        }

        let tags = Some(Arc::new(tags));
        let fetched = |(index, entry)| {
            let is_evicting =
                [&evicting, &evicting_by_tag].iter().any(|it| it.get(index) == Some(&true));
            (!is_evicting).then(|| Fetched { entry, tags: tags.clone(), ..Fetched::default() })
        };
        Ok(entries.into_iter().enumerate().map(fetched).collect())
    }

    /// For each item, whether this node has yet to evict it; empty if nothing is pending. Ask
    /// before reading: afterwards, the eviction may have landed between the read and the question.
    pub(super) fn ask_backlog<T>(
        self,
        items: &[T],
        covers: impl Fn(&EvictionSet, &T) -> bool,
    ) -> Vec<bool> {
        let ask =
            |undeleted: &EvictionSet| items.iter().map(|item| covers(undeleted, item)).collect();
        let answers = self.remote.retries.evictions.backlog.undeleted(ask);
        answers.inspect(|_| _ = self.remote.resume_retries()).unwrap_or_default()
    }
}

pub(super) fn covers(evictions: &EvictionSet, tag: &Tag) -> bool {
    match tag {
        Tag::Named(name) => evictions.covers_tag(name),
        Tag::Dependency(name) => evictions.covers_dependency(name),
        Tag::Everything => false,
    }
}
