//! When a body has ended: working out what each of its values was built from.
//!
//! In memory that is one cell, so it costs what the body read directly. A record must list every name,
//! however deep. A value that cannot be stored is kept by the outermost call instead, so that a
//! recursion still runs each body once.

use std::sync::Arc;

use smol_str::SmolStr;

use super::key::{Key, Leader, State};
use super::load::Load;
use super::offer::Storable;
use super::{Call, Home};
use crate::clock::Expiry;
use crate::flight::{Frame, Handover, Reads};
use crate::names::{Cell, Role, Sequence};
use crate::task::Boxed;
use crate::value::Value;

/// Inside one outermost call, this many values may go unstored for want of the store, or be in doubt, before
/// they are kept. A kept value hears of no other node's eviction, so only a runaway recursion should get one.
const UNSTORED_BEFORE_KEEPING: u32 = 256;

impl Load {
    /// Gives what is left to do, which in process is seldom anything.
    pub(super) fn store(mut self: Box<Self>) -> Option<Boxed<'static, ()>> {
        let mut values = self.keys.iter().filter_map(|key| key.as_leader()?.value.as_ref());
        if values.any(Storable::is_failure) {
            self.fail();
            return None;
        }
        let Some(mut closed) = self.caller.frame.close() else { return self.store_with(None) };
        if self.caller.frame.has_read_another_service() {
            self.call.core.warn_of_another_service(self.call.site);
        }
        if closed.0.certificates.is_empty() || self.leases.is_none() {
            return self.store_with(Some(closed));
        }
        Some(Box::pin(async move {
            if let Some(store) = self.call.store() {
                self.caller.frame.watch(std::pin::pin!(closed.0.check_certificates(store))).await;
            }
            if let Some(filling) = self.store_with(Some(closed)) {
                filling.await;
            }
        }))
    }

    fn store_with(
        mut self: Box<Self>,
        closed: Option<Box<(Reads, Expiry)>>,
    ) -> Option<Boxed<'static, ()>> {
        let is_tainted = closed.as_ref().is_some_and(|closed| closed.0.is_tainted);
        if closed.is_some() || self.caller.frame.is_nested() {
            let (reads, expiry) = closed.map(|closed| *closed).unwrap_or_default();
            self.settle(reads, expiry);
        }
        if self.call.tier().is_some() {
            self.fill_memory(is_tainted)
        } else {
            self.fill_store(is_tainted)
        }
    }

    /// Gives the body's `reads` to each value and to the enclosing load. The first of them ends at
    /// `read_until`.
    fn settle(&mut self, mut reads: Reads, read_until: Expiry) {
        let Self { call, keys, caller, body, .. } = self;
        let needs_names = call.tier().is_none() || call.is_inside_store_load();
        if needs_names {
            reads.list_all_names();
            reads.names.count_in_call(|names| {
                let sum = caller.frame.with_nest(|nest| {
                    nest.listed_names += names;
                    nest.listed_names
                });
                sum.unwrap_or(0)
            });
        }
        let too_many = reads.names.too_many_for(keys.iter().filter_map(Key::as_leader).count());
        if reads.names.is_far_too_large() && !caller.frame.is_nested() {
            reads.cells = vec![Cell::dead(Role::Dependency, &SmolStr::default(), 0)];
            reads.names.clear_names();
        } else if reads.names.is_far_too_large() || !needs_names {
            reads.cells = Vec::from_iter(call.seal(&reads, body.position));
            reads.names.clear_names();
        } else {
            reads.cells.clear();
        }

        let shared = Arc::new(reads);
        let mut expiry = None;
        for key in keys.iter_mut() {
            let State::Loading(leader) = &mut key.state else { continue };
            match (&too_many, &mut leader.reads) {
                (Some(names), own) => *own = Some(Arc::new(Reads::of_names(names.clone()))),
                (None, Some(own)) => Arc::make_mut(own).add_all(&shared),
                (None, own) => *own = (!shared.is_empty()).then(|| shared.clone()),
            }
            if call.policy.inherits_ttl {
                leader.value = leader.value.take().and_then(|value| value.until(read_until, call));
            }
            // Without an entry of its own, it is only as fresh as what it read.
            let own = leader.value.as_ref().map_or(read_until, |value| value.expiry(call));
            expiry = Some(expiry.map_or(own, |others| own.min(others)));

            if too_many.is_none() && caller.frame.is_nested() {
                call.keep_if_unstorable(key, body.position, &caller.frame);
            }
        }
        caller.frame.report(&shared, expiry.unwrap_or(read_until));
    }
}

impl Call {
    /// Whether it takes, and leaves, values that the outermost call keeps.
    pub(super) fn may_reuse(&self) -> bool {
        !matches!(self.home, Home::Request(_)) && !self.is_forced()
    }

    /// Has the outermost call keep the value of `key`, whose body began `since`, if it will not be stored.
    fn keep_if_unstorable(&self, key: &Key, since: Sequence, frame: &Frame) {
        let Some(leader @ Leader { value: Some(value), reads, .. }) = key.as_leader() else {
            return;
        };
        let is_too_large = reads.as_ref().is_some_and(|reads| reads.names.check().is_err());
        let lacks_store = (self.tier().is_none() && leader.turn.is_none())
            || reads.as_ref().is_some_and(|reads| reads.is_tainted);
        let is_one_of_many = || {
            let unstored = frame.with_nest(|nest| {
                nest.unstored = nest.unstored.saturating_add(1);
                nest.unstored
            });
            unstored > Some(UNSTORED_BEFORE_KEEPING)
        };
        let is_no_hit = lacks_store || self.is_in_doubt(key.query(), reads.as_deref());
        if !(self.may_reuse()
            && self.may_hand_over(value)
            && (is_too_large || (is_no_hit && is_one_of_many())))
        {
            return;
        }

        let mut reads = reads.as_deref().cloned().unwrap_or_default();
        key.tags.iter().chain([&key.name]).for_each(|name| reads.names.add(name.clone(), None));
        reads.cells = Vec::from_iter(self.seal(&reads, since));
        reads.names.clear_names();
        (reads.is_tainted, reads.has_reused) = (is_no_hit, true);
        let mut kept = self.handover(value.value.clone(), value.expiry(self), &key.tags, 0);
        kept.reads = Some(Arc::new(reads));
        let (name, room) = ((frame.service, key.name.clone()), self.core.memory.max_bytes());
        let _gone = frame.with_nest(|nest| nest.keep(name, kept, value.bytes(), room));
    }

    /// Counts a value whose names are past a limit.
    pub(super) fn are_within_limits(&self, reads: &Option<Arc<Reads>>) -> bool {
        reads.as_ref().is_none_or(|reads| self.counted(reads.names.check()).is_ok())
    }

    /// For the callers that began before `read_at`.
    pub(super) fn handover(
        &self,
        value: Value,
        expiry: Expiry,
        tags: &[SmolStr],
        read_at: Sequence,
    ) -> Handover {
        Handover {
            value,
            version: self.policy.version(),
            writer: self.instance.fingerprint(),
            tags: tags.to_vec(),
            reads: None,
            expiry,
            certificate: None,
            may_lag: !self.is_inside_store_load(),
            awaited_before: Sequence::MAX,
            read_at,
            checked_at: 0,
        }
    }
}
