use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use super::feeds::Feeds;
use super::site::{self, MAX_TEMPLATES};
use super::tally::{Count, Stripes, Tally};
use super::{Counts, Site};
use crate::sync::lock_registry;
use crate::{Error, ErrorKind, clock};

const PAGE: usize = 64;
const WARNING_INTERVAL: clock::Millis = 10_000;

#[derive(Clone, Copy)]
pub(crate) enum Warning {
    Codec,
    TooLarge,
    Store,
    Mismatch,
    Instances,
    UnaskedIds,
}

#[derive(Default)]
struct Counters {
    stripes: Stripes,
    /// For each kind of warning, the uptime before which it is not logged again.
    quiet_until: [AtomicU64; Warning::UnaskedIds as usize + 1],
}

type Page = [OnceLock<Box<Counters>>; PAGE];

/// One service's counters, by template.
pub(crate) struct Recorder {
    pages: [OnceLock<Box<Page>>; MAX_TEMPLATES / PAGE],
    pub(crate) feeds: Feeds,
    unstorable_types: Mutex<BTreeSet<&'static str>>,
}

impl Recorder {
    pub(crate) fn new() -> Self {
        Self {
            pages: [const { OnceLock::new() }; MAX_TEMPLATES / PAGE],
            feeds: Feeds::default(),
            unstorable_types: Mutex::default(),
        }
    }

    #[inline]
    fn counters(&self, site: &Site) -> &Counters {
        let index = site.index() % MAX_TEMPLATES;
        let page =
            self.pages[index / PAGE].get_or_init(|| Box::new([const { OnceLock::new() }; PAGE]));
        page[index % PAGE].get_or_init(Box::default)
    }

    #[inline]
    pub(crate) fn hit(&self, site: &Site) {
        self.count(site, Count::Hit);
        if tracing::level_enabled!(tracing::Level::TRACE) {
            trace_hit(site);
        }
    }

    #[inline]
    pub(crate) fn tally(&self, site: &Site) -> Tally<'_> {
        self.counters(site).stripes.own()
    }

    #[inline]
    pub(crate) fn count(&self, site: &Site, count: Count) {
        self.add(site, count, 1);
    }

    #[inline]
    pub(crate) fn add(&self, site: &Site, count: Count, amount: u64) {
        self.tally(site).add(count, amount);
    }

    /// Counts a failure of the cache, and logs it unless one like it was logged just now.
    pub(crate) fn error(&self, site: &Site, error: &Error) {
        let (count, warning) = match error.kind() {
            ErrorKind::Codec => (Count::CodecError, Warning::Codec),
            ErrorKind::TooLarge => (Count::Oversized, Warning::TooLarge),
            _ => (Count::StoreError, Warning::Store),
        };
        self.count(site, count);
        if self.is_due(site, warning) {
            tracing::warn!(target: "cachekit", template = site.template(), %error, "cache failure");
        }
    }

    /// Counts a value that a store would not give back as it is, and logs its type once.
    pub(crate) fn unstorable(&self, site: &Site, type_name: &'static str, error: &Error) {
        if error.kind() != ErrorKind::Codec {
            return self.error(site, error);
        }
        self.count(site, Count::CodecError);
        if lock_registry(&self.unstorable_types).insert(type_name) {
            tracing::warn!(
                target: "cachekit", template = site.template(), r#type = type_name, %error,
                "a value is not written to the store; change its serde form, keep it in process with \
                 the option `local`, or for NaN and map keys that are not text use the MessagePack codec"
            );
        }
    }

    /// Whether to log this warning now. If so, it is not due again for a while.
    pub(crate) fn is_due(&self, site: &Site, warning: Warning) -> bool {
        let now = clock::uptime();
        let next = |until| (until <= now).then_some(now + WARNING_INTERVAL);
        self.counters(site).quiet_until[warning as usize]
            .fetch_update(Relaxed, Relaxed, next)
            .is_ok()
    }

    pub(crate) fn by_template(&self) -> BTreeMap<&'static str, Counts> {
        let counters = |index: usize| self.pages[index / PAGE].get()?[index % PAGE].get();
        let templates = site::templates().into_iter().enumerate();
        templates
            .filter_map(|(index, template)| Some((template, counters(index)?.snapshot())))
            .collect()
    }
}

impl Counters {
    fn snapshot(&self) -> Counts {
        let read = |count| self.stripes.sum(count);
        Counts {
            hits: read(Count::Hit),
            misses: read(Count::Miss),
            loads: read(Count::Load),
            load_failures: read(Count::LoadFailure),
            load_time: Duration::from_nanos(read(Count::LoadNanos)),
            stale_answers: read(Count::Stale),
            refused_fills: read(Count::RefusedFill),
            evictions: read(Count::Eviction),
            mismatches: read(Count::Mismatch),
            store_errors: read(Count::StoreError),
            codec_errors: read(Count::CodecError),
            oversized: read(Count::Oversized),
        }
    }
}

#[cold]
fn trace_hit(site: &Site) {
    tracing::trace!(target: "cachekit", template = site.template(), "cache hit");
}
