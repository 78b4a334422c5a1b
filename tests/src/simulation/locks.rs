//! Keys that callers race for with `set_if_absent`, and a cached function built on each.

use std::time::Duration;

use cachekit::{Error, cacheable};
use fastrand::Rng;
use tokio::task::JoinSet;

use super::log::Span;
use super::service::Service;
use super::{in_time, sleep};

pub(super) const LOCK_TTL: u64 = 1_500;

/// The value of one attempt, which no other has.
pub(super) type Token = usize;

#[derive(Default, Hash)]
pub(super) struct LockLog {
    /// The number of attempts that have begun.
    tokens: Token,
    pub(super) attempts: Vec<Attempt>,
    pub(super) releases: Vec<Release>,
    pub(super) looks: Vec<Look>,
}

/// A `set_if_absent`.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Attempt {
    pub(super) node: usize,
    pub(super) span: Span,
    pub(super) token: Token,
    pub(super) outcome: Outcome,
}

#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub(super) enum Outcome {
    Won,
    Lost,
    /// It failed or was cancelled, so it may have been stored, or may yet be.
    Unknown,
}

/// A `delete`.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Release {
    pub(super) node: usize,
    pub(super) span: Span,
    pub(super) is_acknowledged: bool,
}

/// A read that was answered.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Look {
    pub(super) node: usize,
    pub(super) span: Span,
    pub(super) through: Through,
    pub(super) holder: Option<Token>,
}

#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub(super) enum Through {
    Get,
    Dependent,
}

/// One caller's use of one lock.
#[derive(Clone)]
pub(super) struct Contender {
    pub(super) service: Service,
    pub(super) deadline: Option<u64>,
    pub(super) lock: u64,
}

impl Contender {
    pub(super) async fn call(self, random: &mut Rng) {
        match random.u8(..10) {
            0..3 => self.race(random).await,
            3 => self.release().await,
            4..6 => self.look(Through::Get).await,
            _ => self.look(Through::Dependent).await,
        }
    }

    fn key(&self) -> String {
        format!("lock:{}", self.lock)
    }

    fn log<T>(&self, note: impl FnOnce(&mut LockLog) -> T) -> T {
        note(self.service.world.recorder.log().locks.entry(self.lock).or_default())
    }

    /// Up to three attempts at once, on any nodes.
    async fn race(self, random: &mut Rng) {
        let nodes = self.service.world.nodes.len();
        let rival = |node| Self { service: self.service.on(node), ..self.clone() };
        let attempts = (0..random.u8(1..=3)).map(|_| rival(random.usize(..nodes)).attempt());
        attempts.collect::<JoinSet<()>>().join_all().await;
    }

    async fn attempt(self) {
        let Service { world, cache, node, .. } = &self.service;
        let token = self.log(|log| {
            log.tokens += 1;
            log.tokens
        });
        let began = world.recorder.now();
        let setting = cache.set_if_absent(self.key(), token, Duration::from_millis(LOCK_TTL));
        let outcome = match in_time(self.deadline, Box::pin(setting)).await {
            Some(Ok(true)) => Outcome::Won,
            Some(Ok(false)) => Outcome::Lost,
            Some(Err(_)) | None => Outcome::Unknown,
        };
        let attempt = Attempt { node: *node, span: world.recorder.since(began), token, outcome };
        self.log(|log| log.attempts.push(attempt));
    }

    async fn release(&self) {
        let Service { world, cache, node, asked, .. } = &self.service;
        let outcome = in_time(self.deadline, cache.delete(self.key())).await;
        let (span, is_acknowledged) =
            (world.recorder.since(*asked), matches!(outcome, Some(Ok(()))));
        self.log(|log| log.releases.push(Release { node: *node, span, is_acknowledged }));
    }

    async fn look(&self, through: Through) {
        let Service { world, cache, node, asked, .. } = &self.service;
        let read = async {
            match through {
                Through::Get => cache.get(self.key()).await,
                Through::Dependent => self.holder().await,
            }
        };
        if let Some(Ok(holder)) = in_time(self.deadline, Box::pin(read)).await {
            let look = Look { node: *node, span: world.recorder.since(*asked), through, holder };
            self.log(|log| log.looks.push(look));
        }
    }

    #[cacheable("holder:{self.lock}", ttl = 20, cache = self.service.cache)]
    async fn holder(&self) -> Result<Option<Token>, Error> {
        let holder = self.service.tracked(self.service.cache.get(self.key())).await?;
        sleep(self.service.body).await;
        Ok(holder)
    }
}
