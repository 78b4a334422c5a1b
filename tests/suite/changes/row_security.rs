//! A follower that cannot see all of the log must not take it for empty.

use cachekit::changes::PostgresChanges;
use cachekit::{CacheService, ErrorKind};
use cachekit_tests::server::psql;

use super::{Followed, USERS, gone, store, url_as, users};

server_tests! {
    async fn row_security_on_the_log_is_an_error_and_loses_nothing_on_postgres() {
        let (server, _) = users().await;
        psql(&server, "CREATE ROLE app LOGIN PASSWORD 'secret'; GRANT ALL ON ALL TABLES IN SCHEMA public TO app");
        let changes = PostgresChanges::new(url_as(&server, "app")).table("users", ["user:{id}"]);
        let followed = Followed::in_process(&changes).await;
        for table in ["cachekit_changes", "cachekit_trimmed"] {
            store(&followed.cache, &USERS).await;
            psql(&server, &format!("ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; UPDATE users SET name = '' WHERE id = 1"));
            let starting = changes.follow(&CacheService::default()).await.map(drop);
            for error in [followed.feed.catch_up().await, starting].map(Result::unwrap_err) {
                let is_named = [table, "DISABLE ROW LEVEL SECURITY"].iter().all(|part| error.to_string().contains(part));
                assert!(is_named && error.kind() == ErrorKind::Config, "{error}");
            }

            psql(&server, &format!("ALTER TABLE {table} DISABLE ROW LEVEL SECURITY"));
            followed.feed.catch_up().await.unwrap();
            assert_eq!(gone(&followed.cache, &USERS).await, ["user:1"]);
        }
    }
}
