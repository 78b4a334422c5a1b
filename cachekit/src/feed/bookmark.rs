//! The record that says how far a store has been evicted, and whether a node is at work on more.
//!
//! A position is a fact about the store: all changes up to it have been evicted there. So it is kept
//! beside the entries, is lost with them, and may be written by any node.
//!
//! A *claim* only saves work. Evicting twice is harmless, so a node that cannot read or write the
//! bookmark goes ahead, and so does one that finds a claim which nobody renews.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Position, target};
use crate::Error;
use crate::call::Core;
use crate::store::{Condition, Stamp, Write};

const KEPT: Duration = Duration::from_secs(7 * 86_400);

/// Stands where other records have their flags.
const KIND: &[u8] = &[32];

/// After the position, where released nodes pass over it.
const CLAIM: &[u8] = b"\n";

const CLAIM_LAPSES: Duration = Duration::from_secs(1);
const CLAIM_RENEWED: Duration = Duration::from_millis(250);

pub(super) struct Bookmark {
    core: Arc<Core>,
    name: String,
    /// As this node last read or wrote it, without a claim.
    content: Vec<u8>,
    is_claimed: bool,
    unchanged: Condition,
    changed_at: Instant,
    /// The last two times that this node found another position in it, the later first.
    moves: [Instant; 2],
}

impl Bookmark {
    pub(super) fn new(core: Arc<Core>, name: String) -> Self {
        let (content, unchanged, now) = (Vec::new(), Condition::Absent, Instant::now());
        Self { core, name, content, is_claimed: false, unchanged, changed_at: now, moves: [now; 2] }
    }

    pub(super) async fn read<P: Position>(&mut self) -> Result<Option<P>, Error> {
        self.fetch().await?;
        Ok(P::decode(&self.content))
    }

    async fn fetch(&mut self) -> Result<(), Error> {
        let Some(store) = target::store(&self.core) else { return Ok(()) };
        let record = store.read_one(&store.keyspace().bookkeeping(&self.name)).await?;
        let content = record.as_deref().and_then(|it| it.get(Stamp::LEN..)?.strip_prefix(KIND));
        let (content, unchanged) =
            (content.unwrap_or_default(), Condition::unchanged(record.as_deref()));
        if unchanged != self.unchanged {
            (self.unchanged, self.changed_at) = (unchanged, Instant::now());
        }
        self.is_claimed = content.ends_with(CLAIM);
        let content = content.strip_suffix(CLAIM).unwrap_or(content);
        if content != self.content {
            (self.content, self.moves) = (content.to_vec(), [Instant::now(), self.moves[0]]);
        }
        Ok(())
    }

    /// Whether its position comes from work that began after `time`.
    pub(super) fn is_from_after(&self, time: Instant) -> bool {
        self.moves[1] > time
    }

    fn is_free(&self) -> bool {
        !self.is_claimed || self.changed_at.elapsed() >= CLAIM_LAPSES
    }

    /// Whether the node that was at work at the last read still is, as far as this one can tell.
    pub(super) async fn is_still_claimed(&mut self) -> bool {
        let before = self.moves;
        self.fetch().await.is_ok() && !self.is_free() && self.moves == before
    }

    /// Call it after a [`read`](Self::read). False if another node is at work, or has been since.
    pub(super) async fn claim(&mut self) -> bool {
        self.is_free() && self.write(CLAIM, self.unchanged).await.unwrap_or(true)
    }

    /// Never ends.
    pub(super) async fn keep_claim<T>(&mut self) -> T {
        loop {
            tokio::time::sleep(CLAIM_RENEWED).await;
            if self.is_claimed {
                let _ = self.write(CLAIM, self.unchanged).await;
            }
        }
    }

    /// Ends any claim. A failure is counted, and costs some evictions that were already made.
    pub(super) async fn save<P: Position>(&mut self, position: Option<&P>) {
        self.content = position.map(P::encode).unwrap_or_default();
        let _ = self.write(&[], Condition::Always).await;
    }

    /// Saves a position that this node has reached without evicting, unless others see to the bookmark.
    pub(super) async fn keep_up<P: Position>(&mut self, position: &P) {
        let before = self.unchanged;
        let Ok(saved) = self.read::<P>().await else { return };
        if saved.is_none_or(|saved| self.unchanged == before && saved != *position) {
            self.content = position.encode();
            let _ = self.write(&[], self.unchanged).await;
        }
    }

    async fn write(&mut self, claim: &[u8], only_if: Condition) -> Result<bool, Error> {
        let Some(store) = target::store(&self.core) else { return Ok(true) };
        let (key, stamp) = (store.keyspace().bookkeeping(&self.name), Stamp::random());
        let record = [stamp.as_bytes(), KIND, &self.content, claim].concat();
        let is_written =
            store.write_one(Write::put(key, record, Some(KEPT)).only_if(only_if)).await?;
        self.is_claimed = is_written && !claim.is_empty();
        if is_written {
            self.unchanged = Condition::Stamp(stamp);
        }
        Ok(is_written)
    }
}
