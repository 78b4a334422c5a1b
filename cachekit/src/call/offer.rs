//! From a value that a body produced to what is stored.

use std::sync::atomic::Ordering::SeqCst;

use super::{Age, Call, Core, Windows};
use crate::Error;
use crate::clock::{Expiry, Lifespan, Millis, NEVER};
use crate::codec::Encoded;
use crate::memory::Entry;
use crate::options::Policy;
use crate::remote::Session;
use crate::store::record::{Content, TagVersion};
use crate::value::{Survey, Surveyed, Top, Value};

/// A value that its producer is willing to have stored.
pub(crate) struct Offer {
    /// Otherwise why it cannot be stored.
    pub(crate) value: Result<Surveyed, Error>,
    /// A TTL computed from the value.
    pub(crate) ttl: Option<Millis>,
    /// How long past its expiry it is kept, if it brings its own stale windows.
    pub(crate) grace: Option<Millis>,
}

impl Offer {
    #[inline]
    pub(crate) fn new(value: Result<Surveyed, Error>, ttl: Option<Millis>) -> Self {
        Self { value, ttl, grace: None }
    }
}

/// An offered value that the options allow, with its TTL worked out.
pub(super) struct Storable {
    pub(super) value: Value,
    survey: Survey,
    ttl: Millis,
    grace: Millis,
    /// From `inherit_ttl`.
    not_after: Expiry,
}

impl Storable {
    /// `None` if that time has come.
    pub(super) fn until(self, not_after: Expiry, call: &Call) -> Option<Self> {
        let clock = &call.core.settings.clock;
        (clock.now() < not_after.by_now(clock)).then_some(Self { not_after, ..self })
    }

    fn life(&self, now: Millis, not_after: Millis) -> Lifespan {
        let left = if not_after == NEVER { NEVER } else { not_after.saturating_sub(now) };
        Lifespan::new(now, self.ttl.min(left), self.grace)
    }

    /// If it were stored now.
    pub(super) fn life_in_memory(&self, call: &Call) -> Lifespan {
        let clock = &call.core.settings.clock;
        self.life(clock.now(), self.not_after.by_now(clock))
    }

    pub(super) fn life_on_store(&self, call: &Call) -> Lifespan {
        let clock = &call.core.settings.clock;
        self.life(clock.wall(), self.not_after.by_wall(clock))
    }

    /// No later than that of the entry that it becomes.
    pub(super) fn expiry(&self, call: &Call) -> Expiry {
        match call.tier() {
            Some(_) => Expiry::in_memory(self.life_in_memory(call).expires),
            None => Expiry::on_store(self.life_on_store(call).expires),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.survey.bytes
    }

    pub(super) fn is_failure(&self) -> bool {
        self.survey.top == Top::Failure
    }

    pub(super) fn is_unit(&self) -> bool {
        self.survey.top == Top::Unit
    }
}

impl Core {
    #[inline]
    pub(super) fn ttl_of(&self, top: Top, computed: Option<Millis>, policy: &Policy) -> Millis {
        let own = policy.none_ttl.filter(|_| top == Top::None).or(computed).or(policy.ttl);
        own.unwrap_or_else(|| self.default_ttl.load(SeqCst))
    }
}

impl Call {
    /// `None` where the options say not to store it.
    pub(super) fn storable(&self, offer: Offer) -> Result<Option<Storable>, Error> {
        let Surveyed { value, survey } = self.counted(offer.value)?;
        let ttl = self.core.ttl_of(survey.top, offer.ttl, &self.policy);
        let grace = offer.grace.unwrap_or_else(|| self.policy.grace(ttl));
        let is_kept = ttl > 0 || offer.grace > Some(0);
        let ttl = self.policy.jittered(ttl);
        Ok(is_kept.then_some(Storable { value, survey, ttl, grace, not_after: Expiry::NEVER }))
    }

    /// False for a value that is kept only to stand in for a failure.
    pub(super) fn may_hand_over(&self, storable: &Storable) -> bool {
        let age = |windows: &Windows| windows(&storable.value, 0);
        storable.ttl > 0 || self.windows.as_ref().map(age) == Some(Age::Due)
    }

    pub(crate) fn ttl(&self) -> Millis {
        self.core.ttl_of(Top::Other, None, &self.policy)
    }

    /// Until when to hold tags before a body runs, so that its fill seldom has to extend them.
    /// A TTL without end is not assumed: the value may bring its own, or the body may fail.
    pub(super) fn hold_until(&self, now: Millis, at_least: Millis) -> Millis {
        let ttl = Some(self.ttl()).filter(|&ttl| ttl != NEVER).unwrap_or(0);
        now.saturating_add(ttl.saturating_add(self.policy.grace(ttl)).max(at_least))
    }

    pub(super) fn entry(&self, storable: &Storable, life: Lifespan) -> Entry {
        let (version, writer) = (self.policy.version(), self.instance.fingerprint());
        Entry::new(storable.value.clone(), storable.survey.known_bytes(), life, version, writer)
    }

    pub(super) fn encode(
        &self,
        store: Session<'_>,
        storable: &Storable,
        tags: Vec<TagVersion>,
    ) -> Result<Content<'_>, Error> {
        let content = Content {
            life: storable.life_on_store(self),
            version: self.policy.version(),
            writer: self.instance.fingerprint(),
            tags,
            value: self.encode_faithfully(storable).inspect_err(|error| {
                self.core.recorder.unstorable(self.site, storable.value.type_name(), error);
            })?,
        };
        self.counted(store.check_fits(&content)).map(|()| content)
    }

    fn encode_faithfully(
        &self,
        Storable { value, survey, .. }: &Storable,
    ) -> Result<Encoded<'_>, Error> {
        let codecs = &self.core.settings.codecs;
        let encoded = codecs.encode(value, survey)?;
        if self.policy.is_lossy {
            // What a `set` stores may have no source to be loaded from again.
            return Ok(Encoded {
                shape: encoded.shape.filter(|_| !self.wanted.is_nothing()),
                ..encoded
            });
        }
        self.wanted.check_round_trip(codecs, value, &encoded).map(|()| encoded)
    }
}
