//! Looking at entries without decoding them.

use std::fmt;
use std::time::Duration;

use smol_str::SmolStr;

use super::call::{Call, Place};
use crate::Error;
use crate::clock::{self, Millis};
use crate::memory::{Entry, Tier};
use crate::names::Pattern;
use crate::remote::{Fetched, Session};
use crate::store::record::{self, Content};

/// What is known of an entry without decoding it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EntryInfo {
    /// The key.
    pub key: String,
    /// The bytes of the encoded value; 0 for a value in process that has no encoded form.
    pub size: u64,
    /// The time until it expires, or `None` if it never does.
    pub ttl: Option<Duration>,
    /// Its tags.
    pub tags: Vec<String>,
    /// The names that it depends on: those that it declared, and those of all that it was built from.
    pub dependencies: Vec<String>,
    /// The `version` that it was written with.
    pub version: u32,
}

impl Call {
    pub(crate) async fn has(&self, key: &SmolStr) -> Result<bool, Error> {
        self.note_asked(key, &[]);
        self.check(key, &[])?;
        if let Some(written) = self.written_in_transaction(key) {
            return Ok(written.is_some());
        }
        let inherited = match (&self.place, self.store()) {
            (_, Some(store)) => {
                let fetched = store.look_at(key, &[]).await?;
                unexpired(fetched.as_ref(), store.wall()).map(|it| record::inherited(&it.tags))
            }
            (Place::Tier(tier), _) if self.trusts(tier).await => {
                let entry = self.current(tier, key);
                // It may have been evicted by a node whose message has yet to come.
                if entry.is_some() && self.certifier().is_some() {
                    self.context.taint();
                }
                entry.map(|entry| entry.inherited())
            }
            _ => None,
        };
        Ok(inherited.inspect(|inherited| self.inherit(inherited)).is_some())
    }

    pub(crate) async fn inspect(&self, key: &str) -> Result<Option<EntryInfo>, Error> {
        self.check(key, &[])?;
        Ok(match (&self.place, self.store()) {
            (_, Some(store)) => describe_stored(store, &[key]).await?.pop(),
            (Place::Tier(tier), _) if self.trusts(tier).await => self.describe_resident(tier, key),
            _ => None,
        })
    }

    fn current(&self, tier: &Tier, key: &str) -> Option<Entry> {
        let now = self.core.settings.clock.now();
        tier.peek(key, |entry| (now < entry.expires && entry.is_live()).then(|| entry.clone()))
    }

    fn describe_resident(&self, tier: &Tier, key: &str) -> Option<EntryInfo> {
        let (entry, settings) = (self.current(tier, key)?, &self.core.settings);
        let encoded =
            entry.value.survey().and_then(|survey| settings.codecs.encode(&entry.value, &survey));
        let size = encoded.map_or(0, |encoded| encoded.bytes.len());
        Some(info(
            key,
            size,
            settings.clock.now(),
            entry.expires,
            [sorted(entry.tag_names()), sorted(entry.dependencies())],
            entry.version,
        ))
    }
}

async fn describe_stored(store: Session<'_>, keys: &[&str]) -> Result<Vec<EntryInfo>, Error> {
    let fetched = store.look_at_outlines(keys).await?;
    let now = store.wall();
    let described = keys.iter().zip(&fetched).filter_map(|(key, fetched)| {
        let (fetched, size) = fetched.as_ref()?;
        let content = unexpired(Some(fetched), now)?;
        Some(info(
            key,
            *size,
            now,
            content.life.expires,
            [sorted(content.tag_names()), sorted(content.dependencies())],
            content.version,
        ))
    });
    Ok(described.collect())
}

fn unexpired(fetched: Option<&Fetched>, now: Millis) -> Option<Content<'_>> {
    fetched?.content().filter(|content| now < content.life.expires)
}

fn sorted<'a>(names: impl Iterator<Item = &'a SmolStr>) -> Vec<String> {
    let mut names: Vec<_> = names.map(SmolStr::to_string).collect();
    names.sort_unstable();
    names.dedup();
    names
}

fn info(
    key: &str,
    size: usize,
    now: Millis,
    expires: Millis,
    [tags, dependencies]: [Vec<String>; 2],
    version: u32,
) -> EntryInfo {
    EntryInfo {
        key: key.to_owned(),
        size: size as u64,
        ttl: clock::time_left(now, expires),
        tags,
        dependencies,
        version,
    }
}

/// How many records a scan asks about at once.
const RECORDS_PER_READ: usize = 128;

/// The entries that match a pattern, a page at a time. See [`scan`](crate::CacheService::scan).
pub struct Scan {
    call: Call,
    pattern: Pattern,
    position: Position,
}

enum Position {
    Start,
    Shard(usize),
    Cursor(Vec<u8>),
    End,
}

impl Scan {
    pub(crate) fn new(call: Call, pattern: Pattern) -> Self {
        Self { call, pattern, position: Position::Start }
    }

    /// The next page, which may be empty, or `None` after the last.
    ///
    /// # Errors
    /// If the store fails or cannot list keys. The same page can then be asked for again.
    pub async fn next_page(&mut self) -> Result<Option<Vec<EntryInfo>>, Error> {
        let matches = self.pattern.matcher();
        let (shard, cursor) = match &self.position {
            Position::Start => (0, None),
            Position::Shard(shard) => (*shard, None),
            Position::Cursor(cursor) => (0, Some(&cursor[..])),
            Position::End => return Ok(None),
        };
        match (&self.call.place, self.call.store()) {
            (_, Some(store)) => {
                let page = store.list(&self.pattern.prefix, cursor).await?;
                let keys: Vec<_> =
                    page.keys.iter().map(String::as_str).filter(|key| matches(key)).collect();
                let mut entries = Vec::with_capacity(keys.len());
                for keys in keys.chunks(RECORDS_PER_READ) {
                    entries.extend(describe_stored(store, keys).await?);
                }
                self.position = page.cursor.map_or(Position::End, Position::Cursor);
                Ok(Some(entries))
            }
            (Place::Tier(tier), _) if self.call.trusts(tier).await => {
                self.position = Position::Shard(shard + 1);
                let describe = |keys: Vec<SmolStr>| {
                    keys.iter().filter_map(|key| self.call.describe_resident(tier, key)).collect()
                };
                Ok(tier.keys(shard, matches).map(describe))
            }
            _ => Ok(None),
        }
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("pattern", &self.pattern).finish_non_exhaustive()
    }
}
