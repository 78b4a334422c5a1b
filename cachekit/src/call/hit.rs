//! The fast path: a fresh value of the right type in the local tier. Outside a load it never
//! allocates, and whatever it does not answer is looked at again by the general path.

use super::{Context, Core, Mode};
use crate::clock;
use crate::memory::{Entry, MaxAge, Reader};
use crate::options::Placement;
use crate::stats::Site;

pub(crate) struct Probe<'a, Tag> {
    pub(crate) site: &'static Site,
    pub(crate) key: &'a str,
    pub(crate) reader: Reader<'a, Tag>,
    pub(crate) placement: Placement,
    pub(crate) max_age: MaxAge,
}

/// What the futures around a call mean for its hit.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Scope {
    #[default]
    Plain,
    InsideLoad,
    /// The value that is being built will be written to a store.
    InsideSharedLoad,
    SkipsTier,
}

impl Scope {
    #[inline]
    pub(crate) fn of(context: &Context) -> Self {
        if context.mode != Mode::Normal || context.transaction.is_some() {
            Self::SkipsTier
        } else if context.shared_depth > 0 {
            Self::InsideSharedLoad
        } else if context.frame.is_some() {
            Self::InsideLoad
        } else {
            Self::Plain
        }
    }
}

impl Core {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hit<T: 'static>(
        &self,
        probe: &Probe<'_, impl AsRef<str>>,
        scope: Scope,
        clone: impl FnOnce(&T) -> T,
    ) -> Option<T> {
        let in_tier = match probe.placement {
            Placement::Service => self.remote.is_none() || self.settings.local_tier,
            Placement::Local => true,
            Placement::Request => false,
        };
        let may_use_tier = match scope {
            Scope::Plain | Scope::InsideLoad => true,
            Scope::InsideSharedLoad => self.remote.is_none(),
            Scope::SkipsTier => false,
        };
        if !in_tier || !may_use_tier || !self.is_enabled() {
            return None;
        }
        let uptime = clock::uptime();
        if !self.tier.is_trusted(uptime) {
            return None;
        }
        let now = self.settings.clock.at(uptime);
        let value = self.tier.read(probe.key, |entry| {
            let usable = entry.is_fresh(now, probe.max_age) && entry.suits(&probe.reader);
            let value = entry.value.as_any().downcast_ref().filter(|_| usable)?;
            if scope != Scope::Plain {
                note_nested_hit(self, probe.key, entry);
            }
            Some(clone(value))
        })?;
        self.recorder.hit(probe.site);
        Some(value)
    }

    /// Whether the caller is building a value for the store, which must not be built from a tier
    /// that lags behind it. `depth` is how many such loads had begun when the tier was created.
    #[inline]
    pub(super) fn may_lag(&self, context: &Context, depth: u32) -> bool {
        self.remote.is_some() && context.shared_depth > depth
    }
}

#[cold]
fn note_nested_hit(core: &Core, key: &str, entry: &Entry) {
    Context::with(|context| {
        if let Some(frame) = context.dependent() {
            frame.note_service(core.id());
            frame.depend_on_key(key);
            entry.tag_names().chain(entry.dependencies()).for_each(|name| frame.depend_on(name));
        }
    });
}
