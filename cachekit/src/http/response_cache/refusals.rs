//! The keys whose responses could not be stored lately.
//!
//! Requests for those do not wait for each other, since they would be handed nothing, and take no
//! lease. It is only a hint: a key that is forgotten costs one wait, and a wrong one costs one miss.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::quality::RandomState;
use http::HeaderMap;
use http::header::ACCEPT_ENCODING;

const SLOTS: usize = 4096;

/// The lowest bits of a slot hold its [`Refusal`], and the others are those of its key's hash.
const KIND: u64 = 0b11;

/// The hash of a key and of the request's encodings, since each is a response of its own.
#[derive(Clone, Copy)]
pub(super) struct Subject(u64);

/// What a refusal says of the key's next response.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Refusal {
    /// It counts as lasting when it comes twice in a row.
    Passing = 1,
    Lasting,
    /// Lasting, because it has no length even without compression.
    Stream,
}

pub(super) struct Refusals {
    slots: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl Refusals {
    pub(super) fn new() -> Self {
        let slots = std::iter::repeat_with(AtomicU64::default).take(SLOTS).collect();
        Self { slots, hasher: RandomState::default() }
    }

    pub(super) fn subject(&self, key: &str, request: &HeaderMap) -> Subject {
        Subject(self.hasher.hash_one((key, request.get(ACCEPT_ENCODING))))
    }

    pub(super) fn contains(&self, subject: Subject) -> bool {
        self.kind(subject).is_some_and(|kind| kind >= Refusal::Lasting as u64)
    }

    pub(super) fn is_stream(&self, subject: Subject) -> bool {
        self.kind(subject) == Some(Refusal::Stream as u64)
    }

    pub(super) fn note(&self, subject: Subject, refusal: Refusal) {
        let is_repeated = refusal == Refusal::Passing && self.kind(subject).is_some();
        let refusal = if is_repeated { Refusal::Lasting } else { refusal };
        self.slot(subject).store(subject.0 & !KIND | refusal as u64, Relaxed);
    }

    pub(super) fn forget(&self, subject: Subject) {
        if self.kind(subject).is_some() {
            self.slot(subject).store(0, Relaxed);
        }
    }

    fn kind(&self, subject: Subject) -> Option<u64> {
        let slot = self.slot(subject).load(Relaxed);
        (slot & !KIND == subject.0 & !KIND).then_some(slot & KIND)
    }

    fn slot(&self, Subject(hash): Subject) -> &AtomicU64 {
        &self.slots[hash as usize % SLOTS]
    }
}
