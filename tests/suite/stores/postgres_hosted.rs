//! PostgreSQL as it is deployed: standbys, certificates, and roles with defaults of their own.

use cachekit::ErrorKind;
use cachekit_tests::Certificates;
use cachekit_tests::server::{self, psql};
use futures_util::future::join_all;

use super::{assert_refused, assert_tier_follows, assert_works, tiered, warns};
use crate::support::{Logs, eventually, service_on};

server_tests! {
    async fn a_certificate_plainly_signed_by_openssl_connects_and_warns_on_postgres() {
        let certificates = Certificates::plainly_signed_by_openssl();
        let server = server::postgres_with_tls(&certificates);
        for version in ["TLSv1.3", "TLSv1.2"] {
            psql(&server, &format!("ALTER SYSTEM SET ssl_max_protocol_version = '{version}'"));
            psql(&server, "SELECT pg_reload_conf()");
            let query = "SELECT version FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
            eventually("it is reloaded", async || psql(&server, query) == version).await;
            assert!(warns(&server.url, "not checked").await);
        }
        let pinned = format!("{}?sslmode=verify-full&sslrootcert={}", server.url, certificates.paths()[1]);
        assert!(!warns(&pinned, "not checked").await);
    }

    async fn a_client_certificate_logs_in_on_postgres() {
        let certificates = Certificates::generate();
        let (server, [authority, certificate, key]) = (server::postgres_with_tls(&certificates), certificates.paths());
        let rules = "hostssl all all 127.0.0.1/32 cert\nhost all all 127.0.0.1/32 md5";
        std::fs::write(server.folder().join("data/pg_hba.conf"), rules).unwrap();
        psql(&server, "SELECT pg_reload_conf()");
        let url = format!("{}?sslmode=verify-full&sslrootcert={authority}", server.url.replace(":secret", ""));
        let with_certificate = format!("{url}&sslcert={certificate}&sslkey={key}");
        eventually("it is reloaded", async || cachekit::CacheService::connect(&with_certificate).await.is_ok()).await;
        assert_tier_follows(&tiered(&with_certificate).await, &service_on(&with_certificate).await).await;
        assert_refused(&url, ErrorKind::Auth, "client certificate").await;
    }

    async fn a_url_is_read_as_libpq_reads_it_on_postgres() {
        let server = server::postgres();
        assert_refused(&format!("{}?sslmode=disable&sslmode=require", server.url), ErrorKind::Unavailable, "TLS").await;
        let options = "client_encoding=LATIN1&gssencmode=disable&keepalives_count=3&target_session_attrs=primary";
        assert_works(&format!("{}?{options}", server.url)).await;
        assert_works(&format!("postgres://cache:secret@127.0.0.1/postgres?port={}", server.port)).await;
    }

    async fn hosts_are_read_as_libpq_reads_them_on_postgres() {
        let server = server::postgres_with_tls(&Certificates::generate());
        let (port, closed, folder) = (server.port, server::free_port(), server.folder().display());
        for options in [
            format!("host=127.0.0.1,127.0.0.1&port={closed},{port}"),
            format!("hostaddr=127.0.0.1&port={port}&sslmode=require"),
            format!("host={folder}&port={port}&sslmode=require"),
        ] {
            assert_works(&format!("postgres://cache:secret@/postgres?{options}")).await;
        }
        assert_refused("postgres:///postgres?host=a,b&port=1,2,3", ErrorKind::Config, "one for each host").await;
    }

    async fn a_table_that_cannot_serve_is_refused_or_warned_about_on_postgres() {
        let server = server::postgres();
        let _ = service_on(&server.url).await;
        psql(&server, "CREATE ROLE app LOGIN PASSWORD 'secret'; GRANT SELECT ON cachekit TO app");
        let (url, logs) = (server.url.replace("cache:", "app:"), Logs::capture());
        let _ = service_on(&url).await;
        assert_eq!(logs.count(&["WARN", "refuses writes", "permission denied"]), 1);

        psql(&server, "GRANT ALL ON cachekit TO app; ALTER TABLE cachekit ENABLE ROW LEVEL SECURITY;
                       CREATE POLICY reads ON cachekit FOR SELECT USING (true);
                       CREATE POLICY inserts ON cachekit FOR INSERT WITH CHECK (true);
                       CREATE POLICY updates ON cachekit FOR UPDATE USING (true)");
        assert_refused(&url, ErrorKind::Config, "kept the record").await;
        psql(&server, "ALTER TABLE cachekit ALTER id TYPE text");
        assert_refused(&server.url, ErrorKind::Store, "cannot read").await;
    }

    async fn channel_binding_works_on_postgres() {
        let server = server::postgres_with_tls(&Certificates::generate());
        let url = format!("{}?sslmode=require&channel_binding=require", server.url);
        psql(&server, "SET password_encryption = 'scram-sha-256'; ALTER ROLE cache PASSWORD 'secret'");
        assert_works(&url).await;
    }

    async fn only_the_primary_is_read_on_postgres() {
        let primary = server::postgres();
        let cache = service_on(&primary.url).await;
        cache.set("key", 1, None).await.unwrap();
        let standby = server::standby(&primary);
        cache.delete("key").await.unwrap();
        assert_refused(&standby.url, ErrorKind::Unavailable, "standby").await;

        let both = standby.url.replace("/postgres", &format!(",127.0.0.1:{}/postgres", primary.port));
        assert!(!service_on(&both).await.has("key").await.unwrap());
        standby.freeze();
        assert_works(&both).await;
    }

    async fn deletes_land_under_a_serializable_default_on_postgres() {
        let server = server::postgres();
        psql(&server, "ALTER ROLE cache SET default_transaction_isolation = serializable");
        let cache = service_on(&server.url).await;
        let churn = async |_| {
            for _ in 0..40 {
                cache.set("key", 1, None).await.unwrap();
                cache.delete("key").await.unwrap();
            }
        };
        join_all((0..8).map(churn)).await;
        assert_eq!((cache.has("key").await.unwrap(), cache.stats().store_errors), (false, 0));
    }

    #[cfg(feature = "servers")]
    async fn default_grants_do_not_open_the_tables_on_postgres() {
        let server = server::postgres();
        psql(&server, "CREATE TABLE users (id int); CREATE ROLE anon; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO anon, PUBLIC");
        assert!(!warns(&server.url, "is open to").await);
        let changes = cachekit::changes::PostgresChanges::new(&server.url);
        changes.table("users", ["user:{id}"]).install().await.unwrap();
        let open = "SELECT count(*), bool_or(has_table_privilege('anon', oid, 'SELECT, INSERT')) \
                    FROM pg_class WHERE relname LIKE 'cachekit%' AND relkind = 'r'";
        assert_eq!(psql(&server, open), "4|f");
        psql(&server, "GRANT SELECT ON cachekit TO anon");
        assert!(warns(&server.url, "is open to").await);
    }

    async fn the_documented_table_and_grants_are_enough_on_postgres() {
        let (server, manual) = (server::postgres(), include_str!("../../../docs/servers.md"));
        psql(&server, "CREATE ROLE app LOGIN PASSWORD 'secret'; REVOKE CREATE ON SCHEMA public FROM PUBLIC");
        psql(&server, manual.split("```sql").nth(1).unwrap().split("```").next().unwrap());
        let url = server.url.replace("cache:", "app:");
        assert_tier_follows(&tiered(&url).await, &service_on(&url).await).await;
    }
}
