//! Declarations that are a little wrong.

use axum::Router;
use axum::routing::post;
use cachekit::changes::PostgresChanges;
use cachekit::http::CatchUpLayer;
use cachekit::{CacheService, cacheable};
use cachekit_tests::server::{self, Server, psql};

use super::{Followed, users};
use crate::http::send;
use crate::support::Logs;

/// How many warnings with these words `install` and `follow` give between them.
async fn warnings(changes: PostgresChanges, words: &[&str]) -> usize {
    let logs = Logs::capture();
    changes.install().await.unwrap();
    drop(changes.follow(&CacheService::default()).await.unwrap());
    logs.count(&[&["WARN"], words].concat())
}

async fn refusal(server: &Server, table: &str) -> String {
    let changes = PostgresChanges::new(&server.url).table(table, ["row:{id}"]);
    changes.install().await.unwrap_err().to_string()
}

server_tests! {
    async fn a_template_that_looks_like_a_slip_is_warned_of_on_postgres() {
        let (server, _) = users().await;
        let of = |template| PostgresChanges::new(&server.url).table("users", [template]);
        for (template, fix) in [
            ("user:$id", "write `{id}`"),
            ("user:#Name", "write `{name}`"),
            ("user:id", "write `{id}`"),
            ("user:%s", "write `{id}`"),
            ("user:${id}", "remove it"),
            ("user:{id} ", "white space"),
            ("user:*", "`*` is plain text"),
            ("user:{id}, users", "quotes of its own"),
        ] {
            assert_eq!(warnings(of(template), &[template, "users", fix]).await, 2, "{template}");
        }
        assert_eq!(warnings(of("user:id").as_written(["user:id"]), &[]).await, 0);
        assert_eq!(warnings(of("user:<id>:name"), &[]).await, 0);
    }

    async fn a_column_that_ignores_case_is_warned_of_from_version_15_on_postgres() {
        let server = server::postgres();
        psql(
            &server,
            "CREATE EXTENSION citext; CREATE DOMAIN email AS citext;
             CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
             CREATE TABLE cities (id int, name citext, contacts email[], code text COLLATE loose, zip text COLLATE \"C\")",
        );
        let of = |template| PostgresChanges::new(&server.url).table("cities", [template]);
        for (template, why) in [
            ("city:{name:lower}", "is citext"),
            ("city:{contacts}", "is citext"),
            ("city:{code}", "nondeterministic collation"),
        ] {
            assert_eq!(warnings(of(template), &[template, why, "depends_on"]).await, 2);
        }
        assert_eq!(warnings(of("city:{id}:{zip:lower}"), &[]).await, 0);
    }

    async fn a_table_that_is_not_found_gets_its_near_name_on_postgres() {
        let (server, _) = users().await;
        psql(&server, r#"CREATE SCHEMA shop; CREATE TABLE shop."OrderItems" (id int); CREATE TABLE shop.users (id int)"#);
        for (written, meant) in [
            ("Users", "users"),
            (r#""users""#, "users"),
            ("`user` ", "users"),
            ("Shop.users", "shop.users"),
            (r#"shop."OrderItems""#, "shop.OrderItems"),
            ("order_items", "shop.OrderItems"),
        ] {
            let refusal = refusal(&server, written).await;
            assert!(refusal.contains(&format!("did you mean {meant:?}?")), "{refusal}");
        }
    }

    async fn the_advice_for_a_materialized_view_is_sound_on_postgres() {
        let (server, _) = users().await;
        psql(
            &server,
            "CREATE MATERIALIZED VIEW total AS SELECT count(*) FROM users; CREATE VIEW shown AS TABLE total;
             CREATE TABLE refreshes (name text, at timestamptz); INSERT INTO refreshes VALUES ('total')",
        );
        assert!(refusal(&server, "total").await.contains("at its REFRESH; in the transaction of that, update a row"));
        assert!(refusal(&server, "shown").await.contains("unless one is a materialized view"));

        let changes = PostgresChanges::new(&server.url).table("refreshes", ["refreshed:{name}"]);
        changes.install().await.unwrap();
        let Followed { cache, feed } = Followed::in_process(&changes).await;
        #[cacheable("total", depends_on = ["refreshed:total"])]
        async fn total(server: &Server) -> String {
            psql(server, "TABLE total")
        }
        let refresh = "REFRESH MATERIALIZED VIEW total; UPDATE refreshes SET at = now()";
        for (statement, expected) in [("DELETE FROM users WHERE id = 1", "3"), (refresh, "2")] {
            psql(&server, statement);
            feed.catch_up().await.unwrap();
            assert_eq!(cache.scope(total(&server)).await, expected);
        }
    }

    async fn a_handler_that_answers_with_what_it_wrote_catches_up_first_on_postgres() {
        #[cacheable("user:{id}")]
        async fn name(server: &Server, id: u8) -> String {
            psql(server, &format!("SELECT name FROM users WHERE id = {id}"))
        }
        let (server, changes) = users().await;
        let (server, Followed { cache, feed }) = (std::sync::Arc::new(server), Followed::in_process(&changes).await);
        let (own_feed, own_server) = (feed.clone(), server.clone());
        let rename = async move |uri: axum::http::Uri| {
            let way = &uri.path()[1..];
            psql(&own_server, &format!("UPDATE users SET name = '{way}'"));
            match way {
                "bypassing" => return cachekit::bypass(name(&own_server, 1)).await,
                "waiting" => own_feed.catch_up().await.unwrap(),
                _ => {}
            }
            name(&own_server, 1).await
        };
        let app = Router::new().route("/{way}", post(rename)).layer(CatchUpLayer::new(feed));
        for (way, answer) in [("plain", "user1"), ("waiting", "waiting"), ("bypassing", "bypassing")] {
            cache.scope(name(&server, 1)).await;
            assert_eq!(cache.scope(send(&app, &format!("POST /{way}"), &[])).await.body, answer);
        }
    }
}
