//! Every store passes the suite and the history checker, and broken stores fail the suite.

use std::path::Path;
use std::sync::Arc;

use cachekit::store::{self, Condition, LayeredStore, MokaStore, Page, Store, StoreFuture, Write};
use cachekit::testing::check_store;
use cachekit_tests::history::{self, Plan, Subject};
use cachekit_tests::{scaled, server};

use crate::history::assert_consistent;

fn short_run() -> Plan {
    Plan { subject: Subject::Cachekit, seed: 7, operations: scaled(2_500, 6_000) }
}

async fn check_server(url: &str) {
    check_store(store::open(url).await.unwrap()).await.unwrap();
    assert_consistent(&history::check_processes(
        Path::new(env!("CARGO_BIN_EXE_history")),
        url,
        short_run(),
        |_| (),
    ));
}

async fn check_embedded(store: Arc<dyn Store>) {
    check_store(store.clone()).await.unwrap();
    assert_consistent(&history::check_in_process(Some(store), short_run()).await);
}

macro_rules! on_servers {
    ($($name:ident: $start:expr;)*) => {$(
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        #[ignore = "needs a server"]
        async fn $name() {
            check_server(&$start.url).await;
        }
    )*};
}

on_servers! {
    on_redis: server::redis();
    on_redis_cluster: server::Cluster::start();
    on_valkey: server::valkey();
    on_postgres: server::postgres();
    on_memcached: server::memcached();
    on_etcd: server::etcd();
    on_mongodb: server::mongodb();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs a server"]
async fn on_postgres_through_pgbouncer() {
    let postgres = server::postgres();
    let bouncer = server::pgbouncer(&postgres);
    check_server(&format!("{}?backplane=off", bouncer.url)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs a server"]
async fn on_memcached_with_two_servers() {
    let servers = [server::memcached(), server::memcached()];
    check_server(&format!("{},127.0.0.1:{}", servers[0].url, servers[1].port)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_moka() {
    check_embedded(Arc::new(MokaStore::new())).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_layers() {
    check_embedded(Arc::new(LayeredStore::new(MokaStore::new(), MokaStore::new()))).await;
}

#[cfg(feature = "servers")]
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_disk() {
    let folder = tempfile::tempdir().unwrap();
    check_embedded(Arc::new(store::DiskStore::open(folder.path().join("cache")).await.unwrap()))
        .await;
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    IgnoresConditions,
    ChecksThenWrites,
    IgnoresTtls,
    FoldsCase,
    CutsLongKeys,
    ListsOnePage,
}

struct Broken(MokaStore, Flaw);

impl Broken {
    fn key(&self, key: &str) -> String {
        match self.1 {
            Flaw::FoldsCase => key.to_lowercase(),
            Flaw::CutsLongKeys => key.chars().take(250).collect(),
            _ => key.to_owned(),
        }
    }

    async fn apply(&self, write: &Write) -> Result<bool, cachekit::Error> {
        let (key, ttl) =
            (self.key(write.key()), write.ttl().filter(|_| self.1 != Flaw::IgnoresTtls));
        if self.1 == Flaw::ChecksThenWrites {
            if !write
                .condition()
                .holds(self.0.read(std::slice::from_ref(&key)).await?[0].as_deref())
            {
                return Ok(false);
            }
            tokio::task::yield_now().await;
        }
        let condition = if matches!(self.1, Flaw::IgnoresConditions | Flaw::ChecksThenWrites) {
            Condition::Always
        } else {
            write.condition()
        };
        let write = write
            .record()
            .map_or(Write::delete(&key), |record| Write::put(&key, record.to_vec(), ttl));
        Ok(self.0.write(&[write.only_if(condition)]).await?[0])
    }
}

impl Store for Broken {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        Box::pin(async {
            self.0.read(&keys.iter().map(|key| self.key(key)).collect::<Vec<_>>()).await
        })
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        Box::pin(futures_util::future::try_join_all(writes.iter().map(|write| self.apply(write))))
    }

    fn can_list(&self) -> bool {
        self.1 == Flaw::ListsOnePage
    }

    fn list<'a>(&'a self, prefix: &'a str, _: Option<&'a [u8]>) -> StoreFuture<'a, Page> {
        Box::pin(async {
            Ok(Page::new(
                self.0.list(prefix, None).await?.keys.into_iter().take(1000).collect(),
                None,
            ))
        })
    }
}

#[tokio::test]
async fn a_broken_store_fails_the_check_that_names_its_flaw() {
    let cases = [
        (Flaw::IgnoresConditions, "conditions_are_obeyed"),
        (Flaw::IgnoresConditions, "an_eviction_beats_a_load_in_flight"),
        (Flaw::IgnoresConditions, "no_write_revives_an_evicted_entry"),
        (Flaw::ChecksThenWrites, "conditional_writes_are_atomic"),
        (Flaw::IgnoresTtls, "ttls_are_kept"),
        (Flaw::FoldsCase, "any_key_is_its_own"),
        (Flaw::CutsLongKeys, "any_key_is_its_own"),
        (Flaw::ListsOnePage, "listing_finds_exactly_the_prefix"),
    ];
    let check = async |(flaw, check): (Flaw, &str)| {
        let failures = check_store(Broken(MokaStore::new(), flaw)).await.unwrap_err().to_string();
        assert!(failures.contains(check), "{check} is not among {failures}");
    };
    futures_util::future::join_all(cases.map(check)).await;
}
