//! `refresh` and `verify` run the bodies of keys that have a value. Inside one outermost call they do
//! so once for each key, or a recursion would take exponential time.

use super::{Load, Mode, Verification};

impl Load {
    /// Makes it an ordinary call if all its keys have had their turn.
    pub(super) fn skip_reloaded(&mut self) {
        let Self { call, keys, caller, .. } = self;
        if !call.is_forced() && call.verification == Verification::None {
            return;
        }
        let (refresh, service) = (call.context.scopes().mode.number(), call.core.id());
        let has_all = caller.frame.with_nest(|nest| {
            keys.iter().all(|key| nest.reloaded.contains(&(refresh, service, key.name.clone())))
        });
        if has_all == Some(true) {
            call.context = call.context.clone().changed(|it| it.mode = Mode::Normal);
            call.verification = Verification::None;
        }
    }

    /// The key at `index` has been refreshed, or is being verified.
    pub(super) fn note_reloaded(&self, index: usize) {
        let Self { call, keys, caller, .. } = self;
        if call.is_forced() {
            let reloaded =
                (call.context.scopes().mode.number(), call.core.id(), keys[index].name.clone());
            caller.frame.with_nest(|nest| nest.reloaded.insert(reloaded));
        }
    }
}
