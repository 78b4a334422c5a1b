//! Entries that a feed cannot vouch for count as expired. See [`Warrants`](crate::names::Warrants).

use super::Call;
use crate::clock::{self, Lifespan, Millis};
use crate::memory::Entry;
use crate::names::Doubts;
use crate::remote::format::record::Content;

impl Call {
    /// That of an entry in process. `now` is on its clock.
    #[inline]
    pub(super) fn vouched_life(&self, key: &str, entry: &Entry, now: Millis) -> Lifespan {
        let life = self.policy.limit(entry.life());
        match self.core.warrants.doubts() {
            Some(doubts) if doubts.cover(key) || entry.is_in_doubt(&doubts) => {
                ended(life, &doubts, now)
            }
            _ => life,
        }
    }

    /// The same for a record.
    #[inline]
    pub(super) fn vouched_life_on_store(
        &self,
        key: &str,
        content: &Content<'_>,
        wall: Millis,
    ) -> Lifespan {
        let life = self.policy.limit(content.life);
        let names = || content.tag_names().chain(content.dependencies());
        match self.core.warrants.doubts() {
            Some(doubts) if doubts.cover(key) || names().any(|name| doubts.cover(name)) => {
                ended(life, &doubts, wall)
            }
            _ => life,
        }
    }
}

/// When the doubt began, or for a later value when that was loaded.
fn ended(life: Lifespan, doubts: &Doubts, now: Millis) -> Lifespan {
    let began = now.saturating_sub(clock::uptime().saturating_sub(doubts.since));
    Lifespan { expires: life.expires.min(began.max(life.aged_from)).min(now), idle: None, ..life }
}
