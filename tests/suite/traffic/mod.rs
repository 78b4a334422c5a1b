//! Never much worse than no cache. Times are on tokio's paused clock, so they are exact.

mod batches;
mod distance;
mod evictions;
mod feed;
mod leases;
mod nesting;
mod overload;
mod refreshes;
mod waiting;

use cachekit::{Builder, CacheService};

use crate::support::SlowStore;

/// Two nodes in each kind of deployment: in process, where they are one service, and on a store
/// without and with the local tier.
async fn deployments(configure: impl Fn(Builder) -> Builder) -> Vec<[CacheService; 2]> {
    let in_process = configure(CacheService::builder()).build().await.unwrap();
    let mut deployments = vec![[in_process.clone(), in_process]];
    for local_tier in [false, true] {
        let builder = configure(SlowStore::new().builder().local_tier(local_tier));
        deployments.push([builder.clone().build().await.unwrap(), builder.build().await.unwrap()]);
    }
    deployments
}

async fn default_deployments() -> Vec<[CacheService; 2]> {
    deployments(|builder| builder).await
}
