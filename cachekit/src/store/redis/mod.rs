mod address;
mod connection;
mod merge;
mod pubsub;
mod scan;
mod sentinel;
mod write;

use std::fmt;
use std::sync::Arc;

use redis::{RedisError, ServerErrorKind};

use self::address::Address;
use self::connection::Link;
use self::merge::Reader;
use super::{Backplane, Commit, Committed, Page, Store, StoreFuture, Write};
use crate::{Error, ErrorKind};

/// Redis or Valkey: one server, a cluster, or a primary found through Sentinel.
///
/// Needs the feature `redis`.
///
/// | URL | |
/// |---|---|
/// | `redis://[user:password@]host[:port][/db]` | one server |
/// | `redis+cluster://[user:password@]host:port,host:port` | a cluster |
/// | `redis+sentinel://[user:password@]host:port,host:port/name[/db]` | Sentinel; options `sentinel_user`, `sentinel_password` |
///
/// `rediss` in place of `redis` is TLS, with the options `ca_file`, `cert_file` and `key_file`.
#[derive(Clone)]
pub struct RedisStore {
    link: Arc<Link>,
    reader: Arc<Reader>,
}

impl RedisStore {
    /// The store at `url`. It connects when first used.
    ///
    /// # Errors
    /// If the URL is wrong.
    pub fn new(url: impl AsRef<str>) -> Result<Self, Error> {
        Address::parse(url.as_ref()).map(Self::at)
    }

    /// The single server that `client` is set up for.
    pub fn from_client(client: redis::Client) -> Self {
        Self::at(Address::Single(client))
    }

    fn at(address: Address) -> Self {
        let link = Arc::new(Link::new(address));
        Self { reader: Arc::new(Reader::new(link.clone())), link }
    }

    async fn risky_settings(&self) -> Result<Vec<String>, Error> {
        let info = self.link.describe(redis::cmd("INFO").arg("memory")).await?;
        let has = |line: &str| info.lines().any(|have| have == line);
        let warning = if has("maxmemory:0") {
            "maxmemory is not set, so entries without a TTL grow until the host runs out of memory"
        } else if has("maxmemory_policy:noeviction") {
            "maxmemory-policy is noeviction, so a full server caches nothing new; allkeys-lru \
             suits a cache"
        } else {
            return Ok(Vec::new());
        };
        Ok(vec![warning.to_owned()])
    }
}

impl Store for RedisStore {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        Box::pin(self.reader.read(keys))
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        Box::pin(write::apply(&self.link, writes))
    }

    fn can_list(&self) -> bool {
        true
    }

    fn list<'a>(&'a self, prefix: &'a str, cursor: Option<&'a [u8]>) -> StoreFuture<'a, Page> {
        Box::pin(scan::page(&self.link, prefix, cursor))
    }

    fn backplane(&self) -> Option<Arc<dyn Backplane>> {
        Some(self.link.clone())
    }

    fn connect(&self) -> StoreFuture<'_, ()> {
        Box::pin(self.link.reconnect())
    }

    fn warnings(&self) -> StoreFuture<'_, Vec<String>> {
        Box::pin(self.risky_settings())
    }

    fn commit<'a>(&'a self, commit: &'a Commit<'a>) -> Option<StoreFuture<'a, Committed>> {
        // A script may touch only one slot of a cluster.
        if self.link.is_cluster() {
            return None;
        }
        Some(Box::pin(write::commit(&self.link, commit)))
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore").finish_non_exhaustive()
    }
}

fn failure(error: RedisError) -> Error {
    use ServerErrorKind::{BusyLoading, ClusterDown, MasterDown, ReadOnly, TryAgain};
    use redis::ErrorKind as Redis;

    // A cluster reports its nodes' refusals only in the text of its own error.
    let is_refusal = |text: String| {
        ["NOAUTH", "WRONGPASS", "AuthenticationFailed"].iter().any(|sign| text.contains(sign))
    };
    let kind = match error.kind() {
        Redis::AuthenticationFailed => ErrorKind::Auth,
        _ if is_refusal(error.to_string()) => ErrorKind::Auth,
        Redis::InvalidClientConfig => ErrorKind::Config,
        Redis::Server(BusyLoading | ClusterDown | MasterDown | ReadOnly | TryAgain) => {
            ErrorKind::Unavailable
        }
        _ if error.is_io_error()
            || error.is_unrecoverable_error()
            || error.code() == Some("BUSY") =>
        {
            ErrorKind::Unavailable
        }
        _ => ErrorKind::Store,
    };
    Error::new(kind, error)
}
