use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;

use crate::clock::{self, Lifespan, Millis, NEVER};
use crate::hooks::Hooks;
use crate::random;
use crate::value::Form;

/// How one entry is cached. What is left unset follows the service's defaults.
///
/// A `Duration` converts into options with that TTL, and `None` into the defaults.
///
/// ```
/// # use std::time::Duration;
/// let options = cachekit::Options::new().ttl(Duration::from_secs(60)).tags(["org:5"]);
/// ```
///
/// The type parameter is for [`error_ttl`](Self::error_ttl), and need never be written.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options<Errors = ()> {
    pub(crate) policy: Policy,
    pub(crate) tags: Vec<SmolStr>,
    pub(crate) hooks: Option<Arc<Hooks>>,
    errors: Errors,
}

/// Marks [`Options`] that have an [`error_ttl`](Options::error_ttl).
#[derive(Clone, Copy, Debug)]
pub struct ErrorTtl(Duration);

/// The options for a loader whose error is an `E`: whatever converts into [`Options`], and where `E` can
/// be shared, also those with an [`error_ttl`](Options::error_ttl).
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the options of a loader whose error is `{E}`",
    label = "expected `Options`, a `Duration` or `None`",
    note = "`error_ttl` needs an error that is `Clone + Send + Sync + 'static`; put it in an `Arc`, as with `.map_err(Arc::new)`"
)]
pub trait WrapOptions<E> {
    #[doc(hidden)]
    fn split(self) -> (Options, Option<(Form<E>, Duration)>);
}

#[diagnostic::do_not_recommend]
impl<O: Into<Options>, E> WrapOptions<E> for O {
    #[inline]
    fn split(self) -> (Options, Option<(Form<E>, Duration)>) {
        (self.into(), None)
    }
}

#[diagnostic::do_not_recommend]
impl<E: Clone + Send + Sync + 'static> WrapOptions<E> for Options<ErrorTtl> {
    #[inline]
    fn split(self) -> (Options, Option<(Form<E>, Duration)>) {
        let Self { policy, tags, hooks, errors: ErrorTtl(ttl) } = self;
        (Options { policy, tags, hooks, errors: () }, Some((Form::of_error(), ttl)))
    }
}

/// Tells the rooms of `max_entries` apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RoomId {
    owner: Owner,
    pub(crate) max_entries: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Owner {
    /// The functions whose keys have this outline.
    Functions(&'static str),
    Line(&'static Location<'static>),
}

/// Where an entry lives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Placement {
    /// Wherever the service keeps values.
    #[default]
    Service,
    /// In this process.
    Local,
    /// In the enclosing request scope.
    Request,
}

/// The options apart from the tags, which differ between the keys of a batch.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Policy {
    pub(crate) ttl: Option<Millis>,
    pub(crate) none_ttl: Option<Millis>,
    pub(crate) version: Option<u32>,
    pub(crate) placement: Placement,
    pub(crate) refresh_after: Option<Millis>,
    pub(crate) background: bool,
    pub(crate) stale_if_error: Option<Millis>,
    pub(crate) soft_timeout: Option<Duration>,
    pub(crate) jitter: Option<f64>,
    pub(crate) max_wait: Option<Millis>,
    pub(crate) is_lossy: bool,
    pub(crate) inherits_ttl: bool,
    pub(crate) idle: Option<Millis>,
    pub(crate) room: Option<RoomId>,
    pub(crate) ignores_scopes: bool,
}

impl Default for Options {
    #[inline]
    fn default() -> Self {
        Self { policy: Policy::default(), tags: Vec::new(), hooks: None, errors: () }
    }
}

impl Options {
    /// The service's defaults.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// Shares the loader's error with the callers that waited for it, and gives it to this process's later
    /// callers for `ttl`. Zero means the waiters only. An eviction ends it, and it never goes to a store.
    ///
    /// Such options go to [`wrap`](crate::CacheService::wrap), [`wrap_local`](crate::CacheService::wrap_local)
    /// and [`wrap_owned`](crate::CacheService::wrap_owned), with an error that is `Clone + Send + Sync + 'static`.
    #[inline]
    pub fn error_ttl(self, ttl: Duration) -> Options<ErrorTtl> {
        let Self { policy, tags, hooks, errors: () } = self;
        Options { policy, tags, hooks, errors: ErrorTtl(ttl) }
    }
}

impl<Errors> Options<Errors> {
    /// Expires the entry after `ttl`. Zero stores nothing; more than ten years means ten years.
    ///
    /// In `wrap` it also limits an entry that somebody else stored with neither a TTL nor an idle period.
    #[inline]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.policy.ttl = Some(clock::millis(ttl));
        self
    }

    /// Keeps the entry until it is evicted, whatever the service's default TTL.
    pub fn never_expire(mut self) -> Self {
        self.policy.ttl = Some(NEVER);
        self
    }

    /// Expires the entry once nobody has read it for `period`, or at its TTL if that comes first. Zero
    /// stores nothing.
    ///
    /// It is the entry's own, so any reader's hit counts. A hit is written down at most 1,000 times in a
    /// period, or ten times on a store. So the entry may expire up to a thousandth early, and on a store
    /// up to a tenth.
    #[inline]
    pub fn idle(mut self, period: Duration) -> Self {
        self.policy.idle = Some(clock::millis(period));
        self
    }

    /// Gives these entries room of their own in process, where they neither displace others nor are
    /// displaced by them. The room may hold as many bytes as the service's `max_bytes`, on top of those.
    /// Zero stores nothing.
    ///
    /// There is one room for each place in the source that calls this, and each number given there.
    #[inline]
    #[track_caller]
    pub fn max_entries(self, entries: u64) -> Self {
        self.in_room(Owner::Line(Location::caller()), entries)
    }

    #[inline]
    pub(crate) fn in_room(mut self, owner: Owner, max_entries: u64) -> Self {
        self.policy.room = Some(RoomId { owner, max_entries });
        self
    }

    /// Caches as usual inside [`refresh`](crate::refresh), [`bypass`](crate::bypass) and transactions, for
    /// what is no part of the data, such as a token or a pool. The loader runs outside them too, and
    /// [`verify`](crate::Builder::verify) passes it over.
    pub fn ignore_scopes(mut self) -> Self {
        self.policy.ignores_scopes = true;
        self
    }

    /// Expires the entry no later than the entries that its loader read through cached calls.
    pub fn inherit_ttl(mut self) -> Self {
        self.policy.inherits_ttl = true;
        self
    }

    /// The TTL of a `None` value, in place of [`ttl`](Self::ttl).
    pub fn none_ttl(mut self, ttl: Duration) -> Self {
        self.policy.none_ttl = Some(clock::millis(ttl));
        self
    }

    /// Whether a `None` value is stored. It is by default.
    pub fn cache_none(mut self, cache_none: bool) -> Self {
        self.policy.none_ttl = match cache_none {
            true => self.policy.none_ttl.filter(|&ttl| ttl > 0),
            false => Some(0),
        };
        self
    }

    /// Adds tags, by which [`invalidate_tags`](crate::CacheService::invalidate_tags) evicts.
    pub fn tags(mut self, tags: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.tags.extend(tags.into_iter().map(SmolStr::new));
        self
    }

    /// An entry of another version is a miss. The key stays the same.
    pub fn version(mut self, version: u32) -> Self {
        self.policy.version = Some(version);
        self
    }

    /// Keeps the entry in this process, even where the service has a store.
    pub fn local(mut self) -> Self {
        self.policy.placement = Placement::Local;
        self
    }

    /// Keeps the entry for the enclosing [`request_scope`](crate::request_scope) only.
    pub fn request(mut self) -> Self {
        self.policy.placement = Placement::Request;
        self
    }

    /// Once the entry is this old, one caller reloads it while the others get the cached value.
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.policy.refresh_after = Some(clock::millis(age));
        self
    }

    /// The caller that starts a refresh does not wait for it either.
    /// Takes effect in [`wrap_owned`](crate::CacheService::wrap_owned).
    pub fn background(mut self) -> Self {
        self.policy.background = true;
        self
    }

    /// When the loader fails, returns a value that expired at most this long ago.
    pub fn stale_if_error(mut self, window: Duration) -> Self {
        self.policy.stale_if_error = Some(clock::millis(window));
        self
    }

    /// When the loader takes longer than this, returns the expired value and lets the load go on.
    /// Takes effect in [`wrap_owned`](crate::CacheService::wrap_owned).
    ///
    /// Expired values are kept for the [`stale_if_error`](Self::stale_if_error) window, or
    /// without one for one more TTL.
    pub fn soft_timeout(mut self, timeout: Duration) -> Self {
        self.policy.soft_timeout = Some(Duration::from_millis(clock::millis(timeout)));
        self
    }

    /// Shortens each TTL by a random part of at most `fraction`, which is clamped to `0.0..=1.0`.
    pub fn jitter(mut self, fraction: f64) -> Self {
        self.policy.jitter = Some(if fraction > 0.0 { fraction.min(1.0) } else { 0.0 });
        self
    }

    /// How long a caller waits for others' loads before it loads itself, and how long this entry's
    /// own load may run before others take it over. Default: the service's
    /// [`max_wait`](crate::Builder::max_wait).
    pub fn max_wait(mut self, wait: Duration) -> Self {
        self.policy.max_wait = Some(clock::millis(wait));
        self
    }

    /// Stores a value although it does not come back from a store as it went in, as when serde skips
    /// a field on purpose. In a `set`, which compares nothing, it keeps the entry readable for a type
    /// that has gained a field.
    pub fn lossy(mut self) -> Self {
        self.policy.is_lossy = true;
        self
    }
}

impl Options {
    /// These options, with what they leave unset taken from `defaults`, and the tags of both.
    pub(crate) fn or(mut self, defaults: &Self) -> Self {
        let (own, other) = (self.policy, defaults.policy);
        self.policy = Policy {
            ttl: own.ttl.or(other.ttl),
            none_ttl: own.none_ttl.or(other.none_ttl),
            version: own.version.or(other.version),
            placement: match own.placement {
                Placement::Service => other.placement,
                chosen => chosen,
            },
            refresh_after: own.refresh_after.or(other.refresh_after),
            background: own.background || other.background,
            stale_if_error: own.stale_if_error.or(other.stale_if_error),
            soft_timeout: own.soft_timeout.or(other.soft_timeout),
            jitter: own.jitter.or(other.jitter),
            max_wait: own.max_wait.or(other.max_wait),
            is_lossy: own.is_lossy || other.is_lossy,
            inherits_ttl: own.inherits_ttl || other.inherits_ttl,
            idle: own.idle.or(other.idle),
            room: own.room.or(other.room),
            ignores_scopes: own.ignores_scopes || other.ignores_scopes,
        };
        self.tags(&defaults.tags)
    }
}

impl Policy {
    #[inline]
    pub(crate) fn version(&self) -> u32 {
        self.version.unwrap_or(0)
    }

    #[inline]
    pub(crate) fn jittered(&self, ttl: Millis) -> Millis {
        match self.jitter {
            Some(jitter) if ttl != NEVER && ttl > 0 => {
                let cut = (ttl as f64 * jitter * random::fraction()) as Millis;
                ttl.saturating_sub(cut).max(1)
            }
            _ => ttl,
        }
    }

    /// An entry's life as this reader sees it: one that was stored without a TTL gets the reader's.
    pub(crate) fn limit(&self, life: Lifespan) -> Lifespan {
        match self.ttl.filter(|_| life.expires == NEVER) {
            Some(ttl) => Lifespan::new(life.aged_from, ttl, self.grace(ttl)),
            None => life,
        }
    }

    /// How long after a failed refresh the next one is due.
    pub(crate) fn refresh_pause(&self) -> Millis {
        self.refresh_after.map_or(0, |age| (age / 4).clamp(1_000, 30_000).min(age))
    }

    #[inline]
    pub(crate) fn stores_nothing(&self) -> bool {
        self.idle == Some(0) || self.room.is_some_and(|room| room.max_entries == 0)
    }

    /// How long an entry with this `ttl` lives if nobody reads it.
    pub(crate) fn if_unused(&self, ttl: Millis) -> Millis {
        self.idle.map_or(ttl, |period| ttl.min(period))
    }

    /// How long past its expiry an entry with this `ttl` is kept.
    pub(crate) fn grace(&self, ttl: Millis) -> Millis {
        self.stale_if_error.or(self.soft_timeout.map(|_| self.if_unused(ttl))).unwrap_or(0)
    }
}

impl From<Duration> for Options {
    fn from(ttl: Duration) -> Self {
        Self::new().ttl(ttl)
    }
}

impl From<Option<Duration>> for Options {
    fn from(ttl: Option<Duration>) -> Self {
        ttl.map_or_else(Self::new, Self::from)
    }
}
