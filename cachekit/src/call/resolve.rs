//! Drives the keys of one call through the states in [`key`](super::key), until each has a value
//! or is this caller's to load. It does the waiting and the store calls; the keys do the deciding.

use std::pin::pin;
use std::time::Duration;

use tokio::time::Instant;

use super::caller::Caller;
use super::key::{Key, Obstacle, State};
use super::load::Load;
use super::lookup::{Age, Lookup, Source};
use super::{Call, Verification};
use crate::remote::{LEASE, Leases, Release};
use crate::task::Boxed;
use crate::{clock, random};

/// Another node's lease is polled after an eighth of the time waited so far, within these bounds.
const QUICKEST_POLL: Duration = Duration::from_millis(2);
const SLOWEST_POLL: Duration = Duration::from_millis(100);

impl Key {
    fn is_waiting(&self) -> bool {
        matches!(self.state, State::Waiting { .. } | State::Queued { .. })
    }

    fn is_following(&self) -> bool {
        matches!(self.state, State::Following { .. })
    }

    fn is_leasing(&self) -> bool {
        matches!(self.state, State::Leasing { .. })
    }

    fn needs_lookup(&self) -> bool {
        matches!(self.state, State::New | State::Open | State::Claimed(_))
    }

    fn is_resolved(&self) -> bool {
        matches!(self.state, State::Found(_) | State::Loading(_) | State::Alone)
    }
}

impl Load {
    /// Once what this returns has been awaited, each key is either found, or to be loaded by this
    /// caller. In process there is mostly nothing to await.
    pub(crate) fn resolve(&mut self) -> Option<Boxed<'_, ()>> {
        match self.call.verification {
            Verification::Wanted => Some(Box::pin(self.resolve_to_verify())),
            Verification::None | Verification::Running => self.resolve_once(),
        }
    }

    pub(super) fn resolve_once(&mut self) -> Option<Boxed<'_, ()>> {
        if self.caller.is_batch {
            // A batch goes by how long its first lookup takes.
            self.caller.patience.began();
        }
        let Some(tier) = self.call.trusted_tier() else {
            return Some(Box::pin(async move {
                // All else is boxed apart, so that a single hit on the store does not pay for it.
                if let [key] = &mut self.keys[..] {
                    let lookup = self.call.look_at(key.query()).await;
                    if may_have_side_lease(&lookup, &self.call) {
                        let (keys, lookups) = (vec![key], vec![lookup]);
                        Box::pin(note_lookups(keys, lookups, &mut self.caller, &self.call)).await;
                    } else {
                        key.looked(lookup, &mut self.caller, &self.call);
                        self.caller.end_round();
                    }
                } else {
                    Box::pin(self.look(Key::needs_lookup)).await;
                }
                let certifies =
                    self.call.certifier().is_some() && self.keys.iter().any(Key::is_leading);
                if certifies || !self.keys.iter().all(Key::is_resolved) {
                    Box::pin(self.finish_resolving()).await;
                }
            }));
        };
        for key in &mut self.keys {
            key.looked(self.call.look_in(tier, key.query()), &mut self.caller, &self.call);
        }
        self.caller.end_round();
        if self.keys.iter().all(Key::is_resolved) {
            return None;
        }
        Some(Box::pin(self.finish_resolving()))
    }

    async fn finish_resolving(&mut self) {
        let frame = self.caller.frame(&self.call).clone();
        frame.watch(pin!(self.run_rounds())).await;
    }

    async fn run_rounds(&mut self) {
        let first_lookup = self.caller.patience.elapsed();
        loop {
            if self.keys.iter().any(Key::is_waiting) {
                Box::pin(self.unless_soft_timeout(Obstacle::WaitsForFlights)).await;
            } else if self.keys.iter().any(Key::is_following) {
                Box::pin(self.unless_soft_timeout(Obstacle::WaitsForLease)).await;
                self.look(Key::is_following).await;
            } else if self.keys.iter().any(Key::needs_lookup) {
                if self.caller.is_batch {
                    self.caller.end_wait(first_lookup);
                }
                self.look(Key::needs_lookup).await;
            } else if self.keys.iter().any(Key::is_leasing) {
                self.take_turns().await;
            } else {
                break;
            }
        }
        if let Some(store) = self.call.certifier().filter(|_| self.keys.iter().any(Key::is_leading))
        {
            self.store_position = Box::pin(store.position(LEASE)).await.ok().flatten();
        }
    }

    /// Looks up the keys that are `wanted`.
    async fn look(&mut self, wanted: fn(&Key) -> bool) {
        let Self { call, keys, caller, .. } = self;
        if keys.iter().any(|key| matches!(key.state, State::Claimed(_) | State::Following { .. })) {
            caller.looked_at = call.core.next_sequence();
        }
        let keys: Vec<_> = keys.iter_mut().filter(|key| wanted(key)).collect();
        let (lookups, _) = call.look(&Vec::from_iter(keys.iter().map(|key| key.query()))).await;
        note_lookups(keys, lookups, caller, call).await;
    }

    /// Waits, but answers with expired values if there are any when the soft timeout passes.
    async fn unless_soft_timeout(&mut self, reason: Obstacle) {
        let Some(deadline) = self.soft_deadline else { return self.wait(reason).await };
        if clock::by(deadline, self.wait(reason)).await.is_none() {
            self.soft_deadline = None;
            Box::pin(self.answer_from_cache()).await;
        }
    }

    async fn wait(&mut self, reason: Obstacle) {
        let Self { call, keys, caller, .. } = self;
        if caller.is_batch {
            keys.iter_mut().for_each(|key| key.step_back(reason));
        }
        let Some(last) = keys.iter().rposition(Key::is_waiting) else {
            let pause = (caller.patience.elapsed() / 8).clamp(QUICKEST_POLL, SLOWEST_POLL);
            let poll = Instant::now() + pause.mul_f64(0.75 + random::fraction() / 2.0);
            return tokio::time::sleep_until(poll.min(caller.patience.deadline())).await;
        };

        // The flights run side by side, so the call has waited as often as its unluckiest key.
        let (before, mut most) = (caller.patience.waits, 0);
        for (index, key) in keys[..=last].iter_mut().enumerate() {
            caller.patience.waits = before;
            key.wait(caller, call).await;
            most = most.max(caller.patience.waits);
            if index < last {
                key.step_back(reason);
            }
        }
        caller.patience.waits = most;
    }

    async fn take_turns(&mut self) {
        let Self { call, keys, caller, leases, store_position, .. } = self;
        let requests: Vec<_> = keys.iter_mut().filter_map(Key::turn_request).collect();
        let turns = match call.store() {
            Some(store) => {
                let leases = leases.insert(Leases::new(store, call.max_wait()));
                let hold_until = call.hold_until(store.wall(), LEASE);
                let turns = store.take_turns(leases, requests, hold_until).await;
                *store_position = leases.position();
                turns.ok()
            }
            None => None,
        };

        let Some(turns) = turns else {
            *leases = None;
            return keys.iter_mut().for_each(|key| key.got_turn(None, call));
        };
        if turns.iter().all(Option::is_some) || !caller.tries_again() {
            for (key, turn) in keys.iter_mut().filter(|key| key.is_leasing()).zip(turns) {
                key.got_turn(turn, call);
            }
            return;
        }

        for key in keys.iter_mut() {
            key.step_back(Obstacle::LostRace);
        }
        if let Some(leases) = leases.take().filter(|_| turns.iter().any(Option::is_some)) {
            leases.release(Release::Abandoned).await;
            // Another batch may have given way at the same moment.
            tokio::time::sleep((QUICKEST_POLL * caller.races).mul_f64(random::fraction())).await;
        }
    }
}

async fn note_lookups(
    keys: Vec<&mut Key>,
    mut lookups: Vec<Lookup>,
    caller: &mut Caller,
    call: &Call,
) {
    let named = keys.iter().map(|key| key.name.as_str()).zip(&mut lookups);
    look_for_leases(named.filter(|(_, lookup)| may_have_side_lease(lookup, call)).collect(), call)
        .await;

    for (key, lookup) in keys.into_iter().zip(lookups) {
        key.looked(lookup, caller, call);
    }
    caller.end_round();
}

/// Whether the key needs a load although its record is still there.
fn may_have_side_lease(lookup: &Lookup, call: &Call) -> bool {
    let has_record = matches!(&lookup.source, Source::Store(fetched) if fetched.has_record());
    has_record && (lookup.age() != Some(Age::Fresh) || call.is_forced())
}

/// Completes lookups with their side leases.
async fn look_for_leases(mut lookups: Vec<(&str, &mut Lookup)>, call: &Call) {
    let Some(store) = call.store() else { return };
    let fetched = lookups.iter_mut().filter_map(|(key, lookup)| match &mut lookup.source {
        Source::Store(fetched) => Some((*key, fetched)),
        Source::Tier { .. } | Source::Unknown => None,
    });
    if store.look_for_leases(fetched.collect()).await.is_err() {
        for (_, lookup) in lookups {
            lookup.source = Source::Unknown;
        }
    }
}
