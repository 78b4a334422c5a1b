//! Writes to the database, each with one of the ways to tell the cache.

use std::time::Duration;

use cachekit::Options;
use fastrand::Rng;

use super::database::{Entry, Flavour, View, group};
use super::in_time;
use super::log::{Acknowledgement, Span};
use super::row::{Oddity, Row};
use super::service::{Down, Service};

/// How long an eviction whose caller was cancelled may take to land on a healthy store.
pub(super) const LANDING: u64 = 500;

/// When the evictions of a writer that was cancelled are repeated.
pub(super) const REPEATS: [u64; 3] = [1_000, 5_000, 30_000];

const WITH_THE_ITEM: [View; 4] = [View::Item, View::Page, View::Joined, View::Site];

pub(super) struct Writer<'a> {
    pub(super) service: &'a Service,
    pub(super) deadline: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Change {
    Delete,
    Attribute,
    Transaction,
    Tag,
    Prefix,
    Pattern,
    Clear,
    Put,
    PutByResult,
    Set,
}

impl Writer<'_> {
    /// Changes a row, and evicts its item and its HTTP page.
    pub(super) async fn write(&self, id: u64, random: &mut Rng) {
        let world = &self.service.world;
        let change = match (random.u16(..1000), world.flavour(id)) {
            (0..150, Flavour::Plain) => Change::Put,
            (150..300, Flavour::Plain) => Change::PutByResult,
            (300..380, Flavour::Plain) => Change::Set,
            (..600, _) => Change::Delete,
            (600..800, _) => Change::Attribute,
            (800..880, _) => Change::Transaction,
            (880..940, _) => Change::Tag,
            (940..970, _) => Change::Prefix,
            (970..999, _) => Change::Pattern,
            (999.., _) => Change::Clear,
        };
        let lock = &world.row_locks[id as usize];
        let _alone = if change == Change::Set { Some(lock.write().await) } else { None };
        let _shared = if change == Change::Set { None } else { Some(lock.read().await) };

        let (cache, next) = (&self.service.cache, world.row(id, world.read(id).version + 1));
        // A `set` cannot tell that it loses a skipped field.
        let is_flagged = world.oddity(id, next.version) == Some(Oddity::SkippedField);
        let change = if change == Change::Set && is_flagged { Change::Delete } else { change };
        let changed = Box::pin(self.change(change, id));
        let Some(row) = self.evict(self.reach(change, id), changed).await else {
            self.expect_repeats(change, id);
            // A put that learns its key late can outrun an eviction that the journal missed.
            if world.flavour(id) != Flavour::Plain {
                let owed =
                    Acknowledgement { node: self.service.node, at: None, version: next.version };
                let mut log = world.recorder.log();
                for view in WITH_THE_ITEM {
                    log.of(view.of(id)).acknowledgements.push(owed);
                }
            }
            return;
        };
        WITH_THE_ITEM.into_iter().for_each(|view| self.acknowledge(view.of(id), row));

        let web = View::Web.of(id);
        let invalidated = async { cache.invalidate_tags([format!("row:{id}")]).await.ok() };
        if self.evict(Reach::Only(vec![web]), invalidated).await.is_some() {
            self.acknowledge(web, row);
        }
    }

    /// The row written, if the cache acknowledged the change.
    async fn change(&self, change: Change, id: u64) -> Option<Row> {
        let (service, group) = (&self.service, group(id));
        let (cache, key) = (&service.cache, format!("item:{group}:{id}"));
        // An attribute returns no failure, so it counts only if the node saw none meanwhile.
        let errors = cache.stats().store_errors;
        let if_no_error = |row| (cache.stats().store_errors == errors).then_some(row);
        let transaction = async { Ok::<_, Down>(service.update(group, id).await) };
        let row = match change {
            Change::Put => return if_no_error(service.put(group, id).await),
            Change::PutByResult => return if_no_error(service.put_by_result(group, id).await),
            Change::Attribute => return if_no_error(service.update(group, id).await),
            Change::Transaction => return if_no_error(cachekit::deferred(transaction).await.ok()?),
            _ => service.world.write(id),
        };
        let tag = format!("group:{group}");
        let outcome = match change {
            Change::Tag => cache.invalidate_tags([tag]).await,
            Change::Prefix => cache.delete_prefix(format!("item:{group}:")).await,
            Change::Pattern => cache.delete_matching(format!("item:?:{id}")).await,
            Change::Clear => cache.clear().await,
            Change::Set => {
                service.world.note_offer(row);
                cache.set(key, row, Options::new().ttl(Duration::from_secs(20)).tags([tag])).await
            }
            _ => cache.delete(key).await,
        };
        outcome.ok().map(|()| row)
    }

    fn reach(&self, change: Change, id: u64) -> Reach {
        let can_list = self.service.world.scenario.store.is_none_or(|store| store.can_list);
        let of_row = |id| WITH_THE_ITEM.map(|view| view.of(id));
        let in_group = (0..8).flat_map(|at| of_row(group(id) * 8 + at));
        match change {
            Change::Clear => Reach::Everything,
            Change::Prefix | Change::Pattern if !can_list => Reach::Everything,
            Change::Tag | Change::Prefix => Reach::Only(in_group.collect()),
            Change::Pattern => Reach::Pattern(of_row(id).into()),
            _ => Reach::Only(of_row(id).into()),
        }
    }

    async fn evict<T>(&self, reach: Reach, eviction: impl Future<Output = Option<T>>) -> Option<T> {
        let recorder = &self.service.world.recorder;
        let began = recorder.now();
        let outcome = in_time(self.deadline, eviction).await;

        let (span, mut log) = (recorder.since(began), recorder.log());
        log.writes.push(span);
        let span = if outcome.is_some() { span } else { span.extended(LANDING) };
        if matches!(reach, Reach::Pattern(_)) {
            log.patterns.push(span);
        }
        match reach {
            Reach::Everything => log.wipes.push(span),
            Reach::Only(entries) | Reach::Pattern(entries) => {
                for entry in entries {
                    log.of(entry).evictions.push(span);
                }
            }
        }
        outcome.flatten()
    }

    /// Only the attributes run the write themselves, and so know that it was cut short.
    fn expect_repeats(&self, change: Change, id: u64) {
        let Service { world, asked, .. } = &self.service;
        let has_body = matches!(change, Change::Put | Change::Attribute | Change::Transaction);
        let now = world.recorder.now();
        if !has_body || self.deadline.is_none_or(|deadline| now < asked + deadline) {
            return;
        }
        let mut log = world.recorder.log();
        for (delay, view) in
            REPEATS.into_iter().flat_map(|delay| WITH_THE_ITEM.map(|view| (delay, view)))
        {
            log.of(view.of(id))
                .evictions
                .push(Span { from: now + delay, to: now + delay + LANDING });
        }
    }

    fn acknowledge(&self, entry: Entry, Row { version, .. }: Row) {
        let Service { world, node, .. } = &self.service;
        let heard = Acknowledgement { node: *node, at: Some(world.recorder.now()), version };
        world.recorder.log().of(entry).acknowledgements.push(heard);
    }
}

/// The entries that an eviction is allowed to take.
enum Reach {
    Only(Vec<Entry>),
    /// And the loads under way that depend on any item.
    Pattern(Vec<Entry>),
    Everything,
}
