//! What the feeds vouch for.
//!
//! Each feed holds a *warrant* for the names that it evicts. It is in *doubt* for a table whose
//! changes the feed cannot see, and for all its tables once it has not been renewed for `max_lag`. An entry
//! that has such a name, or depends on one, counts as expired.
//!
//! That is decided when the entry is read, since any node may have stored it. Nothing is removed, so an
//! entry can still stand in for a failure, and is a hit again if the feed finds that nothing has changed.

#![cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "no feed can be started"))]

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cachekit_syntax::template::Template;
use tokio::time::Instant;

use crate::clock::{self, Millis, NEVER};
use crate::sync::lock_registry;

/// Those of one service.
pub(crate) struct Warrants {
    /// The uptime before which nothing is in doubt.
    valid_until: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// A place is free again once its warrant has been dropped.
    feeds: Vec<Option<Terms>>,
    /// As last worked out.
    doubts: Arc<Doubts>,
}

struct Terms {
    rules: Vec<Rule>,
    max_lag: Option<Duration>,
    /// The uptime at which the feed is that far behind.
    lapses: Millis,
}

struct Rule {
    scope: Arc<Scope>,
    fault: Option<Fault>,
}

/// The names that one rule evicts.
pub(crate) enum Scope {
    Templates(Vec<Template>),
    /// All the derived names of a database, however many tables it has.
    Prefix(String),
}

struct Fault {
    /// An uptime.
    first_seen: Millis,
    last_seen: Instant,
}

/// The names that are in doubt.
#[derive(Default)]
pub(crate) struct Doubts {
    /// Other doubts have another number. It is never zero.
    pub(crate) number: u32,
    /// The uptime from which the oldest has been.
    pub(crate) since: Millis,
    scopes: Vec<Arc<Scope>>,
}

impl Doubts {
    pub(crate) fn cover(&self, name: &str) -> bool {
        self.scopes.iter().any(|scope| match &**scope {
            Scope::Templates(templates) => templates.iter().any(|it| it.could_give(name)),
            Scope::Prefix(prefix) => name.starts_with(prefix),
        })
    }
}

impl Warrants {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self { valid_until: AtomicU64::new(NEVER), state: Mutex::default() })
    }

    #[inline]
    pub(crate) fn are_valid(&self, uptime: Millis) -> bool {
        uptime < self.valid_until.load(SeqCst)
    }

    #[inline]
    pub(crate) fn doubts(&self) -> Option<Arc<Doubts>> {
        if self.valid_until.load(SeqCst) == NEVER { None } else { self.doubts_at(clock::uptime()) }
    }

    fn doubts_at(&self, now: Millis) -> Option<Arc<Doubts>> {
        if self.are_valid(now) {
            return None;
        }
        let State { feeds, doubts } = &mut *lock_registry(&self.state);
        let doubted = || rules(feeds).filter(|&(_, since)| since <= now);
        let since = doubted().map(|(_, since)| since).min()?;
        let scopes = || doubted().map(|(rule, _)| &rule.scope);
        if since != doubts.since
            || !scopes().map(Arc::as_ptr).eq(doubts.scopes.iter().map(Arc::as_ptr))
        {
            let number = doubts.number.wrapping_add(1).max(1);
            *doubts = Arc::new(Doubts { number, since, scopes: scopes().cloned().collect() });
        }
        Some(doubts.clone())
    }

    pub(crate) fn issue(
        self: &Arc<Self>,
        rules: impl IntoIterator<Item = Scope>,
        max_lag: Option<Duration>,
    ) -> Warrant {
        let rules =
            rules.into_iter().map(|scope| Rule { scope: Arc::new(scope), fault: None }).collect();
        let terms = Terms { rules, max_lag, lapses: NEVER };
        let place = self.change(|feeds| {
            let place = feeds.iter().position(Option::is_none).unwrap_or(feeds.len());
            feeds.resize_with(feeds.len().max(place + 1), || None);
            feeds[place] = Some(terms);
            place
        });
        let warrant = Warrant { all: self.clone(), place };
        warrant.renew(Instant::now());
        warrant
    }

    fn change<R>(&self, change: impl FnOnce(&mut Vec<Option<Terms>>) -> R) -> R {
        let feeds = &mut lock_registry(&self.state).feeds;
        let result = change(feeds);
        self.valid_until.store(rules(feeds).map(|(_, since)| since).min().unwrap_or(NEVER), SeqCst);
        result
    }
}

/// Each with the uptime from which it is in doubt.
fn rules(feeds: &[Option<Terms>]) -> impl Iterator<Item = (&Rule, Millis)> {
    feeds.iter().flatten().flat_map(|terms| {
        let since = |rule: &Rule| rule.fault.as_ref().map_or(NEVER, |fault| fault.first_seen);
        terms.rules.iter().map(move |rule| (rule, since(rule).min(terms.lapses)))
    })
}

/// One feed's. Without it, the service is as if it had never had that feed.
pub(crate) struct Warrant {
    all: Arc<Warrants>,
    place: usize,
}

impl Warrant {
    /// The feed cannot see the changes of the rule at this index.
    pub(crate) fn doubt(&self, index: usize) {
        self.change(|terms| {
            let Some(Rule { fault, .. }) = terms.rules.get_mut(index) else { return };
            let first_seen = fault.as_ref().map_or_else(clock::uptime, |fault| fault.first_seen);
            *fault = Some(Fault { first_seen, last_seen: Instant::now() });
        });
    }

    /// All that a poll found has been evicted. It `began` then, so it has seen the repair of any fault that
    /// it did not report, and has evicted what that one had hidden.
    pub(crate) fn renew(&self, began: Instant) {
        self.change(|terms| {
            for rule in &mut terms.rules {
                rule.fault.take_if(|fault| fault.last_seen < began);
            }
            if let Some(max_lag) = terms.max_lag {
                let began = clock::uptime().saturating_sub(clock::millis(began.elapsed()));
                terms.lapses = began + clock::millis(max_lag);
            }
        });
    }

    fn change(&self, change: impl FnOnce(&mut Terms)) {
        self.all.change(|feeds| feeds[self.place].as_mut().map(change));
    }
}

impl Drop for Warrant {
    fn drop(&mut self) {
        self.all.change(|feeds| feeds[self.place] = None);
    }
}
