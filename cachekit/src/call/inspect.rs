//! Looking at entries without decoding them.

use std::fmt;
use std::time::Duration;

use smol_str::SmolStr;

use super::Call;
use crate::Error;
use crate::clock::{self, Expiry};
use crate::flight::Reads;
use crate::memory::{Entry, Tier};
use crate::names::{Cell, Pattern};
use crate::remote::Session;
use crate::remote::format::record;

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
        let found = if let Some(store) = self.store() {
            let fetched = store.look_at(key, &[]).await?;
            let wall = store.wall();
            let content = fetched.as_ref().and_then(|it| it.unexpired(wall));
            content.filter(|it| wall < self.vouched_on_store(key, it, wall).expires).map(|it| {
                (Reads::of_names(record::inherited(&it.tags)), Expiry::on_store(it.life.expires))
            })
        } else {
            self.reach_tier().await.and_then(|tier| {
                self.peek(tier, key, |entry| {
                    // It may have been evicted by a node whose message has yet to come.
                    let mut reads =
                        Reads { is_tainted: self.needs_certificates(), ..Reads::default() };
                    entry.add_to(&mut reads);
                    let now = self.core.settings.clock.now();
                    let expires = self.vouched(entry.life(), key, entry, now).expires;
                    (now < expires).then(|| (reads, Expiry::in_memory(expires)))
                })?
            })
        };
        Ok(found.inspect(|(reads, expiry)| self.inherit(reads, *expiry)).is_some())
    }

    pub(crate) async fn inspect(&self, key: &str) -> Result<Option<EntryInfo>, Error> {
        self.check(key, &[])?;
        Ok(match self.store() {
            Some(store) => describe_stored(store, &[key]).await?.pop(),
            None => self.reach_tier().await.and_then(|tier| self.describe_resident(tier, key)),
        })
    }

    fn peek<R>(&self, tier: &Tier, key: &str, read: impl FnOnce(&Entry) -> R) -> Option<R> {
        let now = self.core.settings.clock.now();
        tier.peek(key, |entry| entry.is_valid(now).then(|| read(entry)))
    }

    fn describe_resident(&self, tier: &Tier, key: &str) -> Option<EntryInfo> {
        let settings = &self.core.settings;
        let (value, basis, ttl, tags, version) = self.peek(tier, key, |entry| {
            let ttl = clock::time_left(settings.clock.now(), entry.expires());
            (entry.value.clone(), entry.basis().cloned(), ttl, sorted(entry.tags()), entry.version)
        })?;
        let encoded = value.survey().and_then(|survey| settings.codecs.encode(&value, &survey));
        let size = encoded.map_or(0, |encoded| encoded.bytes.len() as u64);
        let dependencies =
            sorted(Cell::all_names(basis.as_slice()).flatten().filter(|name| name != key));
        Some(EntryInfo { key: key.to_owned(), size, ttl, tags, dependencies, version })
    }
}

async fn describe_stored(store: Session<'_>, keys: &[&str]) -> Result<Vec<EntryInfo>, Error> {
    let fetched = store.look_at_outlines(keys).await?;
    let now = store.wall();
    let described = keys.iter().zip(&fetched).filter_map(|(key, fetched)| {
        let (fetched, size) = fetched.as_ref()?;
        let content = fetched.unexpired(now)?;
        let (tags, dependencies) = (sorted(content.tag_names()), sorted(content.dependencies()));
        let (ttl, version) = (clock::time_left(now, content.life.expires), content.version);
        let (key, size) = (key.to_string(), *size as u64);
        Some(EntryInfo { key, size, ttl, tags, dependencies, version })
    });
    Ok(described.collect())
}

fn sorted(names: impl Iterator<Item: ToString>) -> Vec<String> {
    let mut names: Vec<_> = names.map(|name| name.to_string()).collect();
    names.sort_unstable();
    names.dedup();
    names
}

/// How many records a scan asks about at once.
const RECORDS_PER_READ: usize = 128;

/// The entries that match a pattern, a page at a time. See [`scan`](crate::CacheService::scan).
pub struct Scan {
    call: Call,
    pattern: Pattern,
    next: Page,
}

enum Page {
    Start,
    Shard(usize),
    Cursor(Vec<u8>),
    End,
}

impl Scan {
    pub(crate) fn new(call: Call, pattern: Pattern) -> Self {
        Self { call, pattern, next: Page::Start }
    }

    /// The next page, which may be empty, or `None` after the last.
    ///
    /// # Errors
    /// If the store fails or cannot list keys. The same page can then be asked for again.
    pub async fn next_page(&mut self) -> Result<Option<Vec<EntryInfo>>, Error> {
        let matches = self.pattern.matcher();
        let (shard, cursor) = match &self.next {
            Page::Start => (0, None),
            Page::Shard(shard) => (*shard, None),
            Page::Cursor(cursor) => (0, Some(&cursor[..])),
            Page::End => return Ok(None),
        };
        match (self.call.store(), self.call.reach_tier().await) {
            (Some(store), _) => {
                let page = store.list(&self.pattern.prefix, cursor).await?;
                let keys: Vec<_> =
                    page.keys.iter().map(String::as_str).filter(|key| matches(key)).collect();
                let mut entries = Vec::with_capacity(keys.len());
                for keys in keys.chunks(RECORDS_PER_READ) {
                    entries.extend(describe_stored(store, keys).await?);
                }
                self.next = page.cursor.map_or(Page::End, Page::Cursor);
                Ok(Some(entries))
            }
            (None, Some(tier)) => {
                self.next = Page::Shard(shard + 1);
                let describe = |keys: Vec<SmolStr>| {
                    keys.iter().filter_map(|key| self.call.describe_resident(tier, key)).collect()
                };
                Ok(tier.keys(shard, matches).map(describe))
            }
            (None, None) => Ok(None),
        }
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("pattern", &self.pattern).finish_non_exhaustive()
    }
}
