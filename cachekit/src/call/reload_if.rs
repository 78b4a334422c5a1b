//! `reload_if`: the caller's own judgement of a cached value.
//!
//! An entry that it rejects counts as expired for the rest of that call, and for no other. So the call
//! shares a load as after any miss, and takes whatever replaces the entry as it is.

use super::cached::{Age, Cached};
use super::key::State;
use super::{Call, Load, Verification};
use crate::stats::Count;
use crate::value::Value;

/// How far a call is with its `reload_if`.
#[derive(Clone)]
pub(super) enum Judgement {
    /// It has none, or has no objection.
    Accepts,
    Pending,
    /// That entry's value is held, so that no other gets its address.
    Rejects(Box<Cached>),
}

impl Call {
    /// `age`, unless this is the entry that the call has rejected.
    pub(super) fn unless_rejected(&self, age: Age, identity: u64) -> Age {
        match &self.judgement {
            Judgement::Rejects(rejected) if rejected.identity == identity => age.max(Age::Expired),
            _ => age,
        }
    }
}

impl Load {
    /// Shows `rejects` what the look at a single key has found. Says whether to resolve it again.
    pub(crate) fn judge(&mut self, rejects: impl FnOnce(&Value) -> bool) -> bool {
        if !matches!(self.call.judgement, Judgement::Pending) {
            return false;
        }
        self.call.judgement = Judgement::Accepts;
        let is_a_hit = !self.caller.has_waited() && (self.is_verifying() || !self.call.is_forced());
        let Some(key) = self.keys.first_mut().filter(|_| is_a_hit) else { return false };
        let Some(cached) = key.cached.as_mut().filter(|it| it.age < Age::Expired) else {
            return false;
        };
        if !rejects(&cached.value) {
            self.call.core.recorder.hit(self.call.site);
            return false;
        }

        self.call.count(Count::Miss);
        cached.age = Age::Expired;
        (self.call.judgement, self.verifying) =
            (Judgement::Rejects(Box::new(cached.clone())), None);
        let is_found = key.is_found();
        if is_found {
            self.call.verification = Verification::None;
            (key.state, self.body.time) = (State::OPEN, None);
        }
        is_found
    }
}
