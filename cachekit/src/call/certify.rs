//! `local` entries that go into a value for the store.
//!
//! A `local` entry hears of another node's eviction by a message, a little late. That is harmless
//! to a caller. But a value for the store would keep what it was built from for good, on every node.
//!
//! So a `local` entry that is loaded inside a load for the store takes the steps of such a load
//! itself: it holds the store's versions of its names, and asks the journal. It keeps the versions
//! as its [`Certificate`]. Later loads for the store use the entry only while those are current,
//! which takes one read, and otherwise load it again.

use std::sync::Arc;

use super::call::{Call, Place};
use super::key::{Key, Leader, State, Target};
use super::load::Load;
use super::lookup::{Age, Lookup};
use crate::Error;
#[cfg(doc)]
use crate::memory::Certificate;
use crate::names::{Dependencies, Names};
use crate::remote::{Lane, Session};
use crate::store::record;

impl Call {
    /// The store, if this call's values live in process and need a certificate.
    pub(super) fn certifier(&self) -> Option<Session<'_>> {
        let is_local =
            matches!(&self.place, Place::Tier(tier) if Arc::ptr_eq(tier, &self.core.tier));
        let remote =
            self.core.remote.as_ref().filter(|_| is_local && self.context.shared_depth > 0);
        remote.map(|remote| remote.session(self.site, Lane::Read))
    }

    /// Drops the values whose certificates are missing or out of date. If the store cannot be asked,
    /// they are used, and what is built from them is not stored.
    pub(super) async fn check_certificates(&self, store: Session<'_>, lookups: &mut [Lookup]) {
        for lookup in lookups.iter_mut() {
            lookup.cached.take_if(|cached| cached.certificate.is_none());
        }
        let certificates =
            lookups.iter().filter_map(|lookup| lookup.cached.as_ref()?.certificate.as_deref());
        let Ok(are_current) = store.are_current(&Vec::from_iter(certificates)).await else {
            if lookups.iter().any(|lookup| lookup.age().is_some_and(|age| age < Age::Expired)) {
                self.context.taint();
            }
            return;
        };

        let certified = lookups.iter_mut().filter(|lookup| lookup.cached.is_some());
        for (lookup, is_current) in certified.zip(are_current) {
            lookup.cached.take_if(|_| !is_current);
            if let Some(cached) = &mut lookup.cached {
                cached.inherited =
                    cached.certificate.as_deref().map(record::inherited).map(Box::new);
            }
        }
    }
}

impl Load {
    /// Gives a certificate to each value that has earned one. The others are stored without.
    pub(super) async fn certify(&mut self) -> Result<(), Error> {
        let (Some(store), Some(position)) = (self.call.certifier(), self.store_position) else {
            return Ok(());
        };
        let (mut values, mut until) = (Vec::new(), 0);
        for Key { name, tags, state, .. } in &mut self.keys {
            let State::Loading(Leader {
                target: Target::Tier,
                value: Some(value),
                dependencies,
                certificate,
                ..
            }) = state
            else {
                continue;
            };
            let mut names =
                Dependencies::clone(dependencies.as_deref().unwrap_or(&Dependencies::default()));
            tags.iter().chain([&*name]).for_each(|name| names.add(name, None));
            until = value.life(store.wall()).kept_until.max(until);
            if names.check().is_ok() {
                values.push((names, certificate));
            }
        }
        if values.is_empty() {
            return Ok(());
        }

        let all: Vec<_> = values.iter().flat_map(|(names, _)| names.names()).collect();
        let held = store.hold_late(&[], all.into_iter(), until).await?;
        let Some(changes) = store.changes_since(position).await? else { return Ok(()) };
        for (names, certificate) in values {
            let asked = Names::default().dependencies(names.names());
            if held.agree_with(&names) && asked.are_untouched_by(changes.iter().copied()) {
                *certificate = Some(held.versions_with(&[], &names).into());
            }
        }
        Ok(())
    }
}
