use cachekit::CacheService;
use cachekit::changes::PostgresChanges;
use cachekit_tests::server::{self, psql};

use crate::{cachekit, run};

#[tokio::test(flavor = "current_thread")]
#[ignore = "needs a server"]
async fn doctor_reports_the_triggers_the_log_and_the_followers_on_postgres() {
    let server = server::postgres();
    let doctor = || run(&mut cachekit(&["doctor", "--database", &server.url]));
    let assert_says = |code, lines: &[[&str; 2]]| {
        let ran = doctor();
        let has = |parts: &[&str; 2]| {
            ran.out.lines().any(|line| parts.iter().all(|part| line.contains(part)))
        };
        assert!(ran.code == code && lines.iter().all(has), "{ran:?}");
    };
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
