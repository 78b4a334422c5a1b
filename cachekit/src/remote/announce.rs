//! Telling the other nodes about writes and evictions.

use std::sync::atomic::Ordering::SeqCst;

use super::backlog::Stage;
use super::session::within;
use super::{Message, Session};
use crate::names::Eviction;
use crate::{Error, ErrorKind};

/// Makes a node's messages for some evictions.
type Wording = fn(u64, &[Eviction]) -> Vec<String>;

impl Session<'_> {
    pub(crate) async fn announce(self, evictions: &[Eviction]) {
        self.publish_or_retry(Message::announcing, evictions).await;
    }

    /// Tells the others to drop their copies of keys that a load has replaced. If that fails, it is
    /// retried as an eviction, which also takes what they built from those keys in process.
    pub(crate) async fn announce_refresh(self, keys: &[Eviction]) {
        self.publish_or_retry(Message::refreshing, keys).await;
    }

    /// A message that fails is retried. While those retries fail, new messages join them without
    /// trying, so that a dead backplane does not cost every eviction a timeout.
    async fn publish_or_retry(self, wording: Wording, evictions: &[Eviction]) {
        let is_down = self.remote.retries.messages.is_failing.load(SeqCst);
        if is_down || self.publish_as(wording, evictions).await.is_err() {
            self.remote.evict_soon(evictions, Stage::Announce);
        }
    }

    pub(super) async fn publish_all(self, evictions: &[Eviction]) -> Result<(), Error> {
        self.publish_as(Message::announcing, evictions).await
    }

    async fn publish_as(self, wording: Wording, evictions: &[Eviction]) -> Result<(), Error> {
        if self.remote.link.backplane.is_none() {
            return Ok(());
        }
        for message in wording(self.remote.node, evictions) {
            match self.publish(&message).await {
                // A user who may not publish now may not later either.
                Err(error) if error.kind() == ErrorKind::Unsupported => break,
                published => published?,
            }
        }
        Ok(())
    }

    pub(super) async fn publish(self, message: &str) -> Result<(), Error> {
        let link = &self.remote.link;
        let Some(backplane) = &link.backplane else { return Ok(()) };
        let channel = link.keyspace.channel();
        match within(link.timeout, backplane.publish(channel, message)).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => Err(error),
            published => self.counted(published),
        }
    }
}
