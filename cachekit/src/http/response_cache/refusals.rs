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

/// The lowest bit of a slot, whose other bits are those of its key's hash.
const IS_LASTING: u64 = 1;

/// The hash of a key and of the request's encodings, since each is a response of its own.
#[derive(Clone, Copy)]
pub(super) struct Subject(u64);

/// What a refusal says of the key's next response.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Refusal {
    Lasting,
    /// It counts as lasting when it comes twice in a row.
    Passing,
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
        let (slot, hash) = self.slot(subject);
        slot.load(Relaxed) == hash | IS_LASTING
    }

    pub(super) fn note(&self, subject: Subject, refusal: Refusal) {
        let (slot, hash) = self.slot(subject);
        let is_lasting = refusal == Refusal::Lasting || slot.load(Relaxed) & !IS_LASTING == hash;
        slot.store(hash | u64::from(is_lasting), Relaxed);
    }

    pub(super) fn forget(&self, subject: Subject) {
        let (slot, hash) = self.slot(subject);
        if slot.load(Relaxed) & !IS_LASTING == hash {
            slot.store(0, Relaxed);
        }
    }

    fn slot(&self, Subject(hash): Subject) -> (&AtomicU64, u64) {
        (&self.slots[hash as usize % SLOTS], hash & !IS_LASTING)
    }
}
