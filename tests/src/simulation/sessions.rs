//! Sessions that are extended by `touch` and `set_if_present` on any nodes, and logged out meanwhile.

use std::time::Duration;

use cachekit::{Error, Options};
use fastrand::Rng;
use tokio::task::JoinSet;

use super::log::Span;
use super::service::Service;
use super::{in_time, sleep};

pub(super) const SESSION_TTL: u64 = 800;

#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub(super) enum Action {
    LogIn,
    Read,
    Touch,
    Replace,
    LogOut,
}

#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Step {
    pub(super) action: Action,
    pub(super) node: usize,
    pub(super) span: Span,
    /// Whether the session was there. `None` if the step failed or was cancelled.
    pub(super) found: Option<bool>,
}

/// One session's whole life. No other has its key.
pub(super) async fn live(service: Service, deadline: Option<u64>, random: &mut Rng) {
    step(service.clone(), None, Action::LogIn).await;
    for round in 0..8 {
        let mut steps = JoinSet::new();
        for _ in 0..random.u8(1..=3) {
            let action = match random.u8(..10) {
                0..4 => Action::Read,
                4..7 => Action::Touch,
                7 | 8 => Action::Replace,
                _ if round > 2 => Action::LogOut,
                _ => Action::Touch,
            };
            let (service, delay) =
                (service.on(random.usize(..service.world.nodes.len())), random.u64(..6));
            steps.spawn(async move {
                sleep(delay).await;
                step(service, deadline, action).await;
            });
        }
        steps.join_all().await;
        sleep(random.u64(..SESSION_TTL * 3 / 4)).await;
    }
}

async fn step(service: Service, deadline: Option<u64>, action: Action) {
    let began = service.world.recorder.now();
    let found = in_time(deadline, Box::pin(act(&service, action))).await.and_then(Result::ok);
    let step =
        Step { action, node: service.node, span: service.world.recorder.since(began), found };
    service.world.recorder.log().sessions.entry(service.number).or_default().push(step);
}

async fn act(service: &Service, action: Action) -> Result<bool, Error> {
    let Service { cache, number, .. } = service;
    let (key, tag) = (format!("session:{number}"), format!("owner:{number}"));
    let ttl = Duration::from_millis(SESSION_TTL);
    let options = Options::new().ttl(ttl).tags([&tag]);
    match action {
        Action::LogIn => cache.set(key, 0, options).await.map(|()| true),
        Action::Read => Ok(cache.get::<u8>(key).await?.is_some()),
        Action::Touch if service.is_careless() => {
            let is_there = cache.has(&key).await?;
            let options = options.ttl([ttl / 10, ttl, ttl * 10][*number as usize % 3]);
            if is_there { cache.set(key, 0, options).await.map(|()| true) } else { Ok(false) }
        }
        Action::Touch => cache.touch(key, ttl).await,
        Action::Replace => cache.set_if_present(key, 1, options).await,
        Action::LogOut if number % 2 == 0 => cache.delete(key).await.map(|()| false),
        Action::LogOut => cache.invalidate_tags([tag]).await.map(|()| false),
    }
}
