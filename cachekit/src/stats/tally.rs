//! The counters of one template, striped so that threads share no cache line.
//!
//! The first threads to count each get a stripe to themselves for as long as they live, and so add to it
//! without an atomic operation. The others share the rest.

use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU64, AtomicUsize};

const OWNED: usize = u16::BITS as usize;
const STRIPES: usize = OWNED + 8;
const UNKNOWN: usize = usize::MAX;

/// One bit for each stripe that has an owner.
static TAKEN: AtomicU16 = AtomicU16::new(0);

thread_local! {
    static STRIPE: Cell<usize> = const { Cell::new(UNKNOWN) };
    static OWNERSHIP: Ownership = const { Ownership };
}

#[derive(Clone, Copy)]
pub(crate) enum Count {
    Hit,
    Miss,
    Load,
    LoadNanos,
    Eviction,
    LoadFailure,
    Stale,
    RefusedFill,
    Mismatch,
    StoreError,
    CodecError,
    Oversized,
}

#[derive(Default)]
#[repr(align(64))]
struct Stripe([AtomicU64; Count::Oversized as usize + 1]);

#[derive(Default)]
pub(super) struct Stripes([Stripe; STRIPES]);

/// This thread's stripe.
#[derive(Clone, Copy)]
pub(crate) struct Tally<'a> {
    stripe: &'a Stripe,
    is_owned: bool,
}

impl Stripes {
    #[inline]
    pub(super) fn own(&self) -> Tally<'_> {
        let index = match STRIPE.get() {
            index @ ..STRIPES => index,
            _ => take_stripe() % STRIPES,
        };
        Tally { stripe: &self.0[index], is_owned: index < OWNED }
    }

    pub(super) fn sum(&self, count: Count) -> u64 {
        self.0
            .iter()
            .fold(0, |sum, stripe| sum.wrapping_add(stripe.0[count as usize].load(Relaxed)))
    }
}

impl Tally<'_> {
    #[inline]
    pub(crate) fn get(self, count: Count) -> u64 {
        self.stripe.0[count as usize].load(Relaxed)
    }

    #[inline]
    pub(crate) fn add(self, count: Count, amount: u64) {
        let counter = &self.stripe.0[count as usize];
        if self.is_owned {
            counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
        } else {
            counter.fetch_add(amount, Relaxed);
        }
    }
}

#[cold]
fn take_stripe() -> usize {
    static SHARERS: AtomicUsize = AtomicUsize::new(0);
    let take_lowest = |taken: u16| taken.checked_add(1).map(|next| taken | next);
    // A thread that is ending could not give it back.
    let owned = OWNERSHIP.try_with(|_| TAKEN.fetch_update(AcqRel, Acquire, take_lowest).ok());
    STRIPE.set(match owned.ok().flatten() {
        Some(before) => before.trailing_ones() as usize,
        None => OWNED + SHARERS.fetch_add(1, Relaxed) % (STRIPES - OWNED),
    });
    STRIPE.get()
}

struct Ownership;

impl Drop for Ownership {
    fn drop(&mut self) {
        if let index @ ..OWNED = STRIPE.replace(UNKNOWN) {
            TAKEN.fetch_and(!(1 << index), Release);
        }
    }
}
