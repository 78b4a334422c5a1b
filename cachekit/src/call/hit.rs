//! The fast path: a fresh value of the right type in memory. Outside a load it never allocates, and
//! whatever it does not answer is looked at again by a [`Load`](super::Load).

use std::sync::Arc;

use super::{Context, Core, Mode, Verification};
use crate::clock::{self, Expiry};
use crate::memory::{Entry, HashedKey, MaxAge, Reader};
use crate::options::Placement;
use crate::runtime::Driver;
use crate::value::Value;

pub(crate) struct Probe<'a, Tag> {
    pub(crate) driver: Driver,
    pub(crate) key: HashedKey<'a>,
    pub(crate) reader: Reader<'a, Tag>,
    pub(crate) placement: Placement,
    pub(crate) max_age: MaxAge,
}

/// What the fast path leaves to a call that it did not answer.
#[allow(missing_debug_implementations, reason = "public only for expansions")]
pub struct Missed {
    pub(crate) core: Arc<Core>,
    pub(crate) verification: Verification,
    pub(crate) scope: Scope,
    pub(crate) hash: u64,
}

/// What the futures around a call mean for its hit.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Scope {
    #[default]
    Plain,
    InsideLoad,
    /// The value that is being built will be written to a store.
    InsideStoreLoad,
    SkipsMemory,
}

impl Scope {
    #[inline]
    pub(crate) fn of(context: &Context) -> Self {
        let scopes = context.scopes();
        if scopes.mode != Mode::Normal || scopes.transaction.is_some() {
            Self::SkipsMemory
        } else if scopes.store_depth > 0 {
            Self::InsideStoreLoad
        } else if context.frame.is_some() {
            Self::InsideLoad
        } else {
            Self::Plain
        }
    }
}

impl Core {
    /// Says whether there was a value, and `take` took it. The caller counts the hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hit(
        &self,
        probe: &Probe<'_, impl AsRef<str>>,
        scope: Scope,
        take: impl FnOnce(&Value) -> bool,
    ) -> bool {
        let is_in_memory = match probe.placement {
            Placement::Service => {
                self.remote.is_none()
                    || self.settings.local_tier
                    || self.driver(probe.driver) == Driver::Thread
            }
            Placement::Local => true,
            Placement::Request => false,
        };
        let may_use_memory = match scope {
            Scope::Plain | Scope::InsideLoad => true,
            Scope::InsideStoreLoad => self.remote.is_none(),
            Scope::SkipsMemory => false,
        };
        if !is_in_memory || !may_use_memory || !self.is_enabled() {
            return false;
        }
        let found = self.memory.main.read(
            probe.key,
            #[cfg_attr(not(debug_assertions), inline(always))]
            |entry| {
                let uptime = clock::uptime();
                let now = self.settings.clock.at(uptime);
                let suits = self.memory.is_trusted(uptime)
                    && self.warrants.are_valid(uptime)
                    && entry.is_fresh(now, probe.max_age)
                    && entry.suits(&probe.reader);
                if !suits {
                    return None;
                }
                let is_taken = take(&entry.value);
                // Afterwards, so that its cache miss overlaps the value's.
                entry.note_use(now);
                if is_taken && scope != Scope::Plain {
                    self.note_nested_hit(probe.key.text, entry, probe.max_age);
                }
                is_taken.then_some(())
            },
        );
        found.is_some()
    }

    #[cold]
    fn note_nested_hit(&self, key: &str, entry: &Entry, max_age: MaxAge) {
        Context::with(|context| {
            let Some(frame) = context.dependent() else { return };
            frame.note(self.id(), Expiry::in_memory(entry.expires_for(max_age)), |reads| {
                reads.names.add_key(key);
                entry.add_to(reads);
            });
        });
    }
}
