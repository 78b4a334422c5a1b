//! One request's way through the cache, as far as a page or the inner service.
//!
//! The entry under a URL's key is the first variant seen. It names the headers that responses vary
//! by, and a request that differs in those goes on to a key of its own.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use http::header::RANGE;
use http::request::Parts;
use http::{HeaderMap, Method};
use smol_str::SmolStr;

use super::fetch::Fetch;
use super::page::Page;
use super::path_tags::PathTags;
use super::policy::Handled;
use super::status::{Detail, Forward, Status};
use super::{Answer, Audience, InnerBody, Origin, Partition, Reply, Settings, keys, range, stored};
use crate::call::{Age, Call, Load, Origin as Caller};
use crate::clock::Millis;
use crate::expansion::{Demands, Subject};
use crate::http::conditions::{AnsweredOutside, Conditions, NotModified};
use crate::service::target;
use crate::stats::Site;
use crate::value::{Form, Value};
use crate::{Options, key};

pub(super) static SITE: Site = Site::new("(http)");

enum Found {
    Page(Arc<Page>),
    /// It falls to this request to load the page.
    Load(Box<Load>),
    /// It may not, for this reason.
    Nothing(Detail),
}

/// What is left to do for a request that no page in this process answers.
enum Way {
    Write,
    Bypass(Detail),
    Search(Box<Search>),
}

/// The search for a request's page.
struct Search {
    key: key::Key,
    tags: PathTags,
    audience: Audience,
    miss: Forward,
    /// Why it is over without one.
    dead_end: Option<Detail>,
    conditions: Option<Conditions>,
}

impl Search {
    /// The answer, if `page` is the one. Otherwise the search moves on.
    fn try_page<B: InnerBody>(
        &mut self,
        page: &Page,
        request: &Parts,
        now: Millis,
    ) -> Option<(Reply<B>, Status)> {
        match (page.other_variant(&request.headers), self.miss) {
            (None, _) if range::is_beyond(request, &page.head.headers) => {
                self.dead_end = Some(Detail::Range)
            }
            (None, _) => {
                return Some((self.conditionally(page.answer(request, now)), page.hit_status(now)));
            }
            (Some(variant), Forward::UriMiss) => {
                self.key.verbatim(&format_args!("#vary:{variant}"));
                self.miss = Forward::VaryMiss;
            }
            // The responses do not agree on what they vary by.
            (Some(_), _) => self.dead_end = Some(Detail::Vary),
        }
        None
    }

    fn conditionally<B: InnerBody>(&self, response: Reply<B>) -> Reply<B> {
        match &self.conditions {
            Some(conditions) => conditions.answer(response, NotModified::Full),
            None => response,
        }
    }
}

impl Settings {
    pub(super) async fn respond<O: Origin>(
        self: Arc<Self>,
        mut request: Parts,
        mut origin: O,
    ) -> Result<Reply<O::Body>, O::Error> {
        let method = request.method.clone();
        let way = self.begin(&mut request, &mut origin);
        // The mark takes three allocations, so a hit has it only if there is a layer to read it.
        let is_marked = way.is_continue() || keys::is_enclosed(&request);
        let (mut response, status) = match way {
            Break(answer) => answer,
            // Boxed, so that a hit does not pay for it.
            Continue(way) => Box::pin(self.go_on(way, request, origin)).await?,
        };
        self.restrict(&method, response.headers_mut());
        if is_marked {
            response.extensions_mut().insert(Handled);
        }
        status.append_to(&mut response);
        Ok(response)
    }

    /// All that takes no waiting.
    fn begin<O: Origin>(
        &self,
        request: &mut Parts,
        origin: &mut O,
    ) -> ControlFlow<(Reply<O::Body>, Status), Way> {
        if !request.method.is_safe() {
            return Continue(Way::Write);
        }
        let partition = self.partition(request);
        let partition = partition.as_ref();
        let obstacle = self.obstacle(request, partition);
        if let Some(obstacle) =
            obstacle.or_else(|| origin.has_body(request).then_some(Detail::Body))
        {
            keys::enclose(request, partition);
            return Continue(Way::Bypass(obstacle));
        }
        self.remove_ignored(request);

        let mut search = Search {
            key: keys::of(request, partition),
            tags: PathTags::of(keys::full_uri(request).path()),
            audience: partition.map_or(Audience::Everyone, |partition| partition.audience),
            miss: Forward::UriMiss,
            dead_end: None,
            conditions: Conditions::of(&request.headers)
                .filter(|_| request.extensions.get::<AnsweredOutside>().is_none()),
        };
        while search.dead_end.is_none() {
            let Some(page) = self.hit(search.key.as_str(), &search.tags) else { break };
            if let Some(answer) = search.try_page(&page, request, self.now()) {
                return Break(answer);
            }
        }
        keys::enclose(request, partition);
        Continue(Way::Search(Box::new(search)))
    }

    async fn go_on<O: Origin>(self: &Arc<Self>, way: Way, request: Parts, origin: O) -> Answer<O> {
        match way {
            Way::Write => self.write(request, origin).await,
            Way::Bypass(obstacle) => {
                Ok((origin.ask(request).await?, Status::Forwarded(Forward::Bypass, Some(obstacle))))
            }
            Way::Search(search) => self.search(search, request, origin).await,
        }
    }

    async fn search<O: Origin>(
        self: &Arc<Self>,
        mut search: Box<Search>,
        request: Parts,
        origin: O,
    ) -> Answer<O> {
        let load = loop {
            if let Some(reason) = search.dead_end {
                break Err(reason);
            }
            match self.find(search.key.as_str(), &search.tags, &request).await {
                Found::Page(page) => match search.try_page(&page, &request, self.now()) {
                    Some(answer) => return Ok(answer),
                    None => continue,
                },
                Found::Load(load) => break Ok(load),
                Found::Nothing(reason) => break Err(reason),
            }
        };
        let subject = self.refusals.subject(search.key.as_str(), &request.headers);
        let fetch = Fetch {
            layer: self.clone(),
            subject,
            audience: search.audience,
            miss: search.miss,
            load,
        };
        let (response, status) = Box::pin(fetch.answer(request, origin)).await?;
        Ok((search.conditionally(response), status))
    }

    pub(super) fn partition(&self, request: &Parts) -> Option<Partition> {
        let (audience, key) = self.key.as_ref()?;
        Some(Partition { audience: *audience, name: key(request)? })
    }

    pub(super) fn now(&self) -> Millis {
        self.cache.core.settings.clock.wall()
    }

    /// A fresh page in this process.
    fn hit(&self, key: &str, tags: &PathTags) -> Option<Arc<Page>> {
        let subject = Subject::task(target(&self.cache), &SITE, Form::opaque(|_| None));
        tags.with(|tags| subject.get(key, tags, Demands::of(&Options::new().policy)))
    }

    async fn find(&self, key: &str, tags: &PathTags, request: &Parts) -> Found {
        let (call, key, tags) = (self.call(&request.headers), SmolStr::new(key), tags.to_vec());
        let subject = self.refusals.subject(&key, &request.headers);
        let obstacle = if !call.admits(&key, &tags) {
            return Found::Nothing(Detail::Off);
        } else if request.method == Method::HEAD {
            Some(Detail::Method)
        } else if request.headers.contains_key(RANGE) {
            Some(Detail::Range)
        } else {
            self.refusals.contains(subject).then_some(Detail::Remembered)
        };

        let page = |value: Option<Value>| Page::of(&value?).map(Found::Page);
        if let Some(obstacle) = obstacle {
            let values = call.get(std::slice::from_ref(&key), &tags).await.unwrap_or_default();
            let found = page(values.into_iter().flatten().next());
            return found
                .inspect(|_| self.refusals.forget(subject))
                .unwrap_or(Found::Nothing(obstacle));
        }
        let mut load = Load::one(call, &key, tags);
        load.resolve().await;
        page(load.take(0)).unwrap_or(Found::Load(load))
    }

    fn call(&self, request: &HeaderMap) -> Call {
        // A page's form is our own, so there is nothing to check.
        let (core, policy) = (self.cache.core.clone(), Options::from(self.ttl).lossy().policy);
        let mut call = Call::new(core, Caller::task(&SITE), stored::wanted(), policy);
        let request = request.clone();
        call.windows = Some(Arc::new(move |value, overdue| {
            Page::of(value).map_or(Age::Spent, |page| page.age_for(&request, overdue))
        }));
        call
    }
}
