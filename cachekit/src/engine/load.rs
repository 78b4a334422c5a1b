//! One miss, or one batch of them, from the first look to the fill.

use std::sync::Arc;
use std::time::Instant;

use smol_str::SmolStr;

use super::look::Query;
use super::{Age, Boxed, Call};
use crate::clock::Millis;
use crate::context::{Context, Frame};
use crate::local::{Landing, Lead, Sequence};
use crate::shared::{Lease, Leases, Release};
use crate::stats::Count;
use crate::store::Stamp;
use crate::value::Value;

pub(crate) struct Load {
    pub(crate) call: Call,
    /// Sorted by key, without duplicates.
    pub(crate) slots: Vec<Slot>,
    pub(super) frame: Arc<Frame>,
    pub(super) leases: Option<Leases>,
    pub(super) tagging: Tagging,
    /// When to stop waiting for another's load, if there is an expired value to return.
    pub(crate) soft_deadline: Option<tokio::time::Instant>,
    /// When the body started.
    pub(super) started: Option<(Instant, Sequence)>,
}

pub(super) enum Tagging {
    Declared,
    /// The body adds tags, which are safe to use only if none was invalidated while it ran.
    #[cfg_attr(not(feature = "http"), expect(dead_code))]
    Late {
        in_process: u64,
        in_store: Option<Stamp>,
    },
}

/// One key of a load.
#[derive(Default)]
pub(crate) struct Slot {
    pub(crate) key: SmolStr,
    pub(crate) tags: Vec<SmolStr>,
    /// The answer, if it came from the cache or from another caller's load.
    pub(crate) found: Option<Value>,
    /// The value that this load is to replace.
    pub(crate) replaces: Option<(Value, Age)>,
    pub(crate) offer: Option<super::Offer>,
    pub(super) lead: Option<Lead>,
    pub(super) lease: Option<Arc<Lease>>,
    /// Nothing could be read, so nothing can be stored either.
    pub(super) blind: bool,
    pub(super) impatient: bool,
    /// As a hit or a miss, which only its first look decides.
    pub(super) is_counted: bool,
    /// The other node's lease that this slot last waited for.
    pub(super) awaited: Option<Stamp>,
}

impl Slot {
    pub(crate) fn new(key: SmolStr, tags: Vec<SmolStr>) -> Self {
        Self { key, tags, ..Self::default() }
    }

    pub(crate) fn is_leading(&self) -> bool {
        self.lead.is_some()
    }
}

impl Load {
    pub(crate) fn new(call: Call, slots: Vec<Slot>) -> Self {
        let frame = Frame::inside(&call.context, call.store().is_some());
        Self {
            call,
            slots,
            frame,
            leases: None,
            tagging: Tagging::Declared,
            soft_deadline: None,
            started: None,
        }
    }

    /// The context and the span in which to run the body.
    pub(crate) fn start_body(&mut self) -> (Context, tracing::Span) {
        self.call.count(Count::Load);
        let sequence =
            if self.call.core.shared.is_some() { self.call.core.next_sequence() } else { 0 };
        self.started = Some((Instant::now(), sequence));
        let span =
            tracing::debug_span!(target: "cachekit", "load", template = self.call.site.template());
        (Context { frame: Some(self.frame.clone()), ..self.call.context.clone() }, span)
    }

    pub(crate) fn end_body(&self) {
        let took = self.started.map(|(started, _)| started.elapsed()).unwrap_or_default();
        self.call.core.recorder.add(self.call.site, Count::LoadNanos, took.as_nanos() as u64);
        tracing::debug!(target: "cachekit", template = self.call.site.template(), ?took, "loaded");
    }

    /// The body failed: waiters go on by themselves, and the old values stay.
    pub(crate) fn fail(&mut self) {
        self.call.count(Count::LoadFailure);
        self.give_up();
    }

    pub(super) fn give_up(&mut self) {
        let clock = &self.call.core.settings.clock;
        let (in_process, in_store) = (self.backed_off(clock.now()), self.backed_off(clock.wall()));
        for slot in &mut self.slots {
            let Some(lead) = &mut slot.lead else { continue };
            lead.ends_with(Landing::NotStored);
            if self.leases.is_none() && matches!(slot.replaces, Some((_, Age::Due))) {
                lead.postpone(in_process);
            }
        }
        self.release(Release::Failed { aged_from: in_store });
    }

    /// The age from which a failed refresh is due again after a pause.
    fn backed_off(&self, now: Millis) -> Millis {
        self.call.policy.refresh_after.map_or(0, |age| {
            let pause = (age / 4).clamp(1_000, 30_000).min(age);
            (now + pause).saturating_sub(age)
        })
    }

    /// The flights end after the leases, so that their waiters find the keys free.
    fn release(&mut self, release: Release) {
        let leads: Vec<_> = self.slots.iter_mut().filter_map(|slot| slot.lead.take()).collect();
        if let Some(leases) = self.leases.take() {
            leases.release_soon(release, leads);
        }
    }

    /// After a failure, answers the open slots with the values that they were to replace.
    /// Returns whether it could.
    pub(crate) fn fall_back(&mut self) -> Boxed<'_, bool> {
        Box::pin(async {
            let refreshing =
                self.slots.iter().any(|slot| matches!(slot.replaces, Some((_, Age::Due))));
            if self.call.policy.stale_if_error.is_none() && (!refreshing || self.call.is_forced()) {
                return false;
            }
            self.answer_from_cache().await
        })
    }

    pub(super) async fn answer_from_cache(&mut self) -> bool {
        let Some(values) = self.call.fallback(&self.open_queries()).await else { return false };
        for (slot, value) in self.slots.iter_mut().filter(|slot| slot.found.is_none()).zip(values) {
            (slot.found, slot.lead) = (Some(value), None);
        }
        true
    }

    pub(super) fn open_queries(&self) -> Vec<Query<'_>> {
        let open = self.slots.iter().filter(|slot| slot.found.is_none());
        open.map(|slot| (&slot.key, &slot.tags[..])).collect()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        if self.leases.is_some() {
            self.release(Release::Abandoned);
        }
    }
}
