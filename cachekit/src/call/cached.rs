//! A value that a call has found, wherever that was, and how it is served.

use std::sync::Arc;

use smol_str::SmolStr;

use super::{Call, Home};
use crate::Error;
use crate::clock::{self, Expiry, Lifespan, Millis};
use crate::flight::{Handover, Reads};
use crate::remote::Certificate;
use crate::runtime::Driver;
use crate::stats::Count;
use crate::value::{Fingerprint, Value};

/// A key, and the tags that its reader declares.
pub(crate) type Query<'a> = (&'a str, &'a [SmolStr]);

/// A value that suits its reader.
#[derive(Clone)]
pub(super) struct Cached {
    pub(super) value: Value,
    pub(super) age: Age,
    pub(super) writer: Fingerprint,
    pub(super) expiry: Expiry,
    /// What a value built from it depends on, besides its key. Worked out only inside a load.
    pub(super) reads: Option<Arc<Reads>>,
    /// Only for a caller that needs one.
    pub(super) certificate: Option<Certificate>,
    /// Its body started after this call did, so the call may return it even if that is void.
    pub(super) is_new: bool,
    /// Tells its entry from the next under that key.
    pub(super) identity: u64,
    /// It comes from a load that this call has waited for.
    pub(super) is_awaited: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Age {
    Fresh,
    /// Past `refresh_after`, and not expired.
    Due,
    /// Expired, and within the reader's stale window.
    Expired,
    /// Never returned. It is kept so that its load can ask whether it has changed.
    Spent,
}

/// For values that bring their own stale windows, in place of the reader's options. It gives the
/// age of one that expired this long ago.
pub(crate) type Windows = Arc<dyn Fn(&Value, Millis) -> Age + Send + Sync>;

impl Cached {
    pub(super) fn reads_mut(&mut self) -> &mut Reads {
        Arc::make_mut(self.reads.get_or_insert_default())
    }
}

impl Call {
    /// `None` if this reader has no use for a value of that age.
    pub(super) fn age(&self, life: Lifespan, now: Millis) -> Option<Age> {
        let policy = &self.policy;
        if now < life.expires {
            let due =
                policy.refresh_after.is_some_and(|age| now >= life.aged_from.saturating_add(age));
            return Some(if due { Age::Due } else { Age::Fresh });
        }
        let takes_any = policy.soft_timeout.is_some() || self.windows.is_some();
        let window = policy.stale_if_error.or(takes_any.then_some(clock::NEVER))?;
        (now < life.kept_until.min(life.expires.saturating_add(window))).then_some(Age::Expired)
    }

    pub(super) fn by_own_windows(&self, value: &Value, life: Lifespan, now: Millis) -> Option<Age> {
        Some(self.windows.as_ref()?(value, now.checked_sub(life.expires)?))
    }

    pub(super) fn if_nested(&self, reads: impl FnOnce() -> Reads) -> Option<Arc<Reads>> {
        self.context.frame.as_ref().map(|_| Arc::new(reads()))
    }

    /// It may run the user's serde code, so hold no lock.
    pub(super) fn convert(&self, value: Value) -> Option<Value> {
        self.counted(self.wanted.convert(&self.core.settings.codecs, value)).ok()
    }

    /// Another caller's value, if it suits this one.
    pub(super) fn take_over(&self, handover: &Handover, tags: &[SmolStr]) -> Option<Cached> {
        self.converted(self.as_handed(handover, tags)?)
    }

    pub(super) fn converted(&self, cached: Cached) -> Option<Cached> {
        Some(Cached { value: self.convert(cached.value)?, ..cached })
    }

    /// [`take_over`](Self::take_over), whatever its type.
    pub(super) fn as_handed(&self, handover: &Handover, tags: &[SmolStr]) -> Option<Cached> {
        let suits = handover.version == self.policy.version()
            && self.instance.may_read(&handover.writer)
            && tags.iter().all(|tag| handover.tags.contains(tag));
        let mut cached = Cached {
            value: suits.then(|| handover.value.clone())?,
            age: Age::Fresh,
            writer: handover.writer,
            expiry: handover.expiry,
            reads: handover.reads.clone().filter(|_| self.context.frame.is_some()),
            certificate: handover.certificate.clone().filter(|_| self.needs_certificates()),
            is_new: false,
            identity: 0,
            is_awaited: false,
        };
        for tag in
            handover.tags.iter().filter(|tag| self.context.frame.is_some() && !tags.contains(tag))
        {
            cached.reads_mut().names.add(tag.clone(), None);
        }
        Some(cached)
    }

    /// Makes the enclosing load depend on a cached value.
    pub(super) fn build_on(&self, mut cached: Cached) -> Value {
        if let Some(certificate) = cached.certificate.take() {
            let reads = cached.reads_mut();
            match certificate.inherited() {
                Some((names, since)) => {
                    reads.names.add_all(&names);
                    since.into_iter().for_each(|position| reads.add_position(position));
                }
                None => reads.is_tainted = true,
            }
            if self.driver == Driver::Thread {
                reads.add_certificate(&certificate);
            }
        }
        self.inherit(cached.reads.as_deref().unwrap_or(&Reads::default()), cached.expiry);
        cached.value
    }

    /// A cached value is about to be returned.
    pub(super) fn serve(&self, mut cached: Cached) -> Value {
        if cached.age == Age::Expired {
            self.count(Count::Stale);
            cached.reads_mut().is_tainted = true;
        }
        if self.context.frame.is_none() { cached.value } else { self.build_on(cached) }
    }

    /// What is under some keys, with no load. A failure of the store is returned beside that.
    pub(super) async fn find(&self, queries: &[Query<'_>]) -> (Vec<Option<Cached>>, Option<Error>) {
        if let Some(tier) = self.reach_tier().await {
            let mut found = Vec::from_iter(queries.iter().map(|&query| self.read_in(tier, query)));
            self.vouch_for(Vec::from_iter(&mut found)).await;
            return (found, None);
        }
        let (lookups, failure) = self.look(queries).await;
        (lookups.into_iter().map(|lookup| lookup.cached).collect(), failure)
    }

    /// What the enclosing transaction has made of `key`, if anything.
    pub(super) fn written_in_transaction(&self, key: &str) -> Option<Option<Value>> {
        self.context.transaction()?.written(&self.core, key)
    }

    /// The values of a direct read.
    pub(crate) async fn get(
        &self,
        keys: &[SmolStr],
        tags: &[SmolStr],
    ) -> Result<Vec<Option<Value>>, Error> {
        keys.iter().for_each(|key| self.note_asked(key, tags));
        keys.iter().try_for_each(|key| self.check(key, &[]))?;
        if matches!(self.home, Home::Nowhere) {
            return Ok(vec![None; keys.len()]);
        }
        let queries: Vec<_> = keys.iter().map(|key| (key.as_str(), tags)).collect();
        let (found, failure) = self.find(&queries).await;
        let value =
            |(key, cached): (&SmolStr, Option<Cached>)| match self.written_in_transaction(key) {
                Some(value) => self.convert(value?),
                None => Some(self.serve(cached.filter(|cached| cached.age < Age::Expired)?)),
            };
        let values: Vec<_> = keys.iter().zip(found).map(value).collect();
        if let Some(error) = failure.filter(|_| values.iter().any(Option::is_none)) {
            return Err(error);
        }
        for value in &values {
            match value {
                Some(_) => self.core.recorder.hit(self.site),
                None => self.count(Count::Miss),
            }
        }
        Ok(values)
    }

    /// What may be returned in place of a load, if there is something for every key. It is read
    /// afresh, so it is never an evicted value.
    pub(super) async fn stand_ins(&self, queries: &[Query<'_>]) -> Option<Vec<Cached>> {
        let usable = |cached: Option<Cached>| cached.filter(|cached| cached.age < Age::Spent);
        self.find(queries).await.0.into_iter().map(usable).collect()
    }

    /// Serves the stand-in for one key.
    pub(crate) async fn stand_in(&self, query: Query<'_>) -> Option<Value> {
        Some(self.serve(self.stand_ins(&[query]).await?.pop()?))
    }
}
