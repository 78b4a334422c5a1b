//! Asking the inner service for a page, and what becomes of an expired one meanwhile.

use std::pin::pin;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, Response, StatusCode};
use tokio::runtime::Handle;
use tokio::time::Instant;
use tracing::Instrument;

use super::page::Page;
use super::plain::PlainRequest;
use super::refusals::Subject;
use super::status::{Detail, Forward, Status};
use super::{Answer, Audience, InnerBody, Origin, Reply, Settings, policy};
use crate::call::{Age, Load};
use crate::expansion::Run;
use crate::http::ResponseBody;
use crate::http::conditions::CONDITIONS;
use crate::{clock, random};

/// The share of requests that may run the handler twice, to learn whether a compressed response
/// that could not be stored now could be.
const ASKED_AGAIN: f64 = 0.1;

pub(super) struct Fetch {
    pub(super) layer: Arc<Settings>,
    pub(super) subject: Subject,
    pub(super) audience: Audience,
    pub(super) miss: Forward,
    /// Otherwise why the response will not be stored.
    pub(super) load: Result<Box<Load>, Detail>,
}

impl Fetch {
    pub(super) async fn answer<O: Origin>(mut self, request: Parts, origin: O) -> Answer<O> {
        let due = self.expired().filter(|&(_, age)| age == Age::Due);
        let (Some((page, _)), Ok(load), Ok(runtime)) = (due, &mut self.load, Handle::try_current())
        else {
            return self.run(request, origin).await;
        };
        load.serve_old();
        let now = self.layer.now();
        let answer = (page.answer(&request, now), page.hit_status(now));

        // If too much is running already, a later request refreshes it.
        if let Some(permit) = load.detach() {
            let (limit, partition) = (load.call().hung_after(), self.layer.partition(&request));
            let refresh = async move {
                let _permit = permit;
                // If the key reads a task-local, so will the handler, and here it has none.
                if self.layer.partition(&request) == partition {
                    drop(self.run(request, origin).await);
                }
            };
            runtime.spawn(clock::by(Instant::now() + limit, refresh).in_current_span());
        }
        Ok(answer)
    }

    /// The page that the load is to replace.
    fn expired(&self) -> Option<(Arc<Page>, Age)> {
        let load = self.load.as_ref().ok().filter(|load| !load.call().is_forced())?;
        let (value, age) = load.old().filter(|&(_, age)| age != Age::Fresh)?;
        Some((Page::of(value)?, age))
    }

    async fn run<O: Origin>(mut self, request: Parts, origin: O) -> Answer<O> {
        let (asked, expired) = (request.headers.clone(), self.expired());
        let may_fall_back = expired.as_ref().is_some_and(|&(_, age)| age < Age::Spent);
        let expired = expired.map(|(page, _)| page);

        let may_learn = match self.load {
            Ok(_) => true,
            Err(reason) => reason == Detail::Remembered && random::fraction() < ASKED_AGAIN,
        };
        let plain = may_learn.then(|| PlainRequest::like(&request, &origin)).flatten();

        // The service's error need not be `Send`, so it cannot be kept while a page is looked for.
        let (response, status) = match self.ask(request, expired.as_deref(), origin).await {
            Ok((response, status)) => (Some(response), Some(status)),
            Err(_) if may_fall_back => (None, None),
            Err(error) => {
                self.load.iter_mut().for_each(|load| load.fail());
                return Err(error);
            }
        };
        let forward = if expired.is_some() { Forward::Stale(status) } else { self.miss };

        let (response, detail) = match response {
            Some(mut response) if !(may_fall_back && status.is_some_and(policy::is_failure)) => {
                let kept = self.keep(&asked, &mut response, plain).await;
                (response, kept.err())
            }
            failure => match self.fall_back(&asked).await {
                Some(page) => (page.whole(self.layer.now()), Some(Detail::StaleIfError)),
                None => (failure.unwrap_or_else(server_error), Some(Detail::Status)),
            },
        };
        Ok((response, Status::Forwarded(forward, detail)))
    }

    /// Gives the status that the inner service answered too, since a 304 comes back as a whole page.
    async fn ask<O: Origin>(
        &mut self,
        mut request: Parts,
        expired: Option<&Page>,
        origin: O,
    ) -> Result<(Reply<O::Body>, StatusCode), O::Error> {
        let Ok(load) = &mut self.load else { return origin.ask(request).await.map(with_status) };
        // A 304 for this client would leave nothing to store. It is made from the whole response later.
        CONDITIONS.iter().for_each(|name| drop(request.headers.remove(name)));
        let Some((page, conditional)) =
            expired.and_then(|page| Some((page, page.if_changed(&request)?)))
        else {
            return Run::new(Some(load), pin!(origin.ask(request))).await.map(with_status);
        };

        let spare = origin.spare();
        let mut response = Run::new(Some(load), pin!(origin.ask(conditional))).await?;
        if response.status() != StatusCode::NOT_MODIFIED {
            return Ok(with_status(response));
        }
        // The handler may not have read all that the page was built from.
        let is_confirmed = page.is_confirmed_by(response.headers());
        let current = if is_confirmed { load.build_on_old().await } else { None };
        let is_current = current.as_ref().and_then(Page::of).is_some_and(|it| it.is_same_as(page));
        match spare {
            _ if is_current => {}
            Some(spare) => {
                return Run::new(Some(load), pin!(spare.ask(request))).await.map(with_status);
            }
            None => self.end(Detail::Validator).await,
        }
        if !is_confirmed {
            return Ok((server_error(), StatusCode::NOT_MODIFIED));
        }
        page.complete(&mut response);
        Ok((response, StatusCode::NOT_MODIFIED))
    }

    /// Stores what was offered. If nothing was, it removes the expired page.
    pub(super) async fn end(&mut self, afterwards: Detail) {
        let load = std::mem::replace(&mut self.load, Err(afterwards));
        if let Ok(load) = load {
            load.fill().await;
        }
    }

    /// The page is read afresh, so it is never one that was evicted while the handler ran.
    async fn fall_back(&mut self, asked: &HeaderMap) -> Option<Arc<Page>> {
        let load = self.load.as_mut().ok()?;
        load.fall_back().await;
        let value = load.take(0)?;
        Page::of(&value).filter(|page| page.other_variant(asked).is_none())
    }
}

fn with_status<B>(response: Response<B>) -> (Response<B>, StatusCode) {
    let status = response.status();
    (response, status)
}

fn server_error<B: InnerBody>() -> Reply<B> {
    let mut response = Response::new(ResponseBody::empty());
    *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
    response
}
