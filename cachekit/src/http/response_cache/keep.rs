//! Storing a response, without holding up its own client.

use std::pin::pin;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::DATE;
use http::{HeaderMap, HeaderValue};
use http_body::Body;
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::fetch::Fetch;
use super::page::{Head, Page, add_vary};
use super::plain::PlainRequest;
use super::policy::{self, Lifetime};
use super::refusals::Refusal;
use super::status::Detail;
use super::{InnerBody, Origin, Reply};
use crate::call::Offer;
use crate::clock::{self, Millis, NEVER};
use crate::expansion::Run;
use crate::http::body::Unbuffered;
use crate::task::if_ready;
use crate::value::{Surveyed, Value};

/// How long a body may take. It may stall or be endless, and other requests wait for it.
const LONGEST_BODY: Duration = Duration::from_secs(5);

/// The last second that an HTTP date can show.
const LAST_DATE: Millis = 253_402_300_799_000;

/// A page that still lacks its body.
struct Draft {
    head: Head,
    lifetime: Lifetime,
    length: Option<u64>,
}

impl Fetch {
    /// Says why the response is not stored, as far as that is known before it is sent.
    pub(super) async fn keep<O: Origin>(
        mut self,
        asked: &HeaderMap,
        response: &mut Reply<O::Body>,
        plain: Option<PlainRequest<O>>,
    ) -> Result<(), Detail> {
        let outcome = match self.load {
            Ok(_) => Ok(()),
            // Its body is read all the same, to learn whether the next could be stored.
            Err(Detail::Remembered) => Err(Detail::Remembered),
            Err(reason) => return Err(reason),
        };
        let draft = match self.draft(asked, response) {
            Ok(draft) => draft,
            Err(reason) if policy::is_failure(response.status()) => {
                // The next request must find out whether an expired page can stand in.
                self.layer.refusals.forget(self.subject);
                self.load.iter_mut().for_each(|load| load.fail());
                return Err(reason);
            }
            Err(reason) => {
                let refusal = match reason {
                    _ if policy::answers_a_condition(response.status()) => None,
                    Detail::Status | Detail::Validator => Some(Refusal::Passing),
                    _ => Some(Refusal::Lasting),
                };
                return Err(self.refuse(reason, refusal).await);
            }
        };

        let limit = self.layer.max_body_bytes;
        if draft.length.is_none() && !draft.lifetime.is_stated {
            let had_a_length = match plain {
                Some(plain) => self.read(plain.had_a_length(response, limit)).await,
                None => false,
            };
            if !had_a_length {
                return Err(self.refuse(Detail::Stream, Some(Refusal::Lasting)).await);
            }
        }
        if response.body().size_hint().exact().is_some() {
            if let Some(body) = self.read(if_ready(response.body_mut().buffer(limit))).await {
                return self.store(draft, body).await.and(outcome);
            }
        }
        let permit = self.layer.cache.core.background_permit();
        let (Some(permit), Ok(runtime)) = (permit, Handle::try_current()) else {
            return Err(self.refuse(Detail::Busy, None).await);
        };
        let relay = response.body_mut().relay();
        runtime.spawn(async move {
            let _permit = permit;
            let body =
                self.read(clock::by(Instant::now() + LONGEST_BODY, relay.read_all(limit))).await;
            self.store(draft, body.unwrap_or(Err(Unbuffered::Stream))).await
        });
        outcome
    }

    /// It also gives the response the headers that a stored one must have.
    fn draft<B: InnerBody>(
        &self,
        asked: &HeaderMap,
        response: &mut Reply<B>,
    ) -> Result<Draft, Detail> {
        let now = self.layer.now();
        let date = SystemTime::UNIX_EPOCH + Duration::from_secs(now.min(LAST_DATE) / 1000);
        let default_ttl = self.load.as_ref().map_or(NEVER, |load| load.call().ttl());
        let lifetime = self.layer.lifetime(response, self.audience, default_ttl, date)?;

        let headers = response.headers_mut();
        if let Ok(date) = HeaderValue::try_from(httpdate::fmt_http_date(date)) {
            headers.entry(DATE).or_insert(date);
        }
        if policy::is_encoded(headers) {
            add_vary(headers, b"accept-encoding");
        }
        let head = Head::new(asked, response, lifetime, now);
        Ok(Draft { head, lifetime, length: policy::stated_length(response) })
    }

    /// The cached calls that a body makes are the page's dependencies too.
    async fn read<T>(&mut self, reading: impl Future<Output = T>) -> T {
        Run::new(self.load.as_deref_mut().ok(), pin!(reading)).await
    }

    async fn store(mut self, draft: Draft, body: Result<Bytes, Unbuffered>) -> Result<(), Detail> {
        let body = match body {
            Ok(body) if draft.length.is_none_or(|length| length == body.len() as u64) => body,
            Ok(_) | Err(Unbuffered::Failed) => {
                return Err(self.refuse(Detail::BrokenBody, Some(Refusal::Passing)).await);
            }
            Err(Unbuffered::Stream) => {
                return Err(self.refuse(Detail::Stream, Some(Refusal::Lasting)).await);
            }
        };
        if let Ok(load) = &mut self.load {
            if load.add_tags(&draft.head.tags).is_err() {
                return Err(self.refuse(Detail::TooLarge, Some(Refusal::Lasting)).await);
            }
            let Lifetime { fresh, grace, .. } = draft.lifetime;
            let value = Surveyed::new(Value::new(Page::new(draft.head, &body)));
            load.offer(0, Some(Offer { value, ttl: Some(fresh), grace: Some(grace) }));
        }
        self.layer.refusals.forget(self.subject);
        self.end(Detail::Off).await;
        Ok(())
    }

    async fn refuse(mut self, reason: Detail, refusal: Option<Refusal>) -> Detail {
        if let Some(refusal) = refusal {
            self.layer.refusals.note(self.subject, refusal);
        }
        self.end(reason).await;
        reason
    }
}
