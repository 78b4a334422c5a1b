//! From a value that a body produced to what is stored.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::lookup::Windows;
use super::{Age, Call};
use crate::Error;
use crate::clock::{Lifespan, Millis};
use crate::codec::Encoded;
use crate::memory::{Entry, TagCell};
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
    pub(crate) fn new(value: Result<Surveyed, Error>, ttl: Option<Millis>) -> Self {
        Self { value, ttl, grace: None }
    }
}

/// An offered value that the options allow, with its TTL worked out.
pub(super) struct Storable {
    pub(super) value: Value,
    pub(super) survey: Survey,
    ttl: Millis,
    grace: Millis,
}

impl Storable {
    pub(super) fn life(&self, now: Millis) -> Lifespan {
        Lifespan::new(now, self.ttl, self.grace)
    }

    pub(super) fn is_failure(&self) -> bool {
        self.survey.top == Top::Failure
    }

    pub(super) fn is_unit(&self) -> bool {
        self.survey.top == Top::Unit
    }
}

impl Call {
    /// `None` where the options say not to store it.
    pub(super) fn storable(&self, offer: Offer) -> Result<Option<Storable>, Error> {
        let Surveyed { value, survey } = self.counted(offer.value)?;
        let none_ttl = self.policy.none_ttl.filter(|_| survey.top == Top::None);
        let ttl = none_ttl.or(offer.ttl).unwrap_or_else(|| self.ttl());
        let grace = offer.grace.unwrap_or_else(|| self.policy.grace(ttl));
        let is_kept = ttl > 0 || offer.grace > Some(0);
        let ttl = self.policy.jittered(ttl);
        Ok(is_kept.then_some(Storable { value, survey, ttl, grace }))
    }

    /// False for a value that is kept only to stand in for a failure.
    pub(super) fn may_hand_over(&self, storable: &Storable) -> bool {
        let age = |windows: &Windows| windows(&storable.value, 0);
        storable.ttl > 0 || self.windows.as_ref().map(age) == Some(Age::Due)
    }

    pub(crate) fn ttl(&self) -> Millis {
        self.policy.ttl.unwrap_or_else(|| self.core.default_ttl.load(SeqCst))
    }

    /// Until when to hold tags before a body runs, so that its fill seldom has to extend them.
    /// A TTL without end is not assumed: the value may bring its own, or the body may fail.
    pub(super) fn hold_until(&self, now: Millis, at_least: Millis) -> Millis {
        let ttl = Some(self.ttl()).filter(|&ttl| ttl != crate::clock::NEVER).unwrap_or(0);
        now.saturating_add(ttl.saturating_add(self.policy.grace(ttl)).max(at_least))
    }

    pub(super) fn entry(
        &self,
        storable: &Storable,
        life: Lifespan,
        tags: &[Arc<TagCell>],
    ) -> Entry {
        Entry::new(
            storable.value.clone(),
            storable.survey.bytes,
            life,
            self.policy.version(),
            self.instance.fingerprint(),
            tags,
        )
    }

    /// The storable as an entry that lives in this call's tier.
    pub(super) fn resident(
        &self,
        key: &str,
        storable: &Storable,
        tags: &[Arc<TagCell>],
    ) -> Result<Entry, Error> {
        let entry = self.entry(storable, storable.life(self.core.settings.clock.now()), tags);
        self.counted(self.tier().check_fits(key, &entry)).map(|()| entry)
    }

    pub(super) fn encode(
        &self,
        store: Session<'_>,
        storable: &Storable,
        tags: Vec<TagVersion>,
    ) -> Result<Content<'_>, Error> {
        let content = Content {
            life: storable.life(store.wall()),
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
