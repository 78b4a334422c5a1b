use std::sync::Arc;

use smol_str::SmolStr;

use super::flags::FlagSet;
use super::tags::{Kind, TagCell};
use crate::clock::{Lifespan, Millis, NEVER};
use crate::names::{Dependencies, Names};
use crate::store::record::TagVersion;
use crate::value::{Fingerprint, Instance, Value};

/// An entry's share of the tables, and the allocator's header on its value.
const ENTRY_OVERHEAD: usize = 256;
/// A cell, and its share of a table that may have just doubled.
const TAG_OVERHEAD: usize = 240;

/// A value in process. What few entries need is boxed, so that a hit reads little memory.
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) value: Value,
    aged_from: Millis,
    pub(crate) expires: Millis,
    first_tag: Option<Arc<TagCell>>,
    rare: Option<Box<Rare>>,
    pub(crate) version: u32,
    pub(super) bytes: u32,
}

#[derive(Clone)]
struct Rare {
    kept_until: Millis,
    writer: Fingerprint,
    more_tags: Box<[Arc<TagCell>]>,
    /// Those of all its cells, if it has several.
    flags: Option<FlagSet>,
    /// The last attempt to replace the value failed.
    after_failure: bool,
    certificate: Option<Certificate>,
}

/// The versions that an entry's names had in the store, held as a load for the store would hold
/// them. While they are current, nothing that the entry was built from has been evicted, whether
/// or not this node has heard.
pub(crate) type Certificate = Arc<[TagVersion]>;

/// What a reader requires of an entry, apart from its age.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a, Tag> {
    pub(crate) version: u32,
    pub(crate) instance: Instance,
    pub(crate) tags: &'a [Tag],
}

/// The age from which a reader takes an entry no longer, by whether that was stored with a TTL.
#[derive(Clone, Copy)]
pub(crate) struct MaxAge {
    with_ttl: Millis,
    without_ttl: Millis,
}

impl MaxAge {
    #[inline]
    pub(crate) fn new(ttl: Option<Millis>, refresh_after: Option<Millis>) -> Self {
        let with_ttl = refresh_after.unwrap_or(NEVER);
        Self { with_ttl, without_ttl: with_ttl.min(ttl.unwrap_or(NEVER)) }
    }
}

impl Rare {
    fn new(kept_until: Millis, writer: Fingerprint, tags: &[Arc<TagCell>]) -> Self {
        Self {
            kept_until,
            writer,
            more_tags: tags.get(1..).unwrap_or_default().into(),
            flags: TagCell::flags_of(tags),
            after_failure: false,
            certificate: None,
        }
    }
}

impl Entry {
    /// `tags` are the cells of its tags, and then those of its dependencies.
    pub(crate) fn new(
        value: Value,
        bytes: usize,
        life: Lifespan,
        version: u32,
        writer: Fingerprint,
        tags: &[Arc<TagCell>],
    ) -> Self {
        let tag_bytes: usize = tags.iter().map(|tag| TAG_OVERHEAD + tag.name.len()).sum();
        let is_rare =
            life.kept_until != life.expires || writer != Fingerprint::default() || tags.len() > 1;
        let rare = || Rare::new(life.kept_until, writer, tags);
        Self {
            value,
            aged_from: life.aged_from,
            expires: life.expires,
            first_tag: tags.first().cloned(),
            rare: is_rare.then(|| Box::new(rare())),
            version,
            bytes: u32::try_from(bytes.saturating_add(ENTRY_OVERHEAD + tag_bytes))
                .unwrap_or(u32::MAX),
        }
    }

    #[inline]
    pub(crate) fn life(&self) -> Lifespan {
        let kept_until = self.rare.as_ref().map_or(self.expires, |rare| rare.kept_until);
        Lifespan { aged_from: self.aged_from, expires: self.expires, kept_until }
    }

    /// Notes a failed load, after which the entry counts as no older than if written at `aged_from`.
    pub(super) fn note_failure(&mut self, aged_from: Millis) {
        self.aged_from = self.aged_from.max(aged_from);
        // It matters only for an entry that is kept past its expiry, and each of those has the box.
        if let Some(rare) = &mut self.rare {
            rare.after_failure = true;
        }
    }

    pub(crate) fn certify(&mut self, certificate: Certificate) {
        let bytes = u32::try_from(size_of_val(&*certificate)).unwrap_or(u32::MAX);
        self.bytes = self.bytes.saturating_add(bytes);
        let plain = || Box::new(Rare::new(self.expires, Fingerprint::default(), &[]));
        self.rare.get_or_insert_with(plain).certificate = Some(certificate);
    }

    pub(crate) fn certificate(&self) -> Option<&Certificate> {
        self.rare.as_ref()?.certificate.as_ref()
    }

    pub(crate) fn is_after_failure(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| rare.after_failure)
    }

    pub(crate) fn writer(&self) -> Fingerprint {
        self.rare.as_ref().map(|rare| rare.writer).unwrap_or_default()
    }

    /// Not expired, and not due for a refresh.
    #[inline]
    pub(crate) fn is_fresh(&self, now: Millis, max_age: MaxAge) -> bool {
        let max_age = if self.expires == NEVER { max_age.without_ttl } else { max_age.with_ttl };
        now < self.expires && now < self.aged_from.saturating_add(max_age)
    }

    #[inline]
    pub(crate) fn suits(&self, reader: &Reader<'_, impl AsRef<str>>) -> bool {
        self.version == reader.version
            && self.rare.as_ref().is_none_or(|rare| reader.instance.may_read(rare.writer))
            && self.is_live()
            && reader.tags.iter().all(|wanted| {
                self.any_tag(|cell| cell.kind == Kind::Tag && cell.name == wanted.as_ref())
            })
    }

    #[inline]
    pub(crate) fn is_live(&self) -> bool {
        match self.rare.as_ref().and_then(|rare| rare.flags.as_ref()) {
            Some(flags) => flags.is_clear(),
            None => self.first_tag.as_ref().is_none_or(|cell| cell.is_live()),
        }
    }

    #[inline]
    fn any_tag(&self, test: impl Fn(&TagCell) -> bool) -> bool {
        self.first_tag.as_ref().is_some_and(|first| {
            test(first)
                || self
                    .rare
                    .as_ref()
                    .is_some_and(|rare| rare.more_tags.iter().any(|cell| test(cell)))
        })
    }

    fn names(&self, kind: Kind) -> impl Iterator<Item = &SmolStr> + Clone {
        let more = self.rare.iter().flat_map(|rare| &rare.more_tags);
        self.first_tag
            .iter()
            .chain(more)
            .filter(move |cell| cell.kind == kind)
            .map(|cell| &cell.name)
    }

    pub(crate) fn tag_names(&self) -> impl Iterator<Item = &SmolStr> {
        self.names(Kind::Tag)
    }

    pub(crate) fn dependencies(&self) -> impl Iterator<Item = &SmolStr> + Clone {
        self.names(Kind::Dependency)
    }

    /// What a value depends on that is built from this one, besides its key.
    pub(crate) fn inherited(&self) -> Dependencies {
        let mut dependencies = Dependencies::default();
        self.tag_names().chain(self.dependencies()).for_each(|name| dependencies.add(name, None));
        dependencies
    }

    /// All that it would go with, if it were stored under `key`.
    pub(super) fn all_names<'a>(&'a self, key: &'a SmolStr) -> Names<'a> {
        Names::default().keys([key]).tags(self.tag_names()).dependencies(self.dependencies())
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity(Arc::as_ptr(&self.value).addr())
    }
}

/// Tells whether a key still holds the entry that a caller saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity(usize);
