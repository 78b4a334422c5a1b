//! Telling the other nodes about writes and evictions.

use std::sync::atomic::Ordering::SeqCst;

use super::session::within;
use super::{Message, Session};
use crate::eviction::Eviction;
use crate::{Error, ErrorKind};

impl Session<'_> {
    /// Once a message has failed, none is tried until [`catch_up`](Self::catch_up) gets through.
    pub(crate) async fn announce(self, evictions: &[Eviction]) {
        let unannounced = &self.shared.health.unannounced;
        if !unannounced.load(SeqCst) && self.publish_all(evictions).await.is_err() {
            unannounced.store(true, SeqCst);
            self.shared.recover();
        }
    }

    /// The first message shows that the backplane is back; the second covers what was skipped
    /// while the first was on its way.
    pub(super) async fn catch_up(self) -> Result<(), Error> {
        let unannounced = &self.shared.health.unannounced;
        if !unannounced.load(SeqCst) {
            return Ok(());
        }
        self.publish_all(&[Eviction::all()]).await?;
        unannounced.store(false, SeqCst);
        self.publish_all(&[Eviction::all()]).await.inspect_err(|_| unannounced.store(true, SeqCst))
    }

    async fn publish_all(self, evictions: &[Eviction]) -> Result<(), Error> {
        if self.shared.remote.backplane.is_none() {
            return Ok(());
        }
        for message in Message::announcing(self.shared.node, evictions) {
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
        self.counted(
            within(remote.timeout, backplane.publish(&remote.keyspace.channel(), message)).await,
        )
    }
}
