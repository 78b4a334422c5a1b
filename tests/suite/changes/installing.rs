//! Installing, and what is refused.

use cachekit::changes::PostgresChanges;
use cachekit::{CacheService, Error, ErrorKind};
use cachekit_tests::server::{self, Server, psql};
use futures_util::future::try_join_all;

use super::{Followed, USERS, session, url_as, users};

pub(super) fn objects(server: &Server) -> String {
    psql(
        server,
        "SELECT (SELECT count(*) FROM pg_class WHERE relname LIKE 'cachekit%')
              + (SELECT count(*) FROM pg_proc WHERE proname LIKE 'cachekit%')
              + (SELECT count(*) FROM pg_trigger WHERE tgname LIKE 'cachekit%')",
    )
}

#[track_caller]
fn assert_names<T: std::fmt::Debug>(outcome: Result<T, Error>, parts: &[&str]) {
    let error = outcome.unwrap_err();
    let is_named = parts.iter().all(|part| error.to_string().contains(part));
    assert!(is_named && error.kind() == ErrorKind::Config, "{error}");
}

#[tokio::test]
async fn what_is_malformed_is_refused_without_a_server() {
    let changes = || PostgresChanges::new("postgres://app:hunter2@127.0.0.1:1/db");
    let users = |template| changes().table("users", [template]);
    for (changes, cause) in [
        (changes(), "no table"),
        (changes().table("users", [""; 0]), "no template"),
        (changes().table("app.", ["x"]), "1 to 63 bytes"),
        (changes().columns("users", ["a\0"], ["x"]), "1 to 63 bytes"),
        (users(""), "is empty"),
        (users("user:{id"), "not closed"),
        (users("user:id}"), "closes nothing"),
        (users("user:{}"), "which value it takes"),
        (users("user:{id:hash}"), "{id:lower}"),
    ] {
        assert_names(changes.sql(), &[cause]);
        assert!(!format!("{changes:?}").contains("hunter2"));
    }
    let (cache, hasty) = (CacheService::default(), users("x").poll_interval(Default::default()));
    assert_names(hasty.follow(&cache).await, &["poll interval"]);
    assert_names(
        PostgresChanges::new("mysql://db").table("a", ["x"]).install().await,
        &["postgres://"],
    );
}

server_tests! {
    async fn nodes_install_together_and_again_without_a_trace_on_postgres() {
        let (server, changes) = users().await;
        changes.uninstall().await.unwrap();
        changes.uninstall().await.unwrap();
        assert_eq!(objects(&server), "0");

        try_join_all((0..8).map(|_| changes.install())).await.unwrap();
        let (followed, writer) = (Followed::in_process(&changes).await, session(&server).await);
        writer.batch_execute("BEGIN; LOCK users").await.unwrap();
        changes.install().await.unwrap();
        assert!(followed.evicted(&USERS, &server, &changes.sql().unwrap()).await.is_empty());
    }

    async fn other_templates_on_the_same_table_are_left_alone_on_postgres() {
        let (server, old) = users().await;
        let new = PostgresChanges::new(&server.url).table("users", ["person:{id}"]);
        assert_names(new.follow(&CacheService::default()).await, &["person:{id}", "different templates", "`install`"]);

        let followed = Followed::in_process(&old).await;
        new.install().await.unwrap();
        assert_eq!(followed.evicted(&USERS, &server, "DELETE FROM users WHERE id = 1").await, ["user:1"]);
        new.uninstall().await.unwrap();
        assert_eq!(followed.evicted(&USERS, &server, "DELETE FROM users WHERE id = 2").await, ["user:2"]);
    }

    async fn a_mistake_is_named_and_nothing_is_installed_on_postgres() {
        let server = server::postgres();
        psql(
            &server,
            "CREATE TABLE users (id int, price numeric, at timestamptz, code char(3), weights float[]);
             CREATE VIEW everyone AS SELECT * FROM users; CREATE TABLE other (id int)",
        );
        let good = PostgresChanges::new(&server.url).table("other", ["a:{id}"]).table("other", ["b:{id}"]);
        for (table, template, parts) in [
            ("people", "{id}", [r#""people" does not exist"#, "create it"]),
            ("everyone", "{id}", ["not a table", "tables that it reads"]),
            ("users", "{ID}", [r#"no column "ID""#, "id, price"]),
            ("users", "user:<0>", [r#"no column "0""#, "id, price"]),
            ("users", "{price}", ["numeric", "integer"]),
            ("users", "{at}", ["timestamp with time zone", "date"]),
            ("users", "{code}", ["character(3)", "varchar"]),
            ("users", "{weights}", ["double precision[]", "integer"]),
        ] {
            assert_names(good.clone().table(table, [template]).install().await, &parts);
        }
        assert_names(good.clone().columns("users", ["nope"], ["x"]).install().await, &[r#"no column "nope""#]);
        assert_eq!(objects(&server), "0");
    }

    async fn the_tables_owner_needs_no_other_right_on_postgres() {
        let server = server::postgres();
        psql(
            &server,
            "CREATE ROLE owner LOGIN PASSWORD 'secret'; CREATE ROLE reader LOGIN PASSWORD 'secret';
             CREATE TABLE users (id int); ALTER TABLE users OWNER TO owner;
             REVOKE CREATE ON SCHEMA public FROM PUBLIC;
             CREATE PUBLICATION everything FOR ALL TABLES",
        );
        let by = |role: &str| {
            PostgresChanges::new(url_as(&server, role)).table("users", ["user:{id}"])
        };
        assert_names(by("owner").install().await, &["permission denied for schema", "may create"]);
        psql(&server, "GRANT CREATE ON SCHEMA public TO owner, reader");
        assert_names(by("reader").install().await, &["users", "owns the tables"]);
        assert_eq!(objects(&server), "0");

        by("owner").install().await.unwrap();
        assert_names(by("reader").follow(&CacheService::default()).await, &["permission denied", "grant this role"]);
        assert_names(by("reader").uninstall().await, &["role that installed"]);
        psql(&server, "GRANT SELECT, INSERT, UPDATE, DELETE ON cachekit_changes, cachekit_trimmed, cachekit_followers TO reader");
        let followed = Followed::in_process(&by("reader")).await;
        assert_eq!(followed.evicted(&USERS, &server, "INSERT INTO users VALUES (1)").await, ["user:1"]);
    }

    async fn a_trigger_out_of_order_is_refused_until_it_is_mended_on_postgres() {
        let (server, changes) = users().await;
        let name = psql(&server, "SELECT tgname FROM pg_trigger WHERE tgrelid = 'users'::regclass");
        let followed = Followed::in_process(&changes).await;
        for (damage, fault) in [
            (format!("DROP TRIGGER {name} ON users"), "is missing"),
            ("ALTER TABLE users DISABLE TRIGGER ALL".to_owned(), "is disabled"),
            ("ALTER TABLE users ENABLE TRIGGER ALL".to_owned(), "ENABLE ALWAYS"),
            (format!("CREATE OR REPLACE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'"), "is different"),
            ("CREATE TABLE staff () INHERITS (users)".to_owned(), "on staff is missing"),
            (format!("ALTER FUNCTION {name} SET search_path = renamed"), "is different"),
            (format!("CREATE ROLE former; ALTER FUNCTION {name} OWNER TO former"), "former may not insert"),
            ("DROP TABLE cachekit_changes".to_owned(), "no table cachekit_changes"),
        ] {
            psql(&server, &damage);
            assert_names(changes.follow(&CacheService::default()).await, &[fault, "`install`"]);
            assert_names(followed.feed.catch_up().await, &[fault]);
            assert_eq!(followed.evicted_by_mending(&changes).await, USERS[..3], "{damage}");
        }
    }

    async fn schemas_share_a_log_or_are_told_where_it_is_on_postgres() {
        let (server, public) = users().await;
        psql(&server, "CREATE SCHEMA a; CREATE TABLE a.users (id int); DROP TABLE cachekit_followers");
        public.install().await.unwrap();
        let on_path = |path: &str| PostgresChanges::new(format!("{}?options=-csearch_path%3D{path}", server.url));
        let (followed, tenant) = (Followed::in_process(&public).await, on_path("a,public").table("users", ["user:{id}"]));
        tenant.install().await.unwrap();
        tenant.uninstall().await.unwrap();
        assert_eq!(followed.evicted(&USERS, &server, "DELETE FROM users WHERE id = 1").await, ["user:1"]);

        on_path("a").table("a.users", ["{id}"]).install().await.unwrap();
        let stranger = on_path("public").table("a.users", ["{id}"]);
        assert_names(stranger.install().await, &["logged in the schema a", "search path"]);
    }

    async fn installing_gives_way_to_a_transaction_on_postgres() {
        let (server, _) = users().await;
        psql(&server, "CREATE TABLE posts (id int)");
        let writer = session(&server).await;
        for (first, second) in [("users", "posts"), ("posts", "users")] {
            let changes = PostgresChanges::new(&server.url).table("users", ["{id}"]).table("posts", ["{id}"]);
            writer.batch_execute(&format!("BEGIN; DELETE FROM {first}")).await.unwrap();
            // By then the installer's own check for a deadlock is over.
            let rest = format!("SELECT pg_sleep(1.5); DELETE FROM {second}; COMMIT");
            let (installed, written) = tokio::join!(changes.install(), writer.batch_execute(&rest));
            assert!(installed.is_ok() && written.is_ok(), "{installed:?} {written:?}");
            changes.uninstall().await.unwrap();
        }
    }

    async fn names_are_taken_literally_on_postgres() {
        let server = server::postgres();
        psql(
            &server,
            r#"ALTER DATABASE postgres SET standard_conforming_strings = off; CREATE SCHEMA "My ""App""";
               CREATE TABLE "My ""App"""."a.B'; $cachekit$ \ %s" ("I'd ""x"" \" int, "select" text, "é" text)"#,
        );
        let changes = PostgresChanges::new(&server.url).columns(
            r#"My "App".a.B'; $cachekit$ \ %s"#,
            ["é"],
            [r#"it's {{$cachekit_$}} \:{I'd "x" \}:<select:lower>"#],
        );
        changes.install().await.unwrap();
        let (followed, keys) = (Followed::in_process(&changes).await, [r"it's {$cachekit_$} \:1:ab", "other"]);
        let insert = r#"INSERT INTO "My ""App"""."a.B'; $cachekit$ \ %s" VALUES (1, 'AB')"#;
        assert_eq!(followed.evicted(&keys, &server, insert).await, keys[..1]);
        changes.uninstall().await.unwrap();
        assert_eq!(objects(&server), "0");
    }
}

impl Followed {
    /// Whatever was written while the trigger was out of order must go.
    async fn evicted_by_mending(&self, changes: &PostgresChanges) -> Vec<&'static str> {
        super::store(&self.cache, &USERS).await;
        changes.install().await.unwrap();
        self.feed.catch_up().await.unwrap();
        super::gone(&self.cache, &USERS).await
    }
}
