//! The property test of derived dependencies: every write that changes an answer evicts it.
//!
//! Each seed makes a schema, and keeps some batches of reads cached, with the real triggers and a real feed.
//! After each write or migration it catches up, and runs every read that is still cached.

mod client;
mod schema;
mod statements;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use cachekit::CacheService;
use cachekit::changes::{Feed, PostgresChanges};
use cachekit_sql::__private::{Analyser, Refusal};
use fastrand::Rng;
use futures_util::future::{join, join_all};
use tokio::sync::watch;

pub use self::client::{Answer, Call, Client};
use self::schema::{Schema, TABLES};
use self::statements::Statements;
use crate::server::{self, Server, psql};

const BATCHES: usize = 3;
const READS_IN_A_BATCH: usize = 50;
const STEPS: usize = 36;

#[derive(Default)]
pub struct Report {
    /// Those that were stored at least once.
    pub queries: u64,
    /// Of those, the ones that depended on no whole table at first.
    pub by_row: u64,
    pub writes: u64,
    pub migrations: u64,
    /// How often a cached answer was changed by a step, and evicted.
    pub changed: u64,
    /// How often one was evicted although it had not changed.
    pub needless: u64,
    /// How often one stayed, and was still right.
    pub kept: u64,
    /// Loads that were not stored, by the kind of their reason.
    pub refusals: BTreeMap<String, u64>,
    pub stale: Vec<String>,
    /// Of key queries whose analyses still held.
    pub failures: Vec<String>,
}

/// A server for [`run`]. Its log would otherwise get gigabytes of trees.
pub fn server() -> Server {
    let server = server::postgres();
    for setting in [
        "log_min_messages = fatal",
        "jit = off",
        "search_path = front, public",
        "TimeZone = 'Asia/Kolkata'",
    ] {
        psql(&server, &format!("ALTER SYSTEM SET {setting}"));
    }
    psql(&server, "SELECT pg_reload_conf()");
    crate::block_until("the settings apply", || {
        psql(&server, "SHOW search_path") == "front, public"
    });
    server
}

/// Adds one seed's outcome to `report`.
pub async fn run(server: &Server, seed: u64, report: &mut Report) {
    let mut random = Rng::with_seed(seed);
    let (schema, writer) = (Schema::new(&mut random), Client::connect(&server.url).await);
    writer.execute(&schema.script(&mut random)).await.unwrap();
    let changes =
        PostgresChanges::new(&server.url).all_tables().poll_interval(Duration::from_secs(60));
    changes.install().await.unwrap();
    let cache = CacheService::default();
    let feed = changes.follow(&cache).await.unwrap();
    let reader = Client::connect(&server.url).await;
    let mut world = World {
        seed,
        random,
        schema,
        changes,
        cache,
        feed,
        reader,
        writer,
        report,
        history: Vec::new(),
    };
    for batch in 0..BATCHES {
        world.run_batch(batch).await;
    }
}

struct World<'a> {
    seed: u64,
    random: Rng,
    schema: Schema,
    changes: PostgresChanges,
    cache: CacheService,
    feed: Feed,
    reader: Client,
    /// It stays connected, and so keeps the triggers' plans through migrations.
    writer: Client,
    report: &'a mut Report,
    /// The migrations so far.
    history: Vec<String>,
}

struct Read {
    key: String,
    call: Call,
    /// What its last load gave, if that was to be stored.
    loaded: Option<(Answer, Vec<String>)>,
    is_cached: bool,
    is_counted: bool,
    /// Its key query may fail once after a migration, and is then made anew.
    may_fail: bool,
}

enum Step {
    Write(String),
    Migration(String),
    Install,
}

impl World<'_> {
    async fn run_batch(&mut self, batch: usize) {
        self.changes.install().await.unwrap();
        for table in TABLES.repeat(5) {
            let _ = self.writer.execute(&self.schema.insert(&mut self.random, table)).await;
        }
        self.feed.catch_up().await.unwrap();
        self.reader.forget_statements();
        // Each has an allowance for the server's log.
        let analyser = Analyser::new(self.feed.clone()).await.unwrap();
        let mut reads = Vec::new();
        while reads.len() < READS_IN_A_BATCH {
            let mut statements =
                Statements { schema: &self.schema, random: &mut self.random, aliases: 0 };
            let (sql, arguments) = (statements.statement(), statements.arguments());
            let arguments =
                Vec::from_iter(arguments.iter().map(|(ty, value)| (ty.as_str(), value.as_deref())));
            let call = self.reader.call(&sql, &arguments).await;
            // Some compare types that have no operator, or collations that conflict.
            if self.reader.run(&call).await.is_ok() {
                let key = format!("read:{batch}:{}", reads.len());
                reads.push(Read {
                    key,
                    call,
                    loaded: None,
                    is_cached: false,
                    is_counted: false,
                    may_fail: false,
                });
            }
        }

        for _ in 0..STEPS {
            let step = match self.random.u8(..100) {
                0..4 => Step::Migration(self.schema.migration(&mut self.random)),
                4..9 => Step::Install,
                _ => Step::Write(self.schema.write(&mut self.random)),
            };
            let is_racing = self.random.u8(..3) == 0;
            self.load(&analyser, &mut reads, is_racing.then_some(&step)).await;
            if !is_racing {
                self.take(&step).await;
            }
            self.feed.catch_up().await.unwrap();
            self.check(&mut reads, &step).await;
        }
    }

    async fn take(&self, step: &Step) {
        match step {
            Step::Write(sql) => {
                let error = self.writer.execute(sql).await.err().unwrap_or_default();
                let is_its_own = ["violates", "does not exist", "invalid input"]
                    .iter()
                    .any(|it| error.contains(it));
                assert!(
                    error.is_empty() || is_its_own && !error.contains("cachekit"),
                    "seed {}: {error} in {sql}",
                    self.seed
                );
            }
            Step::Migration(sql) => {
                let _ = self.writer.execute(sql).await;
                self.reader.forget_statements();
            }
            Step::Install => self.changes.install().await.unwrap(),
        }
    }

    /// Loads all that are not cached. A `racing` step comes between their queries and their key queries.
    async fn load(&mut self, analyser: &Analyser, reads: &mut [Read], racing: Option<&Step>) {
        let mut loading = Vec::new();
        for read in reads.iter_mut().filter(|read| !read.is_cached) {
            match analyser.key_query(self.reader.statement(&read.call)).await {
                Ok(key_query) => loading.push((read, key_query)),
                Err(refusal) => self.report.count(&refusal),
            }
        }

        let (waiting, (gate, _)) =
            (AtomicUsize::new(loading.len()), watch::channel(loading.is_empty()));
        let (is_open, _) = watch::channel(false);
        let loads = loading.iter().map(async |(read, key_query)| {
            let mut outcome = None;
            let load = self.cache.wrap(&read.key, None, async || {
                let answer = self.reader.run(&read.call).await;
                if waiting.fetch_sub(1, SeqCst) == 1 {
                    gate.send_replace(true);
                }
                is_open.subscribe().wait_for(|&it| it).await.unwrap();
                let answer = answer?;
                let names = self.reader.names(key_query, &read.call, &answer).await;
                names.as_ref().map_or_else(|_| cachekit::do_not_store(), cachekit::depends_on);
                outcome = Some(names.map(|names| (answer, names)));
                Ok::<_, String>(())
            });
            let _ = load.await;
            outcome
        });
        let race = async {
            gate.subscribe().wait_for(|&it| it).await.unwrap();
            if let Some(step) = racing {
                self.take(step).await;
                // The eviction comes before the fill of some steps, and after that of others.
                if self.report.writes.is_multiple_of(2) {
                    self.feed.catch_up().await.unwrap();
                }
            }
            is_open.send_replace(true);
        };
        let (outcomes, ()) = join(join_all(loads), race).await;

        for ((read, _), outcome) in loading.into_iter().zip(outcomes) {
            let may_fail = outcome.is_some() && std::mem::take(&mut read.may_fail);
            match outcome {
                Some(Ok(loaded)) => self.report.note_load(read, loaded),
                Some(Err(Refusal::Failed(cause)))
                    if !may_fail && !matches!(racing, Some(Step::Migration(_))) =>
                {
                    self.report.failures.push(format!(
                        "seed {}: the key query of {:?} failed: {cause}",
                        self.seed, read.call
                    ));
                }
                Some(Err(refusal)) => self.report.count(&refusal),
                None => {}
            }
        }
    }

    async fn check(&mut self, reads: &mut [Read], step: &Step) {
        let sql = match step {
            Step::Write(sql) | Step::Migration(sql) => sql.as_str(),
            Step::Install => "install",
        };
        match step {
            Step::Write(_) => self.report.writes += 1,
            _ => self.history.push(sql.to_owned()),
        }
        if let Step::Migration(_) = step {
            self.report.migrations += 1;
            reads.iter_mut().for_each(|read| read.may_fail = true);
        }

        let mut reads = Vec::from_iter(reads.iter_mut().filter(|read| read.loaded.is_some()));
        let answers = join_all(reads.iter().map(|read| self.reader.run(&read.call))).await;
        for (read, answer) in reads.iter_mut().zip(answers) {
            let (stored, names) = read.loaded.as_ref().unwrap();
            read.is_cached = self.cache.has(&read.key).await.unwrap();
            match (read.is_cached, answer.as_ref() == Ok(stored)) {
                (true, true) => self.report.kept += 1,
                (false, true) => self.report.needless += 1,
                (false, false) => self.report.changed += 1,
                (true, false) => {
                    let (seed, call, history, error) =
                        (self.seed, &read.call, &self.history, answer.err());
                    let fault = format!(
                        "seed {seed}: STALE {call:?}\n  after {sql:.300}\n  with {names:?}\n  error {error:?}, history {history:?}"
                    );
                    self.report.stale.push(fault);
                    self.cache.delete(&read.key).await.unwrap();
                    read.is_cached = false;
                }
            }
            read.loaded.take_if(|_| !read.is_cached);
        }
    }
}

impl Report {
    fn count(&mut self, refusal: &Refusal) {
        let kind = format!("{refusal:?}").split('(').next().unwrap().to_owned();
        *self.refusals.entry(kind).or_default() += 1;
    }

    fn note_load(&mut self, read: &mut Read, loaded: (Answer, Vec<String>)) {
        if !std::mem::replace(&mut read.is_counted, true) {
            self.queries += 1;
            self.by_row += u64::from(!loaded.1.iter().any(|name| name.ends_with(')')));
        }
        read.loaded = Some(loaded);
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            queries,
            by_row,
            writes,
            migrations,
            changed,
            needless,
            kept,
            refusals,
            stale,
            failures,
        } = self;
        writeln!(
            f,
            "{queries} queries, {by_row} of them wholly by row; {writes} writes and {migrations} migrations"
        )?;
        writeln!(
            f,
            "answers after a step: {changed} changed and evicted, {needless} evicted needlessly, {kept} kept"
        )?;
        write!(
            f,
            "loads not stored: {refusals:?}\n{} stale answers, {} failed key queries",
            stale.len(),
            failures.len()
        )
    }
}
