//! The stale reads that docs/consistency.md allows while the store is out of reach.

use super::history::History;
use crate::simulation::database::{Row, View};
use crate::simulation::log::{Log, Read};
use crate::simulation::world::World;

/// A read that missed another node's eviction.
struct Stale<'a> {
    world: &'a World,
    history: &'a History<'a>,
    read: &'a Read,
    /// When the first eviction that it missed was acknowledged.
    missed: u64,
}

/// No node may miss an eviction of its own, nor another's while the store is healthy.
pub(super) fn apply(
    world: &World,
    log: &Log,
    history: &History<'_>,
    read: &Read,
    row: Row,
) -> bool {
    let heard = log.entries[&history.entry.evicted_with()].acknowledgements.iter();
    let missed = heard.filter(|heard| heard.version > row.version).find_map(|heard| heard.at);
    let Some(missed) = missed else { return false };
    let stale = Stale { world, history, read, missed };
    row.version >= read.floor.own
        && log.faults.iter().any(|fault| fault.touches(read.span))
        && stale.rests_on_its_request()
}

impl Stale<'_> {
    /// A load that cannot be stored may use its caller's request scope.
    fn rests_on_its_request(&self) -> bool {
        let heard = self.missed + self.world.lag(View::Memo.of(self.history.entry.id));
        self.history.entry.view == View::Report
            && self.read.scope.is_some_and(|scope| scope.opened <= heard)
    }
}
