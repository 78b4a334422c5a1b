//! A shared entry that is built from a `local` one.

use cachekit::cacheable;

use super::Source;

#[cacheable("token", local)]
pub(crate) async fn token(source: Source) -> u64 {
    source.load().await.unwrap()
}

#[cacheable("report:{id}")]
pub(crate) async fn report(source: Source, id: u64) -> u64 {
    token(source).await
}
