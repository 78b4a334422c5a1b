//! Derived dependencies: what their triggers cost writers, and how soon a write evicts, among few tables and many.

use std::time::{Duration, Instant};

use cachekit::CacheService;
use cachekit::changes::PostgresChanges;
use cachekit_sql::__private::Analyser;
use cachekit_tests::queries::Client;
use cachekit_tests::server::{self, Server, psql};

use crate::changes::{connect, update, writer};
use crate::rounds::{block_on, compare, percentile, timed};

const ROWS: i32 = 500;
const TABLES: usize = 500;

/// Each has a name, a title, more columns, and their values in the row `n`.
const SHAPES: [[&str; 4]; 3] = [
    ["narrow", "3 columns and 2 keys", "", ""],
    [
        "large",
        "the same and an untouched 100 kB",
        ", body text",
        ", (SELECT string_agg(md5(n || '-' || part), '') FROM generate_series(1, 3200) AS part)",
    ],
    [
        "wide",
        "12 columns and 4 keys, one an array",
        ", uid uuid UNIQUE, tags text[], bio text, image text, price numeric, doc jsonb, is_on bool, made timestamptz, seen timestamptz",
        ", gen_random_uuid(), '{a,b,c}', repeat('bio ', 50), 'image', 1.5, '{\"a\": 1}', true, now(), now()",
    ],
];

pub(crate) fn run() -> anyhow::Result<()> {
    for (start, title) in [
        (server::durable_postgres as fn() -> Server, "default settings"),
        (server::postgres, "fsync off"),
    ] {
        let (few, many) = (start(), start());
        block_on(set_up(&few, 0))?;
        let took = block_on(set_up(&many, TABLES))?;
        println!("\nWith {title}, {TABLES} more tables install in {took:.1?}");

        for [table, shape, ..] in SHAPES {
            let plain = format!("{table}_plain");
            let contenders = [
                writer("with the trigger", &few, table, ROWS)?,
                writer("without", &few, &plain, ROWS)?,
            ];
            compare(&format!("A prepared update of one row of {shape}, {title}"), 31, &contenders);
        }
        let contenders = [
            writer("among 500 tables", &many, "narrow", ROWS)?,
            writer("among 3", &few, "narrow", ROWS)?,
        ];
        compare(&format!("The first of those, {title}"), 31, &contenders);

        // The follower gets threads of its own, as in a service.
        let (redis, runtime) = (server::redis(), tokio::runtime::Runtime::new()?);
        for (server, tables) in [(&few, 3), (&many, TABLES)] {
            for (name, url) in [("in process", "memory://"), ("on Redis", &redis.url)] {
                print!("  {tables} tables, {name}: ");
                runtime.block_on(follow(server, url))?;
            }
        }
    }
    Ok(())
}

fn changes(server: &Server) -> PostgresChanges {
    PostgresChanges::new(&server.url)
        .all_tables()
        .except(SHAPES.map(|[table, ..]| format!("{table}_plain")))
}

/// Gives the time that `install` took.
async fn set_up(server: &Server, more_tables: usize) -> anyhow::Result<Duration> {
    let create = |table: &str, columns| {
        format!("CREATE TABLE {table} (id int PRIMARY KEY, name text UNIQUE, visits int{columns})")
    };
    for [table, _, columns, values] in SHAPES {
        for table in [table, &format!("{table}_plain")] {
            let rows =
                format!("SELECT n, 'user' || n, 0{values} FROM generate_series(1, {ROWS}) AS n");
            psql(server, &format!("{}; INSERT INTO {table} {rows}", create(table, columns)));
        }
    }
    let client = connect(server).await?;
    for number in 0..more_tables {
        client.batch_execute(&create(&format!("other_{number}"), SHAPES[2][2])).await?;
    }
    let began = Instant::now();
    changes(server).install().await?;
    Ok(began.elapsed())
}

/// Times each commit from its acknowledgement until a read of that row has gone from the cache.
async fn follow(server: &Server, store: &str) -> anyhow::Result<()> {
    let cache = CacheService::connect(store).await?;
    let feed = changes(server).follow(&cache).await?;
    let (analyser, reader) =
        (Analyser::new(feed.clone()).await?, Client::connect(&server.url).await);
    let (writer, mut random) = (connect(server).await?, fastrand::Rng::with_seed(0));
    let (mut delays, mut catch_ups) = (Vec::new(), Vec::new());
    for id in 1..=ROWS {
        let call = reader
            .call("SELECT visits FROM narrow WHERE id = $1", &[("int4", Some(&id.to_string()))])
            .await;
        let key_query = analyser.key_query(reader.statement(&call)).await?;
        let load = cache.wrap("visits", None, async || {
            let answer = reader.run(&call).await.map_err(anyhow::Error::msg)?;
            cachekit::depends_on(reader.names(&key_query, &call, &answer).await?);
            anyhow::Ok(answer)
        });
        load.await?;
        // Otherwise each commit would come just after a poll.
        tokio::time::sleep(Duration::from_millis(random.u64(..25))).await;
        anyhow::ensure!(cache.has("visits").await?, "the read was not stored");

        writer.execute(&update("narrow"), &[&id]).await?;
        let committed = Instant::now();
        while cache.has("visits").await? {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        delays.push(committed.elapsed());
    }
    for _ in 0..50 {
        catch_ups.push(timed(feed.catch_up()).await);
    }
    let (median, worst) = (percentile(delays.clone(), 50), percentile(delays, 99));
    println!(
        "commit to eviction p50 {median:.1?}, p99 {worst:.1?}; catch_up {:.1?}",
        percentile(catch_ups, 50)
    );
    Ok(())
}
