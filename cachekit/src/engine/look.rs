//! Reading: what a call sees under its keys, in process and in the store.

use std::sync::Arc;

use smol_str::SmolStr;

use super::call::{Call, Home};
use crate::Error;
use crate::clock::{self, Lifespan, Millis};
use crate::local::{BeforeRead, Entry, Identity, Tier};
use crate::record::Content;
use crate::shared::{Session, Sighting};
use crate::stats::Count;
use crate::value::Value;

/// A key, and the tags that its reader declares.
pub(crate) type Query<'a> = (&'a SmolStr, &'a [SmolStr]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Age {
    Fresh,
    /// Past `refresh_after`, and not expired.
    Due,
    /// Expired, and within the reader's stale window.
    Expired,
}

#[derive(Default)]
pub(super) struct Sight {
    pub(super) value: Option<(Value, Age)>,
    pub(super) source: Source,
}

#[derive(Default)]
pub(super) enum Source {
    Tier(Option<Identity>),
    Store(Sighting),
    /// This node's eviction of the key has yet to land.
    Evicting,
    /// The store or the backplane is down.
    #[default]
    Blind,
}

impl Call {
    /// A failure of the store is returned beside the sights, which are then blind.
    pub(super) async fn look(&self, queries: &[Query<'_>]) -> (Vec<Sight>, Option<Error>) {
        let blind = || queries.iter().map(|&query| self.look_blind(query)).collect();
        match (&self.home, self.store()) {
            (_, Some(store)) => match self.look_through_copies(store, queries).await {
                Ok(sights) => (sights, None),
                Err(error) => (blind(), Some(error)),
            },
            (Home::Tier(tier), _) if self.trusts(tier).await => {
                (queries.iter().map(|&query| self.look_in(tier, query)).collect(), None)
            }
            _ => (blind(), None),
        }
    }

    /// [`look`](Self::look) for one key, which on a plain store needs none of a batch's lists.
    pub(super) async fn look_at(&self, query: Query<'_>) -> Sight {
        match self.store().filter(|_| query.1.is_empty() && !self.core.settings.local_tier) {
            Some(store) => match store.look_at(query.0).await {
                Ok(Some(sighting)) => self.sight(query, sighting, store.wall(), None),
                Ok(None) => Sight { value: None, source: Source::Evicting },
                Err(_) => self.look_blind(query),
            },
            None => Box::pin(self.look(&[query])).await.0.pop().unwrap_or_default(),
        }
    }

    pub(super) fn trusted_tier(&self) -> Option<&Tier> {
        let Home::Tier(tier) = &self.home else { return None };
        (self.core.shared.is_none() || tier.is_trusted(clock::uptime())).then_some(tier)
    }

    /// A service without a local tier starts to listen when it first keeps a value in process.
    pub(super) async fn trusts(&self, tier: &Tier) -> bool {
        let Some(shared) = self.core.shared.as_ref().filter(|_| !tier.is_trusted(clock::uptime()))
        else {
            return true;
        };
        // The listener counts its own failures.
        let _ = Box::pin(shared.listen()).await;
        tier.is_trusted(clock::uptime())
    }

    pub(super) fn look_in(&self, tier: &Tier, (key, tags): Query<'_>) -> Sight {
        let seen = tier.read(key, |entry| {
            let age = self
                .age(entry.life(), self.core.settings.clock.now())
                .filter(|_| entry.suits(&self.reader(tags)));
            Some((entry.identity(), age.map(|age| (entry.value.clone(), age))))
        });
        let (identity, value) = seen.unzip();
        let value = value.flatten().and_then(|(value, age)| Some((self.convert(value)?, age)));
        Sight { value, source: Source::Tier(identity) }
    }

    /// Values kept during an outage are stored as already expired, so only this finds them.
    fn look_blind(&self, (key, tags): Query<'_>) -> Sight {
        let settings = &self.core.settings;
        let usable = settings.outage_ttl > 0 && !matches!(self.home, Home::Nowhere);
        let kept = |entry: &Entry| {
            let is_kept = entry.expires == 0 && settings.clock.now() < entry.life().kept_until;
            (is_kept && entry.suits(&self.reader(tags))).then(|| entry.value.clone())
        };
        let value = usable.then(|| self.convert(self.core.tier.read(key, kept)?)).flatten();
        if value.is_some() {
            self.context.taint();
        }
        Sight { value: value.map(|value| (value, Age::Fresh)), source: Source::Blind }
    }

    pub(super) fn convert(&self, value: Value) -> Option<Value> {
        self.counted(self.wanted.convert(&self.core.settings.codecs, value)).ok()
    }

    async fn look_through_copies(
        &self,
        store: Session<'_>,
        queries: &[Query<'_>],
    ) -> Result<Vec<Sight>, Error> {
        let (core, tier) = (&self.core, &self.core.tier);
        if !core.settings.local_tier || core.may_lag(&self.context, 0) || self.is_forced() {
            return self.look_in_store(store, queries, &[]).await;
        }
        let trusted = self.trusts(tier).await;
        let copy = |&query| {
            trusted
                .then(|| self.look_in(tier, query))
                .filter(|sight| matches!(sight.value, Some((_, Age::Fresh))))
        };
        let copies: Vec<_> = queries.iter().map(copy).collect();
        let rest: Vec<_> = queries
            .iter()
            .zip(&copies)
            .filter(|(_, copy)| copy.is_none())
            .map(|(&query, _)| query)
            .collect();
        let before: Vec<_> =
            rest.iter().filter(|_| trusted).map(|(key, _)| tier.before_read(key)).collect();
        let mut read = self.look_in_store(store, &rest, &before).await?.into_iter();
        Ok(copies.into_iter().filter_map(|copy| copy.or_else(|| read.next())).collect())
    }

    /// Keeps a copy of each value that has its entry in `before`.
    async fn look_in_store(
        &self,
        store: Session<'_>,
        queries: &[Query<'_>],
        before: &[BeforeRead],
    ) -> Result<Vec<Sight>, Error> {
        if queries.is_empty() {
            return Ok(Vec::new());
        }
        let keys: Vec<_> = queries.iter().map(|(key, _)| key.as_str()).collect();
        let tags: Vec<_> = queries.iter().flat_map(|&(_, tags)| tags).collect();
        let asked = self.core.settings.clock.now();
        let sightings = store.look(&keys, &tags).await?;
        let wall = store.wall();
        let sight =
            |(index, (&query, sighting)): (usize, (&Query<'_>, Option<Sighting>))| match sighting {
                Some(sighting) => self.sight(
                    query,
                    sighting,
                    wall,
                    before.get(index).map(|&before| (before, asked)),
                ),
                None => Sight { value: None, source: Source::Evicting },
            };
        Ok(queries.iter().zip(sightings).enumerate().map(sight).collect())
    }

    /// Keeps a copy if given the state of the tier before the read, and the time of it.
    fn sight(
        &self,
        (key, tags): Query<'_>,
        sighting: Sighting,
        wall: Millis,
        copy: Option<(BeforeRead, Millis)>,
    ) -> Sight {
        let value = self.content(&sighting).filter(|content| self.accepts(content, tags)).and_then(
            |content| {
                let age = self.age(content.life, wall)?;
                let value = self
                    .counted(self.wanted.decode(&self.core.settings.codecs, &content.value))
                    .ok()?;
                if let Some((before, asked)) = copy.filter(|_| age == Age::Fresh) {
                    self.keep_copy(
                        key,
                        &value,
                        &content,
                        self.copy_life(content.life, wall, asked),
                        before,
                    );
                }
                Some((value, age))
            },
        );
        Sight { value, source: Source::Store(sighting) }
    }

    fn content<'a>(&self, sighting: &'a Sighting) -> Option<Content<'a>> {
        let record = sighting.record();
        if record.is_none() && !sighting.is_empty() {
            self.core.recorder.error(
                self.site,
                &Error::codec("the entry is damaged, foreign, or of a newer format"),
            );
        }
        record?.content
    }

    pub(super) fn accepts(&self, content: &Content<'_>, tags: &[SmolStr]) -> bool {
        content.version == self.policy.version()
            && self.instance.may_read(content.writer)
            && tags.iter().all(|tag| content.tag_names().any(|name| name == tag))
    }

    fn age(&self, life: Lifespan, now: Millis) -> Option<Age> {
        let policy = &self.policy;
        if now < life.expires {
            let due =
                policy.refresh_after.is_some_and(|age| now >= life.aged_from.saturating_add(age));
            return Some(if due { Age::Due } else { Age::Fresh });
        }
        let window = policy.stale_if_error.or(policy.soft_timeout.map(|_| clock::NEVER))?;
        (now < life.kept_until.min(life.expires.saturating_add(window))).then_some(Age::Expired)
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
        key: &SmolStr,
        value: &Value,
        content: &Content<'_>,
        life: Lifespan,
        before: BeforeRead,
    ) {
        let (tier, Ok(survey)) = (&self.core.tier, value.survey()) else { return };
        let cells = tier.cells(content.tag_names());
        tier.keep_copy(
            key,
            Entry::new(
                Arc::clone(value),
                survey.bytes,
                life,
                content.version,
                content.writer,
                &cells,
            ),
            before,
        );
    }

    /// The values of a direct read.
    pub(crate) async fn get(
        &self,
        keys: &[SmolStr],
        tags: &[SmolStr],
    ) -> Result<Vec<Option<Value>>, Error> {
        keys.iter().try_for_each(|key| self.check(key, &[]))?;
        if matches!(self.home, Home::Nowhere) {
            return Ok(vec![None; keys.len()]);
        }
        let (sights, failure) =
            self.look(&keys.iter().map(|key| (key, tags)).collect::<Vec<_>>()).await;
        let value = |(key, sight): (&SmolStr, Sight)| {
            let written = self
                .context
                .deferred
                .as_ref()
                .and_then(|deferred| deferred.written(&self.core, key));
            match written {
                Some(value) => self.convert(value?),
                None => sight.value.filter(|&(_, age)| age != Age::Expired).map(|(value, _)| value),
            }
        };
        let values: Vec<_> = keys.iter().zip(sights).map(value).collect();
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
        let sights = self.look(queries).await.0;
        let values: Vec<_> = sights.into_iter().map(|sight| sight.value).collect::<Option<_>>()?;
        for _ in values.iter().filter(|&&(_, age)| age == Age::Expired) {
            self.count(Count::Stale);
            self.context.taint();
        }
        Some(values.into_iter().map(|(value, _)| value).collect())
    }
}
