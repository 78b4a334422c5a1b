//! Functions with the option `request`, and the shared and `local` ones in and around them.

use cachekit::{CacheService, cacheable, request_scope};

use super::database::{View, group};
use super::row::Row;
use super::scenario::Mistake;
use super::service::{Down, Service};
use super::sleep;

/// A node starts to listen with its first `local` entry, and then drops all that it keeps.
#[cacheable("listening", ttl = 1, local, cache = node)]
pub(super) async fn start_listening(node: &CacheService) -> bool {
    true
}

pub(super) async fn asked(service: &Service, id: u64) -> Result<Row, Down> {
    match service.world.scenario.mistake {
        Some(Mistake::LocalForRequest) => asked_in_process(service, id).await,
        _ => asked_in_request(service, group(id), id).await,
    }
}

#[cacheable("item:{group}:{id}", tags = ["group:{group}"], request, cache = service.cache)]
async fn asked_in_request(service: &Service, group: u64, id: u64) -> Result<Row, Down> {
    service.load_row(View::Asked, id).await
}

#[cacheable("asked:{id}", ttl = 20, local, cache = service.cache)]
async fn asked_in_process(service: &Service, id: u64) -> Result<Row, Down> {
    service.load_row(View::Asked, id).await
}

#[cacheable("digest:{id}", ttl = 20, local, cache = service.cache)]
pub(super) async fn digest(service: &Service, id: u64) -> Result<Row, Down> {
    service.load(View::Digest, &[id], service.read_inside(View::Digest.of(id), View::Asked)).await
}

#[cacheable("memo:{id}", request, cache = service.cache)]
pub(super) async fn memo(service: &Service, id: u64) -> Result<Row, Down> {
    let inner = match id % 4 {
        0 if service.world.scenario.has_local_entries() => View::Digest,
        0 | 2 => View::Page,
        _ => View::Item,
    };
    service.load(View::Memo, &[id], service.read_inside(View::Memo.of(id), inner)).await
}

#[cacheable("report:{id}", ttl = 20, cache = service.cache)]
pub(super) async fn report(service: &Service, id: u64) -> Result<Row, Down> {
    let inside = |inner| service.read_inside(View::Report.of(id), inner);
    let twice = async {
        let first = inside(View::Memo).await?;
        sleep(service.body / 2).await;
        Ok(first.older(inside(View::Memo).await?))
    };
    let read = async {
        match id % 3 {
            0 => inside(View::Memo).await,
            1 => inside(View::Asked).await,
            _ => request_scope(twice).await,
        }
    };
    service.load(View::Report, &[id], read).await
}
