//! Whether any of many cells is dead, without a visit to each.
//!
//! Cells lie all over the heap, so a hit that looked at twenty would spend most of its time waiting
//! for memory. Each cell therefore also has one bit in a word that it shares with 63 others. The
//! words are few enough to stay in the processor's cache, and cells made together share one. And
//! while no cell at all has died since an entry's last check, not even the words are read.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::sync::{AtomicU64, Mutex};

/// Words that are allocated together mostly lie together.
const WORDS_AT_ONCE: usize = 128;

/// Some bits of one word. A bit is set when its cell dies, and is never used again.
#[derive(Clone)]
pub(super) struct Bits {
    word: Arc<AtomicU64>,
    mask: u64,
}

/// The bits of one journal's cells.
#[derive(Default)]
pub(super) struct Flags {
    unused: Mutex<Vec<Bits>>,
    /// Counts a bit once it has been set.
    deaths: AtomicU64,
}

impl Flags {
    pub(super) fn take_bit(&self) -> Bits {
        let (mut unused, new) =
            (self.unused.lock(), || Bits { word: Arc::default(), mask: u64::MAX });
        let Bits { word, mask } = unused.pop().unwrap_or_else(|| {
            unused.resize_with(WORDS_AT_ONCE - 1, new);
            new()
        });
        let lowest = 1 << mask.trailing_zeros();
        if mask != lowest {
            unused.push(Bits { word: word.clone(), mask: mask ^ lowest });
        }
        Bits { word, mask: lowest }
    }

    pub(super) fn set(&self, bits: &Bits) {
        bits.word.fetch_or(bits.mask, SeqCst);
        self.deaths.fetch_add(1, SeqCst);
    }
}

/// The bits of one entry's cells.
pub(super) struct FlagSet {
    flags: Arc<Flags>,
    /// Each word once.
    bits: Box<[Bits]>,
    /// The number of deaths when all were last seen clear.
    clear_at: AtomicU64,
}

impl FlagSet {
    pub(super) fn new<'a>(flags: Arc<Flags>, bits: impl Iterator<Item = &'a Bits>) -> Self {
        let mut bits: Vec<_> = bits.cloned().collect();
        bits.sort_unstable_by_key(|bits| Arc::as_ptr(&bits.word));
        bits.dedup_by(|next, kept| {
            let is_same_word = Arc::ptr_eq(&next.word, &kept.word);
            if is_same_word {
                kept.mask |= next.mask;
            }
            is_same_word
        });
        Self { flags, bits: bits.into(), clear_at: AtomicU64::new(u64::MAX) }
    }

    #[inline]
    pub(super) fn is_clear(&self) -> bool {
        let deaths = self.flags.deaths.load(SeqCst);
        if self.clear_at.load(SeqCst) == deaths {
            return true;
        }
        let set = self.bits.iter().fold(0, |set, bits| set | (bits.word.load(SeqCst) & bits.mask));
        if set == 0 {
            self.clear_at.store(deaths, SeqCst);
        }
        set == 0
    }
}

impl Clone for FlagSet {
    fn clone(&self) -> Self {
        Self::new(self.flags.clone(), self.bits.iter())
    }
}
