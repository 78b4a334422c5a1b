//! The feed of a database's changes: its delay, its cost to writers, and whether it keeps up.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use cachekit::changes::PostgresChanges;
use cachekit::{CacheService, key};
use cachekit_tests::server::{self, Server, psql};
use tokio_postgres::{Client, NoTls};

use crate::rounds::{Contender, block_on, compare, percentile, timed};

const ROWS: i32 = 10_000;

pub(crate) fn run() -> anyhow::Result<()> {
    let (durable, hurried) = (server::durable_postgres(), server::postgres());
    for (server, title) in [(&durable, "default settings"), (&hurried, "fsync off")] {
        block_on(set_up(server))?;
        cost_to_writers(server, title)?;
    }

    // The follower gets threads of its own, as in a service.
    let (redis, runtime) = (server::redis(), tokio::runtime::Runtime::new()?);
    println!("\nThe feed, on PostgreSQL with fsync off");
    for (name, url) in [("in process", "memory://"), ("Redis", &redis.url)] {
        runtime.block_on(follow(&hurried, name, url))?;
    }
    Ok(())
}

fn changes(server: &Server) -> PostgresChanges {
    PostgresChanges::new(&server.url).table("followed", ["user:{id}", "username:{name:lower}"])
}

async fn set_up(server: &Server) -> anyhow::Result<()> {
    for table in ["plain", "followed"] {
        psql(
            server,
            &format!(
                "CREATE TABLE {table} (id int PRIMARY KEY, name text UNIQUE, visits int);
                 INSERT INTO {table} SELECT n, 'user' || n, 0 FROM generate_series(1, {ROWS}) AS n"
            ),
        );
    }
    Ok(changes(server).install().await?)
}

pub(crate) async fn connect(server: &Server) -> anyhow::Result<Client> {
    let (client, connection) = tokio_postgres::connect(&server.url, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

pub(crate) fn update(table: &str) -> String {
    format!("UPDATE {table} SET visits = visits + 1 WHERE id = $1")
}

fn cost_to_writers(server: &Server, title: &str) -> anyhow::Result<()> {
    let contenders = [
        writer("with the trigger", server, "followed", ROWS)?,
        writer("without", server, "plain", ROWS)?,
    ];
    compare(&format!("A prepared update of one row, {title}"), 31, &contenders);
    Ok(())
}

/// It updates one of the table's first `rows` at a time.
pub(crate) fn writer(
    name: &'static str,
    server: &Server,
    table: &str,
    rows: i32,
) -> anyhow::Result<Contender<'static>> {
    const UPDATES: u32 = 500;

    let (client, random) = (block_on(connect(server))?, RefCell::new(fastrand::Rng::with_seed(0)));
    let statement = block_on(client.prepare(&update(table)))?;
    let round = move || {
        let took = block_on(timed(async {
            for _ in 0..UPDATES {
                let id = random.borrow_mut().i32(1..=rows);
                client.execute(&statement, &[&id]).await.unwrap();
            }
        }));
        (took / UPDATES).as_nanos() as f64
    };
    Ok((name, Box::new(round)))
}

async fn follow(server: &Server, name: &str, url: &str) -> anyhow::Result<()> {
    let cache = CacheService::connect(url).await?;
    let feed = changes(server).follow(&cache).await?;

    let times = delays(server, &cache, 500).await?;
    println!(
        "  {name}: commit to eviction p50 {:.1?}, p99 {:.1?}",
        percentile(times.clone(), 50),
        percentile(times, 99)
    );

    for (what, writers, sql) in [
        (
            "single rows",
            4,
            "UPDATE followed SET visits = visits + 1 WHERE id = (SELECT 1000 + (random() * 9000)::int)",
        ),
        ("the whole table", 1, "UPDATE followed SET visits = visits + 1"),
    ] {
        let (began, widenings) = (Instant::now(), cache.stats().feed_widenings);
        let mut writing = tokio::task::JoinSet::new();
        for _ in 0..writers {
            writing.spawn(write_until(
                connect(server).await?,
                sql,
                began + Duration::from_secs(10),
            ));
        }
        let mut worst_lag = Duration::ZERO;
        while began.elapsed() < Duration::from_secs(10) {
            worst_lag = worst_lag.max(cache.stats().feed_lag.unwrap_or_default());
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let rows: u64 = writing.join_all().await.into_iter().sum::<anyhow::Result<_>>()?;
        let rest = timed(feed.catch_up()).await;
        println!(
            "  {name}: {what} for 10 s, {} rows a second; worst lag {worst_lag:.0?}, {rest:.0?} to catch up, {} widenings",
            rows / 10,
            cache.stats().feed_widenings - widenings,
        );
    }

    let (client, widenings) = (connect(server).await?, cache.stats().feed_widenings);
    let insert =
        format!("INSERT INTO followed SELECT generate_series({ROWS} + 1, {ROWS} + 1000000)");
    let (writing, rest) =
        (timed(client.batch_execute(&insert)).await, timed(feed.catch_up()).await);
    println!(
        "  {name}: 1,000,000 rows in one statement of {writing:.1?}; {rest:.1?} to catch up, {} widenings",
        cache.stats().feed_widenings - widenings,
    );
    client.batch_execute(&format!("DELETE FROM followed WHERE id > {ROWS}")).await?;
    client.batch_execute("VACUUM followed").await?;
    Ok(feed.catch_up().await?)
}

/// From each commit's acknowledgement until its entry has gone.
async fn delays(
    server: &Server,
    cache: &CacheService,
    count: i32,
) -> anyhow::Result<Vec<Duration>> {
    let (client, mut times, mut random) =
        (connect(server).await?, Vec::new(), fastrand::Rng::with_seed(0));
    for id in 1..=count {
        let key = key!("user:{id}");
        cache.set(&key, 0, None).await?;
        // Otherwise each commit would come just after a poll.
        tokio::time::sleep(Duration::from_millis(random.u64(..25))).await;
        client.execute(&update("followed"), &[&id]).await?;
        let committed = Instant::now();
        while cache.has(&key).await? {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        times.push(committed.elapsed());
    }
    Ok(times)
}

/// Returns the number of rows written.
async fn write_until(client: Client, sql: &str, end: Instant) -> anyhow::Result<u64> {
    let (statement, mut rows) = (client.prepare(sql).await?, 0);
    while Instant::now() < end {
        rows += client.execute(&statement, &[]).await?;
    }
    Ok(rows)
}
