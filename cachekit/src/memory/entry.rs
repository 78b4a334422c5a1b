use std::num::NonZeroU32;
use std::sync::Arc;

use smol_str::SmolStr;

use crate::clock::{Lifespan, Millis, NEVER};
use crate::flight::Reads;
use crate::names::{Basis, Cell, Role};
use crate::remote::Certificate;
use crate::value::{Fingerprint, Instance, Value};

/// An entry's share of the tables, and the allocator's header on its value.
const ENTRY_OVERHEAD: NonZeroU32 = NonZeroU32::new(256).unwrap();

/// Stands for the bytes of a value whose size is not known.
const UNKNOWN: NonZeroU32 = NonZeroU32::MIN;

/// A value in process. What few entries need is boxed, so that a hit reads little memory.
pub(crate) struct Entry {
    pub(crate) value: Value,
    aged_from: Millis,
    pub(crate) expires: Millis,
    /// Its own tags, and in a request's tier its own key.
    pub(super) guard: Option<Arc<Cell>>,
    basis: Option<Basis>,
    rare: Option<Box<Rare>>,
    pub(crate) version: u32,
    /// Never zero, so that an `Option` of an entry takes no more room.
    bytes: NonZeroU32,
}

struct Rare {
    kept_until: Millis,
    writer: Fingerprint,
    /// The last attempt to replace the value failed.
    after_failure: bool,
    certificate: Option<Certificate>,
}

/// What a reader requires of an entry, apart from its age.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a, Tag> {
    pub(crate) version: u32,
    pub(crate) instance: Instance,
    pub(crate) tags: &'a [Tag],
}

/// The ages from which a reader takes an entry no longer.
#[derive(Clone, Copy)]
pub(crate) struct MaxAge {
    /// For one that was stored without.
    ttl: Millis,
    refresh_after: Millis,
}

impl MaxAge {
    #[inline]
    pub(crate) fn new(ttl: Option<Millis>, refresh_after: Option<Millis>) -> Self {
        Self { ttl: ttl.unwrap_or(NEVER), refresh_after: refresh_after.unwrap_or(NEVER) }
    }
}

impl Rare {
    fn new(kept_until: Millis, writer: Fingerprint) -> Box<Self> {
        Box::new(Self { kept_until, writer, after_failure: false, certificate: None })
    }
}

impl Entry {
    #[inline]
    pub(crate) fn new(
        value: Value,
        bytes: Option<usize>,
        life: Lifespan,
        version: u32,
        writer: Fingerprint,
    ) -> Self {
        let is_rare = life.kept_until != life.expires || writer != Fingerprint::default();
        let bytes = bytes.map_or(UNKNOWN, |bytes| add(ENTRY_OVERHEAD, bytes));
        Self {
            value,
            aged_from: life.aged_from,
            expires: life.expires,
            guard: None,
            basis: None,
            rare: is_rare.then(|| Rare::new(life.kept_until, writer)),
            version,
            bytes,
        }
    }

    /// Gives it the cell of its tags, and that of all that it was built from.
    pub(crate) fn build_on(&mut self, guard: Option<Arc<Cell>>, basis: Option<Arc<Cell>>) {
        self.charge(guard.iter().chain(&basis).map(|cell| cell.bytes()).sum());
        (self.guard, self.basis) = (guard, basis.map(Basis::new));
    }

    pub(crate) fn certify(&mut self, certificate: Certificate) {
        self.charge(certificate.bytes());
        let plain = || Rare::new(self.expires, Fingerprint::default());
        self.rare.get_or_insert_with(plain).certificate = Some(certificate);
    }

    fn charge(&mut self, bytes: usize) {
        if self.bytes != UNKNOWN {
            self.bytes = add(self.bytes, bytes);
        }
    }

    #[inline]
    pub(super) fn bytes(&self) -> Option<u64> {
        (self.bytes != UNKNOWN).then_some(self.bytes.get().into())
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

    pub(crate) fn certificate(&self) -> Option<&Certificate> {
        self.rare.as_ref()?.certificate.as_ref()
    }

    pub(crate) fn is_after_failure(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| rare.after_failure)
    }

    pub(crate) fn writer(&self) -> Fingerprint {
        self.rare.as_ref().map(|rare| rare.writer).unwrap_or_default()
    }

    /// As a reader sees it, whose TTL limits an entry that has none.
    #[inline]
    pub(crate) fn expires_for(&self, max_age: MaxAge) -> Millis {
        if self.expires == NEVER {
            self.aged_from.saturating_add(max_age.ttl)
        } else {
            self.expires
        }
    }

    /// Neither expired nor evicted.
    #[inline]
    pub(crate) fn is_valid(&self, now: Millis) -> bool {
        now < self.expires && self.is_alive()
    }

    /// Not expired, and not due for a refresh.
    #[inline]
    pub(crate) fn is_fresh(&self, now: Millis, max_age: MaxAge) -> bool {
        now < self.expires_for(max_age)
            && now < self.aged_from.saturating_add(max_age.refresh_after)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn suits<Tag: AsRef<str>>(&self, reader: &Reader<'_, Tag>) -> bool {
        let has_tag =
            |wanted: &Tag| self.guard.as_ref().is_some_and(|it| it.has_tag(wanted.as_ref()));
        self.version == reader.version
            && self.rare.as_ref().is_none_or(|rare| reader.instance.may_read(rare.writer))
            && self.is_alive()
            && (reader.tags.is_empty() || reader.tags.iter().all(has_tag))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn is_alive(&self) -> bool {
        self.guard.as_ref().is_none_or(|guard| guard.is_alive())
            && self.basis().is_none_or(|basis| basis.is_alive())
    }

    pub(crate) fn tags(&self) -> impl Iterator<Item = SmolStr> {
        let tag = |cell: Arc<Cell>| Some(cell.name().filter(|it| it.0 == Role::Tag)?.1.clone());
        self.guard.iter().flat_map(Cell::parts).filter_map(tag)
    }

    #[inline]
    pub(crate) fn basis(&self) -> Option<&Arc<Cell>> {
        self.basis.as_ref().map(Basis::cell)
    }

    /// Adds what a value depends on that is built from this one, besides its key.
    pub(crate) fn add_to(&self, reads: &mut Reads) {
        self.tags().for_each(|tag| reads.names.add(tag, None));
        self.basis().into_iter().for_each(|basis| reads.add_cell(basis));
    }

    /// Tells whether a key still holds the entry that a caller saw. A body may return one `Arc` each time.
    pub(crate) fn identity(&self) -> (usize, Millis, bool) {
        (self.value.address(), self.expires, self.is_alive())
    }
}

#[inline]
fn add(bytes: NonZeroU32, more: usize) -> NonZeroU32 {
    bytes.saturating_add(u32::try_from(more).unwrap_or(u32::MAX))
}
