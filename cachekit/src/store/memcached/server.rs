//! One server: its pool of connections, and the commands.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use async_memcached::{Client, Error as Failure, MetaProtocol, MetaValue, Status};
use tokio::sync::Semaphore;

use super::wire_key;
use crate::store::{Condition, Write};
use crate::sync::lock_registry;
use crate::task::Boxed;
use crate::{Error, ErrorKind};

/// A longer TTL would be read as a date.
const LONGEST_TTL: u64 = 30 * 86_400;

/// More requests than this, sent before any reply is read, could fill both sides' buffers.
const KEYS_PER_PIPELINE: usize = 128;

pub(super) struct Server {
    pub(super) address: String,
    idle: Mutex<Vec<Client>>,
    slots: Semaphore,
}

impl Server {
    pub(super) fn new(address: String, pool_size: usize) -> Self {
        Self { address, idle: Mutex::default(), slots: Semaphore::new(pool_size) }
    }

    /// A connection goes back only after a success. One that has broken while idle is replaced.
    async fn with_client<I: Sync + ?Sized, T>(
        &self,
        input: &I,
        run: for<'c> fn(&'c mut Client, &'c I) -> Boxed<'c, Result<T, Failure>>,
    ) -> Result<T, Error> {
        let _slot = self.slots.acquire().await.map_err(Error::unavailable)?;
        let mut idle = lock_registry(&self.idle).pop();
        loop {
            let was_idle = idle.is_some();
            let mut client = match idle.take() {
                Some(client) => client,
                None => Client::new(format!("tcp://{}", self.address))
                    .await
                    .map_err(|error| self.failure(error))?,
            };
            match run(&mut client, input).await {
                Ok(answer) => {
                    lock_registry(&self.idle).push(client);
                    return Ok(answer);
                }
                Err(Failure::Io(_) | Failure::ConnectionClosed) if was_idle => {
                    lock_registry(&self.idle).clear()
                }
                Err(error) => return Err(self.failure(error)),
            }
        }
    }

    fn failure(&self, error: Failure) -> Error {
        let kind = if matches!(error, Failure::Protocol(_) | Failure::ParseError(_)) {
            ErrorKind::Store
        } else {
            ErrorKind::Unavailable
        };
        Error::new(kind, error).at(&self.address)
    }

    pub(super) async fn reconnect(&self) -> Result<(), Error> {
        lock_registry(&self.idle).clear();
        self.with_client("cachekit#probe", |client, key| Box::pin(fetch(client, key)))
            .await
            .map(drop)
    }

    pub(super) async fn read(&self, keys: Vec<&String>) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let keys: Vec<_> = keys.iter().map(|key| wire_key(key).into_owned()).collect();
        let mut records = Vec::with_capacity(keys.len());
        for keys in keys.chunks(KEYS_PER_PIPELINE) {
            let items = self
                .with_client(keys, |client, keys| {
                    Box::pin(client.meta_get_multi(keys, Some(&["v"])))
                })
                .await?;
            let found: HashMap<_, _> = items
                .into_iter()
                .filter_map(|item| Some((item.key?, item.data.unwrap_or_default())))
                .collect();
            records.extend(keys.iter().map(|key| found.get(key.as_bytes()).cloned()));
        }
        Ok(records)
    }

    pub(super) async fn write(&self, writes: Vec<&Write>) -> Result<Vec<bool>, Error> {
        let pending: Vec<_> = writes
            .into_iter()
            .map(|write| self.with_client(write, |client, write| Box::pin(apply(client, write))))
            .collect();
        futures_util::future::try_join_all(pending).await
    }

    pub(super) async fn warning(&self) -> Result<Option<String>, Error> {
        let stats = self.with_client(&(), |client, ()| Box::pin(client.stats())).await?;
        let evictions = stats.get("evictions").filter(|count| *count != "0");
        Ok(evictions
            .map(|count| format!("{} has dropped {count} items for lack of memory", self.address)))
    }
}

async fn fetch(client: &mut Client, key: &str) -> Result<Option<MetaValue>, Failure> {
    client.meta_get(key, false, None, Some(&["v", "c"])).await
}

async fn apply(client: &mut Client, write: &Write) -> Result<bool, Failure> {
    let (key, condition) = (wire_key(write.key()), write.condition());
    loop {
        let guard = match (condition, write.record()) {
            (Condition::Always, _) => None,
            (Condition::Absent, Some(_)) => Some("ME".to_owned()),
            (Condition::Absent, None) => return Ok(fetch(client, &key).await?.is_none()),
            (Condition::Stamp(_), _) => match fetch(client, &key).await? {
                // A server started with -C gives every item the CAS value 0, and checks none.
                Some(MetaValue { cas: None | Some(0), .. }) => {
                    return Err(Status::Error(async_memcached::ErrorKind::Generic(
                        "CAS is disabled; start it without -C".into(),
                    ))
                    .into());
                }
                Some(MetaValue { cas: Some(cas), data, .. })
                    if condition.holds(Some(data.as_deref().unwrap_or_default())) =>
                {
                    Some(format!("C{cas}"))
                }
                _ => return Ok(false),
            },
        };
        let ttl = write.record().map(|_| format!("T{}", seconds(write.ttl())));
        let flags: Vec<_> = guard.iter().chain(&ttl).map(String::as_str).collect();
        let outcome = match write.record() {
            Some(record) => client.meta_set(&*key, record, false, None, Some(&flags)).await,
            None => client.meta_delete(&*key, false, None, Some(&flags)).await,
        };
        match outcome {
            // A lease's renewal changes the CAS value and keeps the stamp.
            Err(Failure::Protocol(Status::Exists)) => {}
            Err(Failure::Protocol(Status::NotFound | Status::NotStored)) if guard.is_some() => {
                return Ok(false);
            }
            Ok(_) | Err(Failure::Protocol(Status::NotFound)) => return Ok(true),
            Err(error) => return Err(error),
        }
    }
}

/// The server's clock ticks once a second, so a TTL can lapse a second early. Past the longest, a
/// record is kept until it is displaced; it holds its own expiry.
fn seconds(ttl: Option<Duration>) -> u64 {
    ttl.map(|ttl| crate::clock::millis(ttl).div_ceil(1000) + 1)
        .filter(|&seconds| seconds <= LONGEST_TTL)
        .unwrap_or(0)
}
