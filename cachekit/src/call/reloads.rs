//! `refresh` and `verify` run the bodies of keys that have a value, so in a recursion they would take
//! exponential time. The outermost call therefore counts the keys that are reloaded a second time, and
//! past a limit reads those as usual.

use smol_str::SmolStr;

use super::{Call, Load, Verification};
use crate::flight::Reload;

const MOST_REPEATS: u32 = 256;

impl Call {
    fn reload(&self, key: &SmolStr) -> Reload {
        let home = self.tier().map_or(self.core.id().0, |tier| std::ptr::from_ref(tier).addr());
        Reload { refresh: self.context.scopes().mode.number(), home, key: key.clone() }
    }
}

impl Load {
    pub(super) fn skip_reloaded(&mut self) {
        let Self { call, keys, caller, .. } = self;
        if !call.is_forced() && call.verification == Verification::None {
            return;
        }
        let repeats = caller.frame.with_nest(|nest| {
            let is_repeat = keys.iter().all(|key| nest.reloaded.contains(&call.reload(&key.name)));
            nest.repeats = nest.repeats.saturating_add(is_repeat.into());
            is_repeat.then_some(nest.repeats)
        });
        if repeats.flatten() > Some(MOST_REPEATS) {
            (call.is_refresh, call.verification) = (false, Verification::None);
        }
    }

    /// The key at `index` has been refreshed, or is being verified.
    pub(super) fn note_reloaded(&self, index: usize) {
        let (Self { call, caller, .. }, key) = (self, &self.keys[index].name);
        if call.is_forced() {
            let _older = caller.frame.with_nest(|nest| {
                nest.reloaded.insert(call.reload(key));
                nest.kept.remove(&(call.core.id(), key.clone()))
            });
        }
    }
}
