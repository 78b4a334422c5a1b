//! Entries that a feed cannot vouch for count as expired. See [`Warrants`](crate::names::Warrants).

use std::sync::Arc;

use super::Call;
use super::cached::Query;
use crate::clock::{self, Lifespan, Millis};
use crate::flight::Reads;
use crate::memory::Entry;
use crate::names::Doubts;
use crate::remote::format::record::Content;

impl Call {
    /// What is left of the `life` of an entry in process. `now` is on its clock.
    #[inline]
    pub(super) fn vouched(
        &self,
        life: Lifespan,
        key: &str,
        entry: &Entry,
        now: Millis,
    ) -> Lifespan {
        let covers = |doubts: &Arc<Doubts>| doubts.cover(key) || entry.is_in_doubt(doubts);
        self.core.warrants.doubts().filter(covers).map_or(life, |doubts| ended(life, &doubts, now))
    }

    /// The same for a record.
    #[inline]
    pub(super) fn vouched_on_store(
        &self,
        key: &str,
        content: &Content<'_>,
        wall: Millis,
    ) -> Lifespan {
        let (life, names) = (content.life, || content.tag_names().chain(content.dependencies()));
        let covers = |doubts: &Arc<Doubts>| doubts.cover(key) || names().any(|it| doubts.cover(it));
        self.core.warrants.doubts().filter(covers).map_or(life, |doubts| ended(life, &doubts, wall))
    }

    /// For a value or an error that is in no entry.
    pub(super) fn is_in_doubt(&self, (key, tags): Query<'_>, reads: Option<&Reads>) -> bool {
        let Some(doubts) = self.core.warrants.doubts() else { return false };
        let mut names = tags.iter().chain(reads.into_iter().flat_map(|reads| reads.names.names()));
        let mut cells = reads.into_iter().flat_map(|reads| &reads.cells);
        doubts.cover(key)
            || names.any(|it| doubts.cover(it))
            || cells.any(|it| it.is_in_doubt(&doubts))
    }
}

/// When the doubt began, or for a later value when that was loaded.
fn ended(life: Lifespan, doubts: &Doubts, now: Millis) -> Lifespan {
    let began = now.saturating_sub(clock::uptime().saturating_sub(doubts.since));
    Lifespan { expires: life.expires.min(began.max(life.aged_from)).min(now), idle: None, ..life }
}
