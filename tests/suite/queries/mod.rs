//! Dependencies that are derived from queries, with real triggers and a real feed.

mod bounds;
mod equality;
mod following;
mod installing;
mod migrations;
mod refusals;
mod sessions;
mod structure;
mod writers;

use cachekit::CacheService;
use cachekit::changes::{Feed, PostgresChanges};
use cachekit_sql::__private::{Analyser, Explainer, Refusal};
use cachekit_tests::queries::{self, Call, Client, Report};
use cachekit_tests::server::{self, Server, psql};

use crate::support::secs;

type Arguments<'a> = &'a [(&'a str, Option<&'a str>)];

const ONE: Arguments<'_> = &[("int4", Some("1"))];

const BLOG: &str = "
    CREATE TABLE users (id int PRIMARY KEY, name text, bio text, boss int REFERENCES users);
    CREATE TABLE articles (id int PRIMARY KEY, author_id int REFERENCES users, title text, rank int, tags text[]);
    CREATE TABLE likes (article_id int, user_id int, PRIMARY KEY (article_id, user_id));
    INSERT INTO users VALUES (1, 'ada', '', NULL), (2, 'bo', '', 1), (3, 'cy', '', 2);
    INSERT INTO articles VALUES (1, 1, 'one', 1, '{a}'), (2, 2, 'two', 2, '{a,b}'), (3, 3, 'three', 3, '{}');
    INSERT INTO likes VALUES (1, 2), (2, 3)";

const NAME: &str = "SELECT name FROM users WHERE id = $1";
const BYLINE: &str =
    "SELECT title, name FROM articles JOIN users ON users.id = author_id WHERE articles.id = $1";

/// Its feed polls only when it is asked to.
fn all_tables(url: &str) -> PostgresChanges {
    PostgresChanges::new(url).all_tables().poll_interval(secs(60))
}

/// A database with these tables and their triggers, and a node that caches in process.
async fn site(schema: &str) -> (Server, Node) {
    let server = server::postgres();
    psql(&server, schema);
    let node = Node::install(&server.url).await;
    (server, node)
}

struct Node {
    url: String,
    cache: CacheService,
    feed: Feed,
    analyser: Analyser,
    client: Client,
    writer: Client,
}

impl Node {
    async fn install(url: &str) -> Self {
        all_tables(url).install().await.unwrap();
        Self::start(url, &all_tables(url), CacheService::default()).await
    }

    /// It reads and writes at `url`.
    async fn start(url: &str, changes: &PostgresChanges, cache: CacheService) -> Self {
        let feed = changes.follow(&cache).await.unwrap();
        let analyser = Analyser::new(feed.clone()).await.unwrap();
        let (client, writer) = (Client::connect(url).await, Client::connect(url).await);
        Self { url: url.to_owned(), cache, feed, analyser, client, writer }
    }

    fn key(&self, call: &Call) -> String {
        let call = format!("{call:?} {:?}", self.client.session);
        cachekit::key!("read:{call:hash}").to_string()
    }

    /// Loads it anew, and gives its names. `between` comes after the query, and before the key query.
    async fn load_with(
        &self,
        call: &Call,
        between: impl Future<Output = ()>,
    ) -> Result<Vec<String>, Refusal> {
        self.cache.delete(self.key(call)).await.unwrap();
        let key_query = self.analyser.key_query(self.client.statement(call)).await?;
        let load = self.cache.wrap(self.key(call), None, async || {
            let answer = self.client.run(call).await.unwrap();
            between.await;
            self.client
                .names(&key_query, call, &answer)
                .await
                .inspect(|names| cachekit::depends_on(names))
        });
        load.await
    }

    async fn load(&self, call: &Call) -> Result<Vec<String>, Refusal> {
        self.load_with(call, async {}).await
    }

    /// After a migration, the first load only finds that out.
    async fn store(&self, call: &Call) -> Vec<String> {
        self.client.forget_statements();
        let names = match self.load(call).await {
            Err(Refusal::SchemaChanged | Refusal::Failed(_)) => self.load(call).await,
            names => names,
        };
        let names = names.unwrap_or_else(|refusal| panic!("{refusal}: {call:?}"));
        assert!(self.is_cached(call).await, "{call:?}");
        names
    }

    async fn is_cached(&self, call: &Call) -> bool {
        self.cache.has(self.key(call)).await.unwrap()
    }

    async fn write(&self, sql: &str) {
        self.writer.execute(sql).await.unwrap_or_else(|error| panic!("{error}: {sql}"));
        self.feed.catch_up().await.unwrap();
    }

    /// In turn, each of the `harmless` writes leaves the answer cached, and each of the `changing` ones changes
    /// and evicts it.
    async fn check(
        &self,
        sql: &str,
        arguments: Arguments<'_>,
        harmless: &[&str],
        changing: &[&str],
    ) {
        let call = self.client.call(sql, arguments).await;
        for (write, is_harmless) in
            harmless.iter().map(|it| (it, true)).chain(changing.iter().map(|it| (it, false)))
        {
            let (names, before) = (self.store(&call).await, self.client.run(&call).await);
            self.write(write).await;
            self.client.forget_statements();
            assert_eq!(
                self.client.run(&call).await == before,
                is_harmless,
                "whether {write} leaves the answer of {sql}"
            );
            assert_eq!(
                self.is_cached(&call).await,
                is_harmless,
                "whether {write} leaves {sql} cached, with {names:?}"
            );
        }
    }

    async fn refusal(&self, sql: &str, arguments: Arguments<'_>) -> Refusal {
        let call = self.client.call(sql, arguments).await;
        let refusal = self.load(&call).await.expect_err(sql);
        assert!(!self.is_cached(&call).await);
        refusal
    }

    async fn words(&self, sql: &str) -> String {
        Explainer::connect(&self.url).await.unwrap().explain(sql).await.unwrap().to_string()
    }

    async fn install_again(&self) {
        all_tables(&self.url).install().await.unwrap();
        self.feed.catch_up().await.unwrap();
    }
}

server_tests! {
    async fn every_write_that_changes_a_random_read_evicts_it_on_postgres() {
        let (server, mut report) = (queries::server(), Report::default());
        for seed in 0..2 {
            queries::run(&server, seed, &mut report).await;
        }
        assert_eq!([&report.stale[..], &report.failures].concat().join("\n"), "");
        assert!(report.by_row > 30 && report.changed > 100 && report.kept > 3 * report.needless, "{report}");
    }
}
