//! The database evicts. examples/blog has the long runs.

mod following;
mod installing;
mod privileges;
mod rendering;
mod replacing;
mod replication;
mod row_security;
mod sharing;
mod slips;
mod upkeep;
mod vouching;
mod writers;

use cachekit::CacheService;
use cachekit::changes::{Feed, PostgresChanges};
use cachekit_tests::server::{self, Server, psql};

use crate::support::{eventually, secs};

/// A database with users 1 to 3, and its installed triggers.
async fn users() -> (Server, PostgresChanges) {
    let server = server::postgres();
    psql(
        &server,
        "CREATE TABLE users (id int PRIMARY KEY, name text, bio json);
         INSERT INTO users SELECT n, 'user' || n FROM generate_series(1, 3) AS n",
    );
    let changes = PostgresChanges::new(&server.url).table("users", ["user:{id}"]);
    changes.install().await.unwrap();
    (server, changes)
}

/// A cache, and a feed that polls only when it is asked to.
struct Followed {
    cache: CacheService,
    feed: Feed,
}

impl Followed {
    async fn start(changes: &PostgresChanges, cache: CacheService) -> Self {
        let feed = changes.clone().poll_interval(secs(60)).follow(&cache).await.unwrap();
        Self { cache, feed }
    }

    async fn in_process(changes: &PostgresChanges) -> Self {
        Self::start(changes, CacheService::default()).await
    }

    /// Stores `keys`, runs `sql`, and gives those that have gone.
    async fn evicted<'a>(&self, keys: &[&'a str], server: &Server, sql: &str) -> Vec<&'a str> {
        self.feed.catch_up().await.unwrap();
        store(&self.cache, keys).await;
        psql(server, sql);
        self.feed.catch_up().await.unwrap();
        gone(&self.cache, keys).await
    }
}

const USERS: [&str; 4] = ["user:1", "user:2", "user:3", "other"];

async fn store(cache: &CacheService, keys: &[&str]) {
    cache.set_many(keys.iter().map(|&key| (key, 0)), None).await.unwrap();
}

async fn gone<'a>(cache: &CacheService, keys: &[&'a str]) -> Vec<&'a str> {
    let values = cache.get_many::<u8>(keys).await.unwrap();
    keys.iter().zip(values).filter(|(_, value)| value.is_none()).map(|(&key, _)| key).collect()
}

/// Kills a backend, and waits until the server has recovered by itself.
pub(crate) async fn crash(server: &Server) {
    let doomed = session(server).await;
    let backend: i32 = doomed.query_one("SELECT pg_backend_pid()", &[]).await.unwrap().get(0);
    server::output_of(std::process::Command::new("sh").args(["-c", &format!("kill -9 {backend}")]));
    eventually("it has recovered", async || server.log().matches("ready to accept").count() == 2)
        .await;
}

/// For a login whose password is `secret`.
fn url_as(server: &Server, role: &str) -> String {
    server.url.replace("cache:", &format!("{role}:"))
}

/// A session of the test's own, for a transaction that stays open.
async fn session(server: &Server) -> deadpool_postgres::Object {
    session_as(server, "cache").await
}

async fn session_as(server: &Server, role: &str) -> deadpool_postgres::Object {
    use deadpool_postgres::tokio_postgres::NoTls;
    let manager = deadpool_postgres::Manager::new(url_as(server, role).parse().unwrap(), NoTls);
    deadpool_postgres::Pool::builder(manager).build().unwrap().get().await.unwrap()
}
