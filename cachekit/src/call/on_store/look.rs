//! Reading: what a call finds in the store, in the copies of the local tier, or kept from an outage.

use std::sync::Arc;

use smol_str::SmolStr;

use crate::Error;
use crate::call::cached::{Age, Cached, Query};
use crate::call::{Call, Home};
use crate::clock::{self, Expiry, Lifespan, Millis, NEVER};
use crate::flight::Reads;
use crate::memory::Entry;
use crate::names::Sequence;
use crate::remote::format::record::{self, Content};
use crate::remote::{Fetched, Lane, Session};
use crate::value::Surveyed;

#[derive(Default)]
pub(in crate::call) struct Lookup {
    pub(in crate::call) cached: Option<Cached>,
    /// `None` if a copy answered, or if nobody can tell whether other nodes have evicted the key: the
    /// store or the backplane is out of reach, or this node's eviction of the key has yet to land.
    pub(super) seen: Option<Fetched>,
    /// It is a use of an entry with an idle period, which the store is to be told of.
    pub(super) needs_renewal: bool,
    /// A feed cannot vouch for its record, and will not for the next.
    pub(super) is_in_doubt: bool,
}

impl Lookup {
    pub(super) fn is_fresh(&self) -> bool {
        self.cached.as_ref().is_some_and(|cached| cached.age == Age::Fresh)
    }
}

impl Call {
    /// A failure of the store is returned beside the lookups.
    pub(in crate::call) async fn look(
        &self,
        queries: &[Query<'_>],
    ) -> (Vec<Lookup>, Option<Error>) {
        let in_outage = || queries.iter().map(|&query| self.look_in_outage(query)).collect();
        let Some(store) = self.store() else { return (in_outage(), None) };
        match self.look_through_copies(store, queries).await {
            Ok(lookups) => (lookups, None),
            Err(error) => (in_outage(), Some(error)),
        }
    }

    /// [`look`](Self::look) for one key, which on a plain store needs none of a batch's lists. If the
    /// lookup still `needs_renewal`, the caller must [`complete`](Self::complete) it.
    pub(super) async fn look_at(&self, query: Query<'_>) -> Lookup {
        let Some(store) = self.store().filter(|_| !self.core.settings.local_tier) else {
            return Box::pin(self.look(&[query])).await.0.pop().unwrap_or_default();
        };
        match store.look_at(query.0, query.1).await {
            Ok(fetched) => self.decode(query, fetched, store.wall(), None),
            Err(_) => self.look_in_outage(query),
        }
    }

    /// Whether the key needs a load although its record is still there.
    pub(super) fn may_have_side_lease(&self, lookup: &Lookup) -> bool {
        lookup.seen.as_ref().is_some_and(Fetched::has_record)
            && (!lookup.is_fresh() || self.is_forced())
    }

    /// Tells the store of those uses that it has yet to be told of, and reads any side leases.
    pub(super) async fn complete(&self, mut lookups: Vec<(&str, &mut Lookup)>) {
        let Some(store) = self.store() else { return };
        renew(store, lookups.iter_mut().map(|(key, lookup)| (*key, &mut **lookup)).collect()).await;
        lookups.retain(|(_, lookup)| self.may_have_side_lease(lookup));
        let fetched =
            lookups.iter_mut().filter_map(|(key, lookup)| Some((*key, lookup.seen.as_mut()?)));
        if store.look_for_leases(fetched.collect()).await.is_err() {
            lookups.into_iter().for_each(|(_, lookup)| lookup.seen = None);
        }
    }

    /// The local tier's copy, of whatever age, while this node has heard every eviction.
    pub(in crate::call) fn copy(&self, query: Query<'_>) -> Option<Cached> {
        let memory = &self.core.memory;
        // A `reload_if` has seen the copy already, and the store may have a newer value.
        let may_take =
            self.may_copy() && !self.has_reload_if() && memory.is_trusted(clock::uptime());
        may_take.then(|| self.read_in(&memory.main, query))?
    }

    pub(crate) fn may_copy(&self) -> bool {
        let has_tier = self.core.settings.local_tier && matches!(self.home, Home::Store);
        has_tier && !self.is_inside_store_load() && !self.is_forced()
    }

    /// What was kept under `outage_ttl`, on which nothing may be built, or else an ageing copy.
    fn look_in_outage(&self, query: Query<'_>) -> Lookup {
        let may_take = match self.home {
            Home::Nowhere | Home::Request(_) => false,
            // The load around it has reached the store, so its caller must get nothing that was evicted.
            Home::Unreachable => !self.is_inside_store_load(),
            Home::Memory | Home::Store => true,
        };
        let outage = self.core.memory.outage.as_ref().filter(|_| may_take);
        let kept = outage.and_then(|outage| self.read_in(&outage.main, query)).map(|kept| {
            let reads = kept
                .reads
                .map(|reads| Arc::new(Reads { is_tainted: true, ..reads.as_bare_names() }));
            let may_be_in_doubt = kept.age >= Age::Expired && self.core.warrants.doubts().is_some();
            let age = if may_be_in_doubt { kept.age } else { Age::Fresh };
            Cached { age: self.unless_rejected(age, kept.identity), reads, ..kept }
        });
        Lookup { cached: kept.or_else(|| self.copy(query)), ..Lookup::default() }
    }

    /// Once a key has been looked up in earnest, a value from an outage is the older one. It must not
    /// come back in the next, whether it has been kept already or is still being loaded.
    pub(in crate::call) fn forget_outage_value(&self, key: &str) {
        if let Some(outage) = &self.core.memory.outage {
            if self.core.store_flights.knows(key) || outage.main.knows(key) {
                outage.drop_copy(key);
            }
        }
    }

    async fn look_through_copies(
        &self,
        store: Session<'_>,
        queries: &[Query<'_>],
    ) -> Result<Vec<Lookup>, Error> {
        let may_copy = self.may_copy() && self.trusts_memory().await;
        let copy = |&query: &Query<'_>| {
            let cached = self.copy(query).filter(|cached| cached.age == Age::Fresh)?;
            self.forget_outage_value(query.0);
            Some(Lookup { cached: Some(cached), ..Lookup::default() })
        };
        let copies: Vec<_> = queries.iter().map(copy).collect();
        let uncopied = queries.iter().zip(&copies).filter(|(_, copy)| copy.is_none());
        let rest: Vec<_> = uncopied.map(|(&query, _)| query).collect();

        let copying =
            may_copy.then(|| (self.core.memory.position(), self.core.settings.clock.now()));
        let fetched = if rest.is_empty() { Vec::new() } else { store.look(&rest).await? };
        let wall = store.wall();
        let decode = |(&query, fetched)| self.decode(query, fetched, wall, copying);
        let mut read = Vec::from_iter(rest.iter().zip(fetched).map(decode));
        if read.iter().any(|lookup| lookup.needs_renewal) {
            Box::pin(renew(store, rest.iter().map(|it| it.0).zip(&mut read).collect())).await;
        }
        let mut read = read.into_iter();
        Ok(copies.into_iter().filter_map(|copy| copy.or_else(|| read.next())).collect())
    }

    /// `copying` has the memory's position and the time from before the read.
    fn decode(
        &self,
        (key, tags): Query<'_>,
        fetched: Option<Fetched>,
        wall: Millis,
        copying: Option<(Sequence, Millis)>,
    ) -> Lookup {
        let Some(fetched) = fetched else { return Lookup::default() };
        self.forget_outage_value(key);

        let (mut renewal_due, mut is_in_doubt) = (NEVER, false);
        let cached = match &mut fetched.content() {
            Some(content) if self.accepts(content, tags) => {
                content.life = self.policy.limit(content.life);
                let vouched = self.vouched_on_store(key, content, wall);
                is_in_doubt = std::mem::replace(&mut content.life, vouched) != vouched;
                renewal_due = content.life.renewal_due();
                self.decode_value(key, content, fetched.identity(), wall, copying)
            }
            None if fetched.is_damaged() => {
                let error = Error::codec("the entry is damaged, foreign, or of a newer format");
                self.core.recorder.error(self.site, &error);
                None
            }
            _ => None,
        };
        Lookup {
            needs_renewal: renewal_due <= wall && cached.is_some(),
            cached,
            seen: Some(fetched),
            is_in_doubt,
        }
    }

    fn decode_value(
        &self,
        key: &str,
        content: &Content<'_>,
        identity: u64,
        wall: Millis,
        copying: Option<(Sequence, Millis)>,
    ) -> Option<Cached> {
        let age = self.unless_rejected(self.age(content.life, wall)?, identity);
        let value =
            self.counted(self.wanted.decode(&self.core.settings.codecs, &content.value)).ok()?;
        if let Some((since, asked)) = copying.filter(|_| age == Age::Fresh) {
            if let Ok(copy) = Surveyed::new(value.clone()) {
                let (Surveyed { value, survey }, life) =
                    (self.weighed(copy), self.copy_life(content.life, wall, asked));
                let entry =
                    Entry::new(value, survey.known_bytes(), life, content.version, content.writer);
                let names = (content.tag_names(), content.dependencies());
                self.core.memory.keep_copy(key, self.in_its_room(entry), names, since);
            }
        }
        Some(Cached {
            age: self.by_own_windows(&value, content.life, wall).unwrap_or(age),
            value,
            writer: content.writer,
            expiry: Expiry::on_store(content.life.expires),
            reads: self.if_nested(|| Reads::of_names(record::inherited(&content.tags))),
            certificate: None,
            is_new: false,
            identity,
            is_awaited: false,
        })
    }

    fn accepts(&self, content: &Content<'_>, tags: &[SmolStr]) -> bool {
        content.version == self.policy.version()
            && self.may_read(&content.writer)
            && tags.iter().all(|tag| content.has_tag(tag))
    }

    /// A record's lifespan on this process's clock, cut to the local TTL. It also ends when the store
    /// must be told of a use.
    pub(super) fn copy_life(&self, life: Lifespan, wall: Millis, now: Millis) -> Lifespan {
        let left = |until: Millis| until.saturating_sub(wall).min(self.core.settings.local_ttl);
        let ttl = left(life.expires.min(life.renewal_due()));
        let grace = if life.idle.is_none() { left(life.kept_until).saturating_sub(ttl) } else { 0 };
        Lifespan {
            aged_from: now.saturating_add(life.aged_from).saturating_sub(wall),
            ..Lifespan::new(now, ttl, grace)
        }
    }
}

async fn renew(store: Session<'_>, lookups: Vec<(&str, &mut Lookup)>) {
    let used = lookups.into_iter().filter_map(|(key, lookup)| {
        let is_due = std::mem::take(&mut lookup.needs_renewal);
        Some((key, lookup.seen.as_ref().filter(|_| is_due)?))
    });
    store.in_lane(Lane::Fill).renew(Vec::from_iter(used)).await;
}
