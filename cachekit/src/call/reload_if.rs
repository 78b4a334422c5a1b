//! `reload_if`: the caller's own judgement of a cached value.
//!
//! An entry that it rejects counts as expired for the rest of that call, and for no other. So the call
//! shares a load as after any miss. It takes the value of that load as it is, unless somebody may have had
//! that before the call began, and judges any other.

use super::cached::Age;
use super::key::State;
use super::{Call, Load};
use crate::stats::Count;
use crate::value::Value;

impl Call {
    pub(super) fn has_reload_if(&self) -> bool {
        self.hooks.as_ref().is_some_and(|hooks| hooks.has_reload_if)
    }

    /// `age`, unless this is the entry that the call has rejected.
    pub(super) fn unless_rejected(&self, age: Age, identity: u64) -> Age {
        match &self.rejected {
            Some(rejected) if rejected.identity == identity => age.max(Age::Expired),
            _ => age,
        }
    }
}

impl Load {
    /// Shows `rejects` what was found for a single key. Says whether to resolve it again.
    pub(crate) fn judge(&mut self, rejects: impl FnOnce(&Value) -> bool) -> bool {
        let is_judged = self.call.has_reload_if() && !self.call.is_forced();
        let Self { call, keys, caller, .. } = self;
        let Some(key) = keys.first_mut().filter(|_| is_judged) else { return false };
        let found = key.cached.as_mut().filter(|it| it.age < Age::Expired && !it.is_awaited);
        let rejected = found.filter(|cached| rejects(&cached.value));
        match (std::mem::take(&mut self.is_uncounted), &rejected) {
            (true, Some(_)) => call.count(Count::Miss),
            (true, None) => call.core.recorder.hit(call.site),
            (false, _) => {}
        }
        let Some(rejected) = rejected else { return false };

        rejected.age = Age::Expired;
        call.rejected = Some(Box::new(rejected.clone()));
        if !key.is_found() {
            return false;
        }
        self.body.time = None;
        key.state = if caller.tries_again() { State::OPEN } else { State::Alone };
        key.is_open()
    }
}
