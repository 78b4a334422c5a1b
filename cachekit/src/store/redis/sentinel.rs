//! Finding the primary. redis-rs's own client would report a wrong password as a missing primary.

use std::sync::Arc;
use std::time::Duration;

use redis::Client;

use super::address::Access;
use super::connection::{open, parse};
use crate::{Error, ErrorKind};

/// A silent sentinel must leave time for the next.
const PATIENCE: Duration = Duration::from_millis(400);
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Sentinels {
    pub(super) clients: Vec<Client>,
    pub(super) name: String,
    /// For the primary.
    pub(super) access: Access,
}

impl Sentinels {
    pub(super) async fn primary(&self) -> Result<Client, Error> {
        let mut failure = Error::unavailable("no sentinel answered");
        for sentinel in &self.clients {
            match tokio::time::timeout(PATIENCE, self.ask(sentinel)).await {
                Ok(Ok(primary)) => return Ok(primary),
                Ok(Err(error)) if failure.kind() == ErrorKind::Unavailable => failure = error,
                _ => {}
            }
        }
        Err(failure)
    }

    async fn ask(&self, sentinel: &Client) -> Result<Client, Error> {
        let mut connection = open(sentinel).await?;
        let reply = redis::cmd("SENTINEL")
            .arg("get-master-addr-by-name")
            .arg(&self.name)
            .query_async(&mut connection)
            .await;
        let unknown =
            || Error::config(format!("the sentinels know no primary named {:?}", self.name));
        let (host, port) = parse::<Option<(String, u16)>>(reply)?.ok_or_else(unknown)?;
        self.access.client(&host, port)
    }

    /// A deposed primary takes writes until it hears of its successor, and then loses them.
    pub(super) async fn until_deposed(self: Arc<Self>, primary: Client) {
        let is_another = |named: Client| {
            named.get_connection_info().addr() != primary.get_connection_info().addr()
        };
        loop {
            tokio::time::sleep(RECHECK_INTERVAL).await;
            if self.primary().await.is_ok_and(is_another) {
                return;
            }
        }
    }
}
