use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use smol_str::SmolStr;

use super::room::Seat;
use crate::clock::{Idle, Lifespan, Millis, NEVER};
use crate::flight::Reads;
use crate::names::{Basis, Cell, Doubts, Role};
use crate::remote::Certificate;
use crate::runtime::Cleanup;
use crate::value::{Fingerprint, Instance, Value};

/// An entry's share of the tables, and the allocator's header on its value.
const ENTRY_OVERHEAD: NonZeroU32 = NonZeroU32::new(256).unwrap();

/// Stands for the bytes of a value whose size is not known.
const UNKNOWN: NonZeroU32 = NonZeroU32::MIN;

/// How often in an idle period a use is written down, at most. Each write takes the entry's cache line
/// from the other cores.
const RENEWALS_IN_PROCESS: Millis = 1000;

/// A value in process. What few entries need is boxed, so that a hit reads little memory.
pub(crate) struct Entry {
    pub(crate) value: Value,
    aged_from: Millis,
    /// A hit puts it off, where the entry has an idle period.
    expires: AtomicU64,
    /// Its own tags, and in a request's tier its own key.
    pub(super) guard: Option<Arc<Cell>>,
    basis: Option<Basis>,
    rare: Option<Box<Rare>>,
    pub(crate) version: u32,
    /// Never zero, so that an `Option` of an entry takes no more room.
    bytes: NonZeroU32,
}

/// A hit reads the first two fields, so they stay side by side.
#[derive(Default)]
#[repr(C)]
struct Rare {
    idle: Option<Idle>,
    writer: Fingerprint,
    /// The last attempt to replace the value failed.
    after_failure: bool,
    grace: Millis,
    certificate: Option<Certificate>,
    seat: Option<Seat>,
    cleanup: Option<Box<Cleanup>>,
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

impl Entry {
    #[inline]
    pub(crate) fn new(
        value: Value,
        bytes: Option<usize>,
        life: Lifespan,
        version: u32,
        writer: Fingerprint,
    ) -> Self {
        let (idle, grace) = (life.idle, life.grace());
        let is_rare = idle.is_some() || grace > 0 || writer != Fingerprint::default();
        let bytes = bytes.map_or(UNKNOWN, |bytes| add(ENTRY_OVERHEAD, bytes));
        Self {
            value,
            aged_from: life.aged_from,
            expires: life.expires.into(),
            guard: None,
            basis: None,
            rare: is_rare.then(|| Box::new(Rare { idle, writer, grace, ..Rare::default() })),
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
        self.rare.get_or_insert_default().certificate = Some(certificate);
    }

    pub(super) fn reserve(&mut self, seat: Seat) {
        self.rare.get_or_insert_default().seat = Some(seat);
    }

    #[inline]
    pub(super) fn seat(&mut self) -> Option<&mut Seat> {
        self.rare.as_mut()?.seat.as_mut()
    }

    /// It starts when the entry is dropped.
    pub(crate) fn end_with(&mut self, cleanup: Cleanup) {
        self.rare.get_or_insert_default().cleanup = Some(Box::new(cleanup));
    }

    pub(crate) fn cleanup(&self) -> Option<&Cleanup> {
        self.rare.as_ref()?.cleanup.as_deref()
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

    /// As its room counts it.
    #[inline]
    pub(super) fn bytes_with(&self, key: &str) -> u64 {
        u64::from(self.bytes.max(ENTRY_OVERHEAD).get()) + key.len() as u64
    }

    #[inline]
    pub(crate) fn expires(&self) -> Millis {
        self.expires.load(Relaxed)
    }

    #[inline]
    pub(super) fn kept_until(&self) -> Millis {
        self.rare.as_ref().map_or(self.expires(), |rare| self.expires().saturating_add(rare.grace))
    }

    pub(crate) fn life(&self) -> Lifespan {
        let (idle, grace) = self.rare.as_ref().map_or((None, 0), |rare| (rare.idle, rare.grace));
        let (aged_from, expires) = (self.aged_from, self.expires());
        Lifespan { aged_from, expires, kept_until: expires.saturating_add(grace), idle }
    }

    /// It has been read, before its expiry.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn note_use(&self, now: Millis) {
        let Some(idle) = self.rare.as_ref().and_then(|rare| rare.idle) else { return };
        if now >= idle.renewal_due(self.expires(), RENEWALS_IN_PROCESS) {
            self.expires.fetch_max(idle.expiry_if_used(now), Relaxed);
        }
    }

    pub(super) fn touch(&mut self, now: Millis, ttl: Millis) {
        let life = self.life().touched(now, ttl);
        *self.expires.get_mut() = life.expires;
        self.rare.iter_mut().for_each(|rare| rare.idle = life.idle);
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
        match self.expires() {
            NEVER => self.aged_from.saturating_add(max_age.ttl),
            expires => expires,
        }
    }

    /// Neither expired nor evicted.
    #[inline]
    pub(crate) fn is_valid(&self, now: Millis) -> bool {
        now < self.expires() && self.is_alive()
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
            && self.rare.as_ref().is_none_or(|rare| reader.instance.may_read(&rare.writer))
            && self.is_alive()
            && (reader.tags.is_empty() || reader.tags.iter().all(has_tag))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn is_alive(&self) -> bool {
        self.guard.as_ref().is_none_or(|guard| guard.is_alive())
            && self.basis().is_none_or(|basis| basis.is_alive())
    }

    /// By its tags, or by what it was built from.
    pub(crate) fn is_in_doubt(&self, doubts: &Doubts) -> bool {
        self.guard.iter().chain(self.basis()).any(|cell| cell.is_in_doubt(doubts))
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
        (self.value.address(), self.aged_from, self.is_alive())
    }
}

#[inline]
fn add(bytes: NonZeroU32, more: usize) -> NonZeroU32 {
    bytes.saturating_add(u32::try_from(more).unwrap_or(u32::MAX))
}
