//! Reading: what a call finds under its keys, in process and in the store.

use std::sync::Arc;

use smol_str::SmolStr;

use super::call::{Call, Place};
use crate::Error;
use crate::clock::{self, Lifespan, Millis};
use crate::memory::{Certificate, Entry, Identity, Position, Tier};
use crate::names::Dependencies;
use crate::remote::{Fetched, Session};
use crate::stats::Count;
use crate::store::record::{self, Content};
use crate::value::{Fingerprint, Value};

/// A key, and the tags that its reader declares.
pub(crate) type Query<'a> = (&'a str, &'a [SmolStr]);

#[derive(Default)]
pub(super) struct Lookup {
    pub(super) cached: Option<Cached>,
    pub(super) source: Source,
}

/// A value that suits its reader.
pub(super) struct Cached {
    pub(super) value: Value,
    pub(super) age: Age,
    pub(super) writer: Fingerprint,
    /// What a value built from it depends on. Worked out only inside a load.
    pub(super) inherited: Option<Box<Dependencies>>,
    pub(super) certificate: Option<Certificate>,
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

/// Who answered a lookup.
#[derive(Default)]
pub(super) enum Source {
    Tier {
        entry: Option<Identity>,
        after_failure: bool,
    },
    Store(Fetched),
    /// The store or the backplane is out of reach, or this node's eviction of the key has yet to
    /// land. Whether other nodes have evicted the key cannot be known.
    #[default]
    Unknown,
}

impl Lookup {
    pub(super) fn age(&self) -> Option<Age> {
        self.cached.as_ref().map(|cached| cached.age)
    }
}

impl Call {
    /// A failure of the store is returned beside the lookups, whose source is then unknown.
    pub(super) async fn look(&self, queries: &[Query<'_>]) -> (Vec<Lookup>, Option<Error>) {
        let in_outage = || queries.iter().map(|&query| self.look_in_outage(query)).collect();
        match (&self.place, self.store()) {
            (_, Some(store)) => match self.look_through_copies(store, queries).await {
                Ok(lookups) => (lookups, None),
                Err(error) => (in_outage(), Some(error)),
            },
            (Place::Tier(tier), _) if self.trusts(tier).await => {
                let mut lookups: Vec<_> =
                    queries.iter().map(|&query| self.look_in(tier, query)).collect();
                if let Some(store) = self.certifier() {
                    Box::pin(self.check_certificates(store, &mut lookups)).await;
                }
                (lookups, None)
            }
            _ => (in_outage(), None),
        }
    }

    /// [`look`](Self::look) for one key, which on a plain store needs none of a batch's lists.
    pub(super) async fn look_at(&self, query: Query<'_>) -> Lookup {
        match self.store().filter(|_| !self.core.settings.local_tier) {
            Some(store) => match store.look_at(query.0, query.1).await {
                Ok(fetched) => self.decode(query, fetched, store.wall(), None),
                Err(_) => self.look_in_outage(query),
            },
            None => Box::pin(self.look(&[query])).await.0.pop().unwrap_or_default(),
        }
    }

    /// The tier that this call's values live in, if it can be read with no more ado.
    pub(super) fn trusted_tier(&self) -> Option<&Tier> {
        let Place::Tier(tier) = &self.place else { return None };
        let is_current = || tier.is_trusted(clock::uptime()) && self.certifier().is_none();
        (self.core.remote.is_none() || is_current()).then_some(tier)
    }

    /// Whether `tier` has heard the other nodes' evictions. A service without a local tier starts
    /// to listen when it first keeps a value in process.
    pub(super) async fn trusts(&self, tier: &Tier) -> bool {
        let Some(remote) = &self.core.remote else { return true };
        if !tier.is_trusted(clock::uptime()) {
            // The listener counts its own failures.
            let _ = Box::pin(remote.listen()).await;
        }
        tier.is_trusted(clock::uptime())
    }

    pub(super) fn look_in(&self, tier: &Tier, query: Query<'_>) -> Lookup {
        self.forget_outage_value(query.0);
        self.read_entry(tier, query)
    }

    fn read_entry(&self, tier: &Tier, (key, tags): Query<'_>) -> Lookup {
        let found = tier.read(key, |entry| {
            let (life, now) = (self.policy.limit(entry.life()), self.core.settings.clock.now());
            let age = self.age(life, now).filter(|_| entry.suits(&self.reader(tags)));
            let cached = age.map(|age| Cached {
                value: entry.value.clone(),
                age: self.by_own_windows(&entry.value, life, now).unwrap_or(age),
                writer: entry.writer(),
                inherited: self.if_nested(|| entry.inherited()),
                certificate: entry.certificate().cloned(),
            });
            let (entry, after_failure) = (Some(entry.identity()), entry.is_after_failure());
            Some(Lookup { cached, source: Source::Tier { entry, after_failure } })
        });
        let Some(Lookup { cached, source }) = found else {
            return Lookup {
                cached: None,
                source: Source::Tier { entry: None, after_failure: false },
            };
        };
        // Outside the tier's lock, since it may run the user's serde code.
        let convert =
            |cached: Cached| Some(Cached { value: self.convert(cached.value)?, ..cached });
        Lookup { cached: cached.and_then(convert), source }
    }

    /// What was kept under `outage_ttl`. Nothing may be built on it.
    fn look_in_outage(&self, query: Query<'_>) -> Lookup {
        let tier =
            self.core.tiers.outage.as_ref().filter(|_| !matches!(self.place, Place::Nowhere));
        let kept = tier.and_then(|tier| self.read_entry(tier, query).cached);
        let cached = kept.map(|kept| Cached { age: Age::Fresh, ..kept });
        if cached.is_some() {
            self.context.taint();
        }
        Lookup { cached, source: Source::Unknown }
    }

    /// Once a key has been looked up in earnest, a value kept from an outage is the older one. It
    /// must not come back in the next.
    fn forget_outage_value(&self, key: &str) {
        if let Some(tier) = &self.core.tiers.outage {
            tier.drop_copy(key);
        }
    }

    pub(super) fn convert(&self, value: Value) -> Option<Value> {
        self.counted(self.wanted.convert(&self.core.settings.codecs, value)).ok()
    }

    async fn look_through_copies(
        &self,
        store: Session<'_>,
        queries: &[Query<'_>],
    ) -> Result<Vec<Lookup>, Error> {
        let (core, tier) = (&self.core, &self.core.tier);
        let may_copy =
            core.settings.local_tier && !core.may_lag(&self.context, 0) && !self.is_forced();
        if !may_copy || !self.trusts(tier).await {
            return self.look_in_store(store, queries, None).await;
        }

        let copy =
            |&query| Some(self.look_in(tier, query)).filter(|it| it.age() == Some(Age::Fresh));
        let copies: Vec<_> = queries.iter().map(copy).collect();
        let uncopied = queries.iter().zip(&copies).filter(|(_, copy)| copy.is_none());
        let rest: Vec<_> = uncopied.map(|(&query, _)| query).collect();

        let mut read =
            self.look_in_store(store, &rest, Some(tier.journal.position())).await?.into_iter();
        Ok(copies.into_iter().filter_map(|copy| copy.or_else(|| read.next())).collect())
    }

    /// Keeps copies if it is given the tier's position.
    async fn look_in_store(
        &self,
        store: Session<'_>,
        queries: &[Query<'_>],
        position: Option<Position>,
    ) -> Result<Vec<Lookup>, Error> {
        if queries.is_empty() {
            return Ok(Vec::new());
        }
        let copying = position.map(|position| (position, self.core.settings.clock.now()));
        let fetched = store.look(queries).await?;
        let wall = store.wall();
        let decode = |(&query, fetched)| self.decode(query, fetched, wall, copying);
        Ok(queries.iter().zip(fetched).map(decode).collect())
    }

    /// `copying` has the tier's position and the time from before the read.
    fn decode(
        &self,
        (key, tags): Query<'_>,
        fetched: Option<Fetched>,
        wall: Millis,
        copying: Option<(Position, Millis)>,
    ) -> Lookup {
        let Some(fetched) = fetched else { return Lookup::default() };
        self.forget_outage_value(key);

        let cached = match &mut fetched.content() {
            Some(content) if self.accepts(content, tags) => {
                content.life = self.policy.limit(content.life);
                self.decode_value(key, content, wall, copying)
            }
            None if fetched.is_damaged() => {
                let error = Error::codec("the entry is damaged, foreign, or of a newer format");
                self.core.recorder.error(self.site, &error);
                None
            }
            _ => None,
        };
        Lookup { cached, source: Source::Store(fetched) }
    }

    fn decode_value(
        &self,
        key: &str,
        content: &Content<'_>,
        wall: Millis,
        copying: Option<(Position, Millis)>,
    ) -> Option<Cached> {
        let age = self.age(content.life, wall)?;
        let decoded = self.wanted.decode(&self.core.settings.codecs, &content.value);
        let value = self.counted(decoded).ok()?;
        if let Some((position, asked)) = copying.filter(|_| age == Age::Fresh) {
            let life = self.copy_life(content.life, wall, asked);
            self.keep_copy(key, &value, content, life, position);
        }
        let age = self.by_own_windows(&value, content.life, wall).unwrap_or(age);
        let inherited = self.if_nested(|| record::inherited(&content.tags));
        Some(Cached { value, age, writer: content.writer, inherited, certificate: None })
    }

    fn if_nested(&self, inherited: impl FnOnce() -> Dependencies) -> Option<Box<Dependencies>> {
        self.context.dependent().map(|_| Box::new(inherited()))
    }

    pub(super) fn inherit_from(&self, cached: &Cached) {
        if let Some(inherited) = &cached.inherited {
            self.inherit(inherited);
        }
    }

    fn accepts(&self, content: &Content<'_>, tags: &[SmolStr]) -> bool {
        content.version == self.policy.version()
            && self.instance.may_read(content.writer)
            && tags.iter().all(|tag| content.has_tag(tag))
    }

    fn age(&self, life: Lifespan, now: Millis) -> Option<Age> {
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

    fn by_own_windows(&self, value: &Value, life: Lifespan, now: Millis) -> Option<Age> {
        Some(self.windows.as_ref()?(value, now.checked_sub(life.expires)?))
    }

    /// A record's lifespan on this process's clock, cut to the local TTL.
    pub(super) fn copy_life(&self, life: Lifespan, wall: Millis, now: Millis) -> Lifespan {
        let ttl = life.expires.saturating_sub(wall).min(self.core.settings.local_ttl);
        Lifespan {
            aged_from: now.saturating_add(life.aged_from).saturating_sub(wall),
            ..Lifespan::new(now, ttl, 0)
        }
    }

    fn keep_copy(
        &self,
        key: &str,
        value: &Value,
        content: &Content<'_>,
        life: Lifespan,
        since: Position,
    ) {
        let (tier, Ok(survey)) = (&self.core.tier, value.survey()) else { return };
        let cells = tier.journal.cells(content.tag_names(), content.dependencies());
        let entry = Entry::new(
            Arc::clone(value),
            survey.bytes,
            life,
            content.version,
            content.writer,
            &cells,
        );
        tier.keep_copy(&key.into(), entry, since);
    }

    /// What the enclosing transaction has made of `key`, if anything.
    pub(super) fn written_in_transaction(&self, key: &str) -> Option<Option<Value>> {
        self.context.transaction.as_ref()?.written(&self.core, key)
    }

    /// The values of a direct read.
    pub(crate) async fn get(
        &self,
        keys: &[SmolStr],
        tags: &[SmolStr],
    ) -> Result<Vec<Option<Value>>, Error> {
        keys.iter().for_each(|key| self.note_asked(key, tags));
        keys.iter().try_for_each(|key| self.check(key, &[]))?;
        if matches!(self.place, Place::Nowhere) {
            return Ok(vec![None; keys.len()]);
        }
        let queries: Vec<_> = keys.iter().map(|key| (key.as_str(), tags)).collect();
        let (lookups, failure) = self.look(&queries).await;
        let value = |(key, lookup): (&SmolStr, Lookup)| match self.written_in_transaction(key) {
            Some(value) => self.convert(value?),
            None => Some(self.serve(lookup.cached.filter(|cached| cached.age < Age::Expired)?)),
        };
        let values: Vec<_> = keys.iter().zip(lookups).map(value).collect();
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
    pub(crate) async fn fallback(&self, queries: &[Query<'_>]) -> Option<Vec<Value>> {
        let lookups = self.look(queries).await.0;
        let usable = |lookup: Lookup| lookup.cached.filter(|cached| cached.age < Age::Spent);
        let all: Vec<_> = lookups.into_iter().map(usable).collect::<Option<_>>()?;
        Some(all.into_iter().map(|cached| self.serve(cached)).collect())
    }

    /// A cached value is about to be returned.
    pub(super) fn serve(&self, cached: Cached) -> Value {
        self.inherit_from(&cached);
        if cached.age == Age::Expired {
            self.count(Count::Stale);
            self.context.taint();
        }
        cached.value
    }
}
