//! Unsafe requests, which evict their path, and those that their answer points to.
//!
//! A write may be under way for as long as the handler runs or its answer streams. If either is cut
//! short, a statement that was sent may still commit, so the eviction is made and later repeated.

use http::request::Parts;
use smol_str::SmolStr;

use super::exchange::SITE;
use super::path_tags::{PathTags, Written};
use super::status::{Forward, Status};
use super::{Answer, Origin, Settings, policy};
use crate::call::Evictor;
use crate::names::Eviction;
use crate::runtime::Driver;
use crate::task;

impl Settings {
    pub(super) async fn write<O: Origin>(&self, request: Parts, origin: O) -> Answer<O> {
        let (core, written) = (self.cache.core.clone(), Written::by(&request));
        let under_way = move |tags: &[SmolStr]| {
            let mut evictor = Evictor::new(core.clone(), &SITE, Driver::Task);
            evictor.add(0, tags.iter().cloned().map(Eviction::Tag));
            evictor.begin_write();
            evictor
        };

        let mut tags: Vec<SmolStr> = written.tags().to_vec();
        let mut evictor = under_way(&tags);
        let mut response = origin.ask(request).await?;
        if response.status().is_client_error() || response.status().is_server_error() {
            evictor.dismiss();
        } else {
            for tag in written.tags_named_in(response.headers()).iter().flat_map(PathTags::to_vec) {
                if !tags.contains(&tag) {
                    evictor.add(tags.len(), [Eviction::Tag(SmolStr::clone(&tag))]);
                    tags.push(tag);
                }
            }
            let (length, body) = (policy::stated_length(&response), response.body_mut());
            let whole = task::if_ready(body.buffer(self.max_body_bytes)).await;
            if whole.is_none_or(|whole| whole.is_err()) {
                // Only the first is owed, and so evicts if it is dropped.
                let at_end = Box::pin(finish(under_way(&tags)));
                let at_length = Box::pin(async move { finish(under_way(&tags)).await });
                body.before_its_end(at_end, length.map(|length| (length, at_length as _)));
            }
        }
        finish(evictor).await;
        Ok((response, Status::Forwarded(Forward::Method, None)))
    }
}

async fn finish(mut evictor: Evictor) {
    evictor.end_write();
    // A failure is counted, and the eviction retried.
    let _ = evictor.run().await;
}
