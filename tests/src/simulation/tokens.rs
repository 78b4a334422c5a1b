//! A client's tokens, with `error_ttl`, `idle`, `reload_if` and `max_entries`.

use std::time::Duration;

use cachekit::cacheable;
use fastrand::Rng;

use super::log::Span;
use super::scenario::{MAX_WAIT, Mistake};
use super::service::{Luck, Service};
use super::{in_time, sleep};

pub(super) const IDLE: u64 = 700;
pub(super) const TOKEN_TTL: u64 = 5_000;
const TOKENS: u64 = 4;

#[derive(Default, Hash)]
pub(super) struct TokenLog {
    /// The version of the secret that the token is made from.
    secret: u64,
    /// By their serial numbers.
    pub(super) fetches: Vec<Fetch>,
    pub(super) asks: Vec<Ask>,
    pub(super) revocations: Vec<Revocation>,
}

/// One run of the body.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Fetch {
    pub(super) node: usize,
    pub(super) asked: u64,
    pub(super) span: Span,
    pub(super) secret: u64,
    pub(super) rejected: Option<Serial>,
    /// `None` if it was cancelled.
    pub(super) gave: Option<Result<Serial, Refusal>>,
}

pub(super) type Serial = usize;

#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Refusal {
    pub(super) serial: Serial,
    pub(super) retry_after: u64,
}

#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Ask {
    pub(super) node: usize,
    pub(super) span: Span,
    pub(super) rejected: Option<Serial>,
    /// `None` if it was cancelled.
    pub(super) answer: Option<Result<Serial, Refusal>>,
}

/// A new secret, and an eviction.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Revocation {
    pub(super) node: usize,
    pub(super) span: Span,
    pub(super) secret: u64,
    pub(super) is_acknowledged: bool,
}

/// One caller's use of one token.
#[derive(Clone)]
pub(super) struct Client {
    service: Service,
    deadline: Option<u64>,
    id: u64,
    /// What a fetch by this caller is refused with.
    retry_after: Option<u64>,
}

impl Client {
    pub(super) async fn call(service: Service, deadline: Option<u64>, random: &mut Rng) {
        // The last is asked for so seldom that it goes idle.
        let popular = random.u64(..TOKENS);
        let id = random.u64(..=popular);
        let retry_after = (random.u8(..4) == 0).then(|| [0, 300, 5_000][random.usize(..3)]);
        let client = Self { service, deadline, id, retry_after };
        match random.u8(..20) {
            0 | 1 => client.revoke(random).await,
            2 | 3 => {
                // A crowd on any nodes has had the same token turned down.
                let Some(Ok(token)) = client.ask(None).await else { return };
                let nodes = client.service.world.nodes.len();
                let other = |node| Self { service: client.service.on(node), ..client.clone() };
                let crowd = (0..4).map(|_| other(random.usize(..nodes)));
                let asks = crowd.map(|client| async move { client.ask(Some(token)).await });
                tokio::task::JoinSet::from_iter(asks).join_all().await;
            }
            _ => drop(client.ask(None).await),
        }
    }

    fn log<T>(&self, note: impl FnOnce(&mut TokenLog) -> T) -> T {
        note(self.service.world.recorder.log().tokens.entry(self.id).or_default())
    }

    async fn ask(&self, rejected: Option<Serial>) -> Option<Result<Serial, Refusal>> {
        let Service { world, node, .. } = &self.service;
        let asked = world.recorder.now();
        let answer = in_time(self.deadline, Box::pin(self.token(asked, rejected))).await;
        let ask = Ask { node: *node, span: world.recorder.since(asked), rejected, answer };
        self.log(|log| log.asks.push(ask));
        answer
    }

    /// A careless client has every duration too long for some tokens, and too short for the others.
    fn duration(&self, millis: u64) -> Duration {
        Duration::from_millis(match (self.service.is_careless(), self.id % 2) {
            (false, _) => millis,
            (true, 0) => millis / 10,
            (true, _) => millis * 10,
        })
    }

    #[cacheable(
        "token:{self.id}", tags = ["tokens:{self.id}"], cache = self.service.cache, max_entries = TOKENS,
        ttl = self.duration(TOKEN_TTL), idle = self.duration(IDLE),
        error_ttl = |refusal| self.duration(refusal.retry_after),
        reload_if = |&token| Some(token) == rejected && !self.service.is_careless(), skip(asked, rejected),
    )]
    async fn token(&self, asked: u64, rejected: Option<Serial>) -> Result<Serial, Refusal> {
        let Service { world, node, luck, body, .. } = &self.service;
        let span = world.recorder.since(world.recorder.now());
        let serial = self.log(|log| {
            let (node, secret) = (*node, log.secret);
            log.fetches.push(Fetch { node, asked, span, secret, rejected, gave: None });
            log.fetches.len() - 1
        });
        let _ended = Ended(self, serial);
        if self.has_dependency() {
            self.service
                .tracked(async { cachekit::depends_on([format!("secret:{}", self.id)]) })
                .await;
        }
        sleep(if *luck == Luck::Hangs { 3 * MAX_WAIT } else { *body }).await;

        let gave =
            self.retry_after.map_or(Ok(serial), |retry_after| Err(Refusal { serial, retry_after }));
        self.log(|log| log.fetches[serial].gave = Some(gave));
        gave
    }

    fn has_dependency(&self) -> bool {
        self.id % 2 == 1
    }

    async fn revoke(&self, random: &mut Rng) {
        let (Service { world, cache, node, asked, .. }, id) = (&self.service, self.id);
        let secret = self.log(|log| {
            log.secret += 1;
            log.secret
        });
        let way = random.u8(..3);
        let eviction = async {
            match way {
                0 => cache.invalidate_tags([format!("tokens:{id}")]).await,
                1 if self.has_dependency() => cache.delete(format!("secret:{id}")).await,
                _ => cache.delete(format!("token:{id}")).await,
            }
        };
        let is_acknowledged =
            matches!(in_time(self.deadline, Box::pin(eviction)).await, Some(Ok(())));
        let span = world.recorder.since(*asked);
        self.log(|log| {
            log.revocations.push(Revocation { node: *node, span, secret, is_acknowledged })
        });
    }
}

impl Service {
    pub(super) fn is_careless(&self) -> bool {
        self.world.scenario.mistake == Some(Mistake::CarelessClient)
    }
}

/// Notes the end of a fetch, also of one that is cancelled.
struct Ended<'a>(&'a Client, Serial);

impl Drop for Ended<'_> {
    fn drop(&mut self) {
        let now = self.0.service.world.recorder.now();
        self.0.log(|log| log.fetches[self.1].span.to = now);
    }
}
