use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use cachekit::CacheService;
use cachekit::changes::PostgresChanges;
use cachekit_tests::server::{self, psql};

use crate::{cachekit, run};

/// Some line has both parts of each of `lines`.
#[track_caller]
fn assert_says(url: &str, code: i32, lines: &[[&str; 2]]) {
    let ran = run(&mut cachekit(&["doctor", "--database", url]));
    let has = |parts: &[&str; 2]| {
        ran.out.lines().any(|line| parts.iter().all(|part| line.contains(part)))
    };
    assert!(ran.code == code && lines.iter().all(has), "{ran:?}");
}

#[tokio::test(flavor = "current_thread")]
#[ignore = "needs a server"]
async fn doctor_reports_the_triggers_the_log_and_the_followers_on_postgres() {
    let server = server::postgres();
    let assert_says = |code, lines: &[[&str; 2]]| assert_says(&server.url, code, lines);
    assert_says(2, &[["failed", "run `install`"]]);

    psql(&server, "CREATE TABLE users (id int)");
    let changes = |template| PostgresChanges::new(&server.url).table("users", [template]);
    for template in ["user:{id}", "old:{id}"] {
        changes(template).install().await.unwrap();
    }
    psql(&server, "INSERT INTO users VALUES (1), (2)");
    assert_says(
        0,
        &[["ok", "users evicts user:{id}"], ["log", "4 rows"], ["warning", "none is running"]],
    );

    let _feed = changes("user:{id}").follow(&CacheService::default()).await.unwrap();
    psql(
        &server,
        "UPDATE cachekit_followers SET seen = now(), caught_up = now() - interval '7 seconds'",
    );
    assert_says(0, &[["warning", "lag 7s"], ["old:{id}", "nobody follows"]]);

    let stopped = "INSERT INTO cachekit_followers SELECT n, 'old', \
        replace(declarations::text, 'user:', 'uninstalled:'), needs_from, caught_up, \
        now() - n * interval '1 minute' FROM cachekit_followers, generate_series(1, 3) AS n";
    psql(&server, stopped);
    assert_says(0, &[["3 stopped or silent", "the latest is old"]]);

    psql(&server, "GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA public TO PUBLIC");
    psql(&server, "CREATE PUBLICATION everything FOR ALL TABLES");
    assert_says(2, &[["failed", "PUBLIC may execute cachekit_"], ["warning", "SET UNLOGGED"]]);
    changes("user:{id}").install().await.unwrap();
    assert_says(0, &[]);

    psql(&server, "ALTER TABLE users DISABLE TRIGGER ALL");
    assert_says(2, &[["failed", "is disabled"]]);
    let functions = psql(
        &server,
        "SELECT string_agg(proname, ', ') FROM pg_proc WHERE proname LIKE 'cachekit%'",
    );
    psql(&server, &format!("DROP FUNCTION {functions} CASCADE"));
    psql(&server, "UPDATE cachekit_followers SET seen = now() WHERE name <> 'old'");
    assert_says(2, &[["user:{id}", "is missing"]]);
}

#[tokio::test(flavor = "current_thread")]
#[ignore = "needs a server"]
async fn doctor_reports_the_triggers_that_log_keys_and_tries_the_analysis_on_postgres() {
    let server = server::postgres();
    let assert_says = |code, lines: &[[&str; 2]]| assert_says(&server.url, code, lines);
    assert_says(2, &[["failed", "run `install`"], ["ok", "allow queries to be analysed"]]);

    psql(&server, "CREATE TABLE users (id int); CREATE TABLE posts (id int)");
    let changes = PostgresChanges::new(&server.url).all_tables();
    changes.install().await.unwrap();
    let _feed = changes.follow(&CacheService::default()).await.unwrap();
    assert_says(0, &[["ok", "tables that log them: 2"], ["ok", "follower"]]);

    psql(&server, "CREATE INDEX ON users (id); CREATE TABLE later (id int)");
    assert_says(
        0,
        &[["warning", "public.users: altered since"], ["warning", "public.later: no trigger"]],
    );
    psql(&server, "ALTER TABLE posts DISABLE TRIGGER ALL");
    assert_says(2, &[["failed", "the trigger on posts is disabled"]]);
    changes.install().await.unwrap();
    assert_says(0, &[["ok", "tables that log them: 3"]]);

    let url =
        server.url.replace(&server.port.to_string(), &without_notices(server.port).to_string());
    self::assert_says(
        &format!("{url}?sslmode=disable"),
        2,
        &[["failed", "no proxy that drops notices"]],
    );
}

/// The port of a proxy that drops the server's notices.
fn without_notices(server_port: u16) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let relay = |mut server: TcpStream, mut client: TcpStream| -> io::Result<()> {
        loop {
            let mut header = [0; 5];
            server.read_exact(&mut header)?;
            let [kind, length @ ..] = header;
            let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
            server.read_exact(&mut body)?;
            if kind != b'N' {
                client.write_all(&[&header[..], &body].concat())?;
            }
        }
    };
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut server = TcpStream::connect(("127.0.0.1", server_port)).unwrap();
            let (from, to) = (server.try_clone().unwrap(), client.try_clone().unwrap());
            thread::spawn(move || relay(from, to));
            thread::spawn(move || io::copy(&mut client, &mut server));
        }
    });
    port
}
