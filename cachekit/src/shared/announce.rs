//! Telling the other nodes about writes and evictions.

use std::sync::atomic::Ordering::SeqCst;

use super::backlog::Step;
use super::session::within;
use super::{Message, Session};
use crate::eviction::Eviction;
use crate::{Error, ErrorKind};

impl Session<'_> {
    /// A message that fails is retried. While those retries fail, new messages join them without
    /// trying, so that a dead backplane does not cost every eviction a timeout.
    pub(crate) async fn announce(self, evictions: &[Eviction]) {
        let is_down = self.shared.retries.messages.is_failing.load(SeqCst);
        if is_down || self.publish_all(evictions).await.is_err() {
            self.shared.retry_later(evictions, Step::Announce);
        }
    }

    /// Tells the others to drop their copies of keys that a load has replaced. If that fails, it is
    /// retried as an eviction, which also takes what they built from those keys in process.
    pub(crate) async fn announce_refresh(self, keys: &[Eviction]) {
        let is_down = self.shared.retries.messages.is_failing.load(SeqCst);
        if is_down || self.publish_each(Message::refreshing(self.shared.node, keys)).await.is_err()
        {
            self.shared.retry_later(keys, Step::Announce);
        }
    }

    pub(super) async fn publish_all(self, evictions: &[Eviction]) -> Result<(), Error> {
        if self.shared.remote.backplane.is_none() {
            return Ok(());
        }
        self.publish_each(Message::announcing(self.shared.node, evictions)).await
    }

    async fn publish_each(self, messages: Vec<String>) -> Result<(), Error> {
        for message in messages {
            match self.publish(&message).await {
                // A user who may not publish now may not later either.
                Err(error) if error.kind() == ErrorKind::Unsupported => break,
                published => published?,
            }
        }
        Ok(())
    }

    pub(super) async fn publish(self, message: &str) -> Result<(), Error> {
        let remote = &self.shared.remote;
        let Some(backplane) = &remote.backplane else { return Ok(()) };
        let channel = remote.keyspace.channel();
        self.counted(within(remote.timeout, backplane.publish(&channel, message)).await)
    }
}
