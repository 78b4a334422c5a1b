mod connection;
mod server;

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};

use self::server::Server;
use super::url::Url;
use super::{Store, StoreFuture, Write};
use crate::Error;
use crate::key::{Hex, sha256};
use crate::parse;

/// What the server counts against an item's size besides the value: the key and a header.
const ITEM_OVERHEAD: u64 = 1024;

/// Memcached 1.6.13 or later: `memcached://host[:port][,host[:port]]`, with the options `pool_size`
/// and `max_item_size`.
///
/// Needs the feature `memcached`.
///
/// It has no backplane and cannot list keys, so evicting by prefix or pattern invalidates the
/// whole namespace.
#[derive(Clone)]
pub struct MemcachedStore {
    servers: Arc<[Server]>,
    max_item_size: u64,
}

impl MemcachedStore {
    /// The store at `url`. It connects when first used.
    ///
    /// # Errors
    /// If the URL is wrong.
    pub fn new(url: impl AsRef<str>) -> Result<Self, Error> {
        let mut url = Url::parse(url.as_ref())?;
        if url.scheme != "memcached"
            || url.user.is_some()
            || url.password.is_some()
            || url.path.len() > 1
        {
            return Err(url.wrong(
                "it takes only hosts, and no authentication, as in memcached://a:11211,b:11211",
            ));
        }
        let pool_size = url.take_as("pool_size", parse::count)?.unwrap_or(16).min(1024) as usize;
        let max_item_size = url.take_as("max_item_size", parse::size)?.unwrap_or(1 << 20);
        url.finish("pool_size and max_item_size")?;
        let servers = url
            .hosts(11211)?
            .into_iter()
            .map(|(host, port)| Server::new(format!("{host}:{port}"), pool_size));
        Ok(Self { servers: servers.collect(), max_item_size })
    }

    /// Rendezvous hashing: the order of the servers does not matter, and adding or removing one
    /// moves only its own share of the keys.
    fn owner(&self, key: &str) -> usize {
        if self.servers.len() == 1 {
            return 0;
        }
        let score = |&index: &usize| sha256(&format!("{} {key}", self.servers[index].address()));
        (0..self.servers.len()).max_by_key(score).unwrap_or(0)
    }

    /// Asks each server about its own items, and puts the answers back in order.
    async fn scatter<'a, I, T, F>(
        &'a self,
        items: &'a [I],
        key: fn(&I) -> &str,
        ask: fn(&'a Server, Vec<&'a I>) -> F,
    ) -> Result<Vec<T>, Error>
    where
        F: Future<Output = Result<Vec<T>, Error>>,
    {
        let owners: Vec<_> = items.iter().map(|item| self.owner(key(item))).collect();
        let mut shares = vec![Vec::new(); self.servers.len()];
        items.iter().zip(&owners).for_each(|(item, &owner)| shares[owner].push(item));
        let asked: Vec<_> =
            self.servers.iter().zip(shares).map(|(server, share)| ask(server, share)).collect();
        // A server that is down must not cancel the deletes on the others.
        let mut answers: Vec<_> =
            self.each(join_all(asked).await)?.into_iter().map(Vec::into_iter).collect();
        Ok(owners.into_iter().filter_map(|owner| answers[owner].next()).collect())
    }

    /// Each server's answer, or the first failure with its server's name.
    fn each<T>(&self, answers: Vec<Result<T, Error>>) -> Result<Vec<T>, Error> {
        let answers = answers.into_iter().zip(&*self.servers);
        answers.map(|(answer, server)| answer.map_err(|error| error.at(server.address()))).collect()
    }
}

impl Store for MemcachedStore {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        Box::pin(self.scatter(keys, String::as_str, Server::read))
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        Box::pin(self.scatter(writes, Write::key, Server::write))
    }

    fn max_record_bytes(&self) -> usize {
        usize::try_from(self.max_item_size.saturating_sub(ITEM_OVERHEAD)).unwrap_or(usize::MAX)
    }

    // Calls are brief, and those for one slow server must leave places for the others.
    fn max_calls(&self) -> usize {
        self.servers.iter().map(|server| 8 * server.pool_size()).sum()
    }

    fn connect(&self) -> StoreFuture<'_, ()> {
        Box::pin(async {
            self.each(join_all(self.servers.iter().map(Server::check)).await).map(drop)
        })
    }

    fn warnings(&self) -> StoreFuture<'_, Vec<String>> {
        Box::pin(async {
            Ok(try_join_all(self.servers.iter().map(Server::warning))
                .await?
                .into_iter()
                .flatten()
                .collect())
        })
    }
}

impl fmt::Debug for MemcachedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers: Vec<_> = self.servers.iter().map(Server::address).collect();
        f.debug_struct("MemcachedStore").field("servers", &servers).finish_non_exhaustive()
    }
}

/// A key that the protocol cannot carry becomes `#` and its digest.
fn wire_key(key: &str) -> Cow<'_, str> {
    if (1..=250).contains(&key.len())
        && key.bytes().all(|byte| byte.is_ascii_graphic())
        && !key.starts_with('#')
    {
        return key.into();
    }
    format!("#{}", Hex(&sha256(key))).into()
}
