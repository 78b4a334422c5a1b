//! Tokens, sessions and clients: what is cached and is no row of a database.

mod cleanup;
mod errors;
mod graphql;
mod idle;
mod plain;
mod reloading;
mod rooms;
mod scopes;
mod sessions;
mod sizes;

use cachekit::CacheService;
use tokio::task::JoinSet;

use crate::support::{Deployment, hear};

/// It has no serde form.
#[derive(Clone, Debug, PartialEq)]
struct Pool(u64);

/// With the seconds of its `Retry-After`.
#[derive(Clone, Debug, PartialEq)]
struct Refused(u64);

/// Starts `callers` tasks in the scope of each of `nodes`.
fn crowd<F>(nodes: &[&CacheService], callers: u64, call: impl Fn() -> F) -> JoinSet<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    let nodes = nodes.iter().flat_map(|&node| (0..callers).map(move |_| node.clone()));
    nodes
        .map(|node| (node, call()))
        .map(|(node, call)| async move { node.scope(call).await })
        .collect()
}

impl Deployment {
    /// Lets the `local` entries of the first node follow what the second has done.
    async fn a_hears_b(&self) {
        if self.store.is_some() {
            hear(&self.a, &self.b).await;
        }
    }

    fn nodes(&self) -> u64 {
        1 + u64::from(self.store.is_some())
    }
}
