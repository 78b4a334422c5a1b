//! The backplane. On a cluster everyone uses the node that owns the channel's slot, because only
//! one node's messages keep their order.

use futures_util::StreamExt;
use futures_util::future::select_ok;
use redis::aio::PubSubStream;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::{Client, RedisError};

use super::address::{Access, Address};
use super::connection::{Link, choose_tls_provider, open};
use super::failure;
use crate::store::{Backplane, StoreFuture, Subscription};
use crate::{Error, ErrorKind};

impl Link {
    /// Pub/sub ignores the database number.
    pub(super) fn channel(&self, name: &str) -> String {
        format!("{name}:{}", self.address.database())
    }

    async fn server_for(&self, channel: &str) -> Result<Client, Error> {
        match &self.address {
            Address::Single(client) => Ok(client.clone()),
            Address::Sentinel(sentinels) => sentinels.primary().await,
            Address::Cluster { seeds, access, .. } => {
                select_ok(seeds.iter().map(|seed| Box::pin(slot_owner(seed, access, channel))))
                    .await
                    .map(|(owner, _)| owner)
            }
        }
    }
}

async fn slot_owner(seed: &Client, access: &Access, key: &str) -> Result<Client, Error> {
    match redis::cmd("MGET").arg(key).exec_async(&mut open(seed).await?).await {
        Ok(()) => Ok(seed.clone()),
        Err(error) => match error.redirect_node().and_then(|(node, _)| node.rsplit_once(':')) {
            Some((host, port)) => access.client(host, port.parse().map_err(Error::unavailable)?),
            None => Err(failure(error)),
        },
    }
}

impl Backplane for Link {
    fn publish<'a>(&'a self, channel: &'a str, message: &'a str) -> StoreFuture<'a, ()> {
        Box::pin(async move {
            let channel = self.channel(channel);
            let owner = RoutingInfo::SingleNode(SingleNodeRoutingInfo::SpecificNode(
                Route::with_key(&channel, SlotAddr::Master),
            ));
            let reply =
                self.send(redis::cmd("PUBLISH").arg(&channel).arg(message), Some(owner)).await?;
            reply.map(drop).map_err(|error| if_forbidden(ErrorKind::Unsupported, error))
        })
    }

    fn subscribe<'a>(&'a self, channel: &'a str) -> StoreFuture<'a, Box<dyn Subscription>> {
        Box::pin(async move {
            let channel = self.channel(channel);
            let server = self.server_for(&channel).await?;
            choose_tls_provider(&server);
            let mut pubsub = server.get_async_pubsub().await.map_err(failure)?;
            pubsub
                .subscribe(&channel)
                .await
                .map_err(|error| if_forbidden(ErrorKind::Auth, error))?;
            Ok(Box::new(Messages(pubsub.into_on_message())) as _)
        })
    }
}

fn if_forbidden(kind: ErrorKind, error: RedisError) -> Error {
    if error.code() == Some("NOPERM") { Error::new(kind, error) } else { failure(error) }
}

struct Messages(PubSubStream);

impl Subscription for Messages {
    fn next(&mut self) -> StoreFuture<'_, String> {
        Box::pin(async {
            let message = self
                .0
                .next()
                .await
                .ok_or_else(|| Error::unavailable("the subscription was closed"))?;
            Ok(String::from_utf8_lossy(message.get_payload_bytes()).into_owned())
        })
    }
}
