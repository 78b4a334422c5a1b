use cachekit::{CacheService, ErrorKind};
use cachekit_tests::Certificates;
use cachekit_tests::server::{self, psql};
use tokio::task::JoinSet;

use super::{assert_recovers, assert_refused, assert_tier_follows, assert_works, tiered};
use crate::support::{eventually, secs, service_on};

server_tests! {
    async fn nodes_that_start_together_create_one_table_of_any_name_on_postgres() {
        let server = server::postgres();
        psql(&server, "CREATE SCHEMA app");
        let url = format!("{}?table=app.My%22;%20DROP--&unlogged=true", server.url);
        let start = |_| {
            let url = url.clone();
            async move { assert_works(&url).await }
        };
        (0..12).map(start).collect::<JoinSet<_>>().join_all().await;
        assert_eq!(
            psql(
                &server,
                "SELECT relname, relpersistence FROM pg_class WHERE relkind = 'r' AND relnamespace = 'app'::regnamespace"
            ),
            "My\"; DROP--|u"
        );
    }

    async fn wrong_credentials_databases_and_tables_are_named_on_postgres() {
        let server = server::postgres();
        psql(
            &server,
            "CREATE TABLE orders (id int); CREATE ROLE app SUPERUSER LOGIN PASSWORD 'p@127.0.0.1'",
        );
        assert_works(&format!(
            "postgres://127.0.0.1:{}/postgres?user=app&password=p@127.0.0.1",
            server.port
        ))
        .await;
        assert_refused(&server.url.replace("secret", "hunter2"), ErrorKind::Auth, "password").await;
        assert_refused(&server.url.replace(":secret", ""), ErrorKind::Auth, "password").await;
        assert_refused(&format!("{}x", server.url), ErrorKind::Config, "postgresx").await;
        assert_refused(&format!("{}?table=orders", server.url), ErrorKind::Config, "column").await;
    }

    async fn expired_rows_are_swept_in_batches_on_postgres() {
        let server = server::postgres();
        let cache = service_on(&format!("{}?sweep_interval=50ms", server.url)).await;
        cache.set_many((0..2500).map(|id| (id.to_string(), id)), secs(1) / 10).await.unwrap();
        cache.set("kept", 1, secs(600)).await.unwrap();
        eventually("they are swept", async || {
            psql(&server, "SELECT count(*) FROM cachekit") == "1"
        })
        .await;
    }

    async fn each_sslmode_checks_what_it_says_on_postgres() {
        let (certificates, stranger) = (Certificates::generate(), Certificates::generate());
        let (server, plain) = (server::postgres_with_tls(&certificates), server::postgres());
        let url = |mode: &str, roots: &Certificates| {
            format!("{}?sslmode={mode}&sslrootcert={}", server.url, roots.paths()[0])
        };
        let by_name = |url: String| url.replace("127.0.0.1", "localhost");
        for mode in ["disable", "allow", "prefer", "require"] {
            assert_works(&format!("{}?sslmode={mode}", server.url)).await;
        }
        assert_works(&by_name(url("verify-ca", &certificates))).await;
        let verified = url("verify-full", &certificates);
        assert_tier_follows(&tiered(&verified).await, &service_on(&verified).await).await;
        for refused in [by_name(verified), url("verify-ca", &stranger), url("require", &stranger)] {
            assert_refused(&refused, ErrorKind::Unavailable, "certificate").await;
        }
        assert_refused(&format!("{}?sslmode=require", plain.url), ErrorKind::Unavailable, "TLS")
            .await;
    }

    async fn a_tier_behind_pgbouncer_listens_directly_on_postgres() {
        let server = server::postgres();
        let bouncer = server::pgbouncer(&server);
        let builder = CacheService::builder()
            .url(&bouncer.url)
            .local_tier(true)
            .local_ttl(secs(3600))
            .store_timeout(secs(20));
        assert!(builder.clone().build().await.unwrap_err().to_string().contains("backplane"));
        assert_tier_follows(
            &builder.backplane_url(&server.url).build().await.unwrap(),
            &service_on(&bouncer.url).await,
        )
        .await;
        assert_refused(&bouncer.url.replace("secret", "hunter2"), ErrorKind::Auth, "").await;
    }

    async fn a_crash_and_a_dropped_table_are_outlived_on_postgres() {
        let mut server = server::postgres();
        assert_recovers(&mut server).await;
        let cache = service_on(&server.url).await;
        psql(&server, "DROP TABLE cachekit");
        eventually("the table is back", async || cache.set("key", 1, None).await.is_ok()).await;
    }
}

#[cfg(feature = "servers")]
mod transactions {
    use cachekit::store::PostgresStore;
    use cachekit::{CacheService, cache_evict, cache_put, cacheable, deferred, in_transaction};
    use deadpool_postgres::tokio_postgres::NoTls;
    use deadpool_postgres::{GenericClient, Manager, Pool, Transaction};

    use super::{psql, server};
    use crate::support::node;

    #[cacheable("price")]
    async fn price(client: &impl GenericClient) -> anyhow::Result<i32> {
        Ok(client.query_one("SELECT price FROM products", &[]).await?.get(0))
    }

    #[cache_evict("price")]
    async fn raise(transaction: &Transaction<'_>) -> anyhow::Result<()> {
        Ok(transaction.batch_execute("UPDATE products SET price = price + 1").await?)
    }

    #[cache_put("price")]
    async fn cut(transaction: &Transaction<'_>) -> anyhow::Result<i32> {
        Ok(transaction
            .query_one("UPDATE products SET price = -1 RETURNING price", &[])
            .await?
            .get(0))
    }

    server_tests! {
        async fn a_put_that_an_early_return_rolls_back_is_never_served_on_postgres() {
            let server = server::postgres();
            psql(&server, "CREATE TABLE products AS SELECT 10 AS price");
            let pool = Pool::builder(Manager::new(server.url.parse().unwrap(), NoTls)).build().unwrap();
            let (cache, mut client) = (CacheService::default(), pool.get().await.unwrap());
            let transaction = in_transaction(async {
                let transaction = client.transaction().await?;
                if cut(&transaction).await? < 0 {
                    return Ok(None);
                }
                anyhow::Ok(Some(transaction.commit().await?))
            });
            assert_eq!(cache.scope(transaction).await.unwrap(), None);
            assert_eq!(cache.scope(price(&client)).await.unwrap(), 10);
        }

        async fn deferred_keeps_a_reader_from_refilling_the_old_row_on_postgres() {
            let server = server::postgres();
            psql(&server, "CREATE TABLE products AS SELECT 10 AS price");
            let pool = Pool::builder(Manager::new(server.url.parse().unwrap(), NoTls))
                .max_size(8)
                .build()
                .unwrap();
            let cache = node(PostgresStore::from_pool(pool.clone())).build().await.unwrap();
            let read = async || {
                let client = pool.get().await.unwrap();
                tokio::spawn(cache.scope(async move { price(&client).await.unwrap() }))
                    .await
                    .unwrap()
            };
            let raise_with_a_reader_before_the_commit = async || {
                let mut client = pool.get().await?;
                let transaction = client.transaction().await?;
                raise(&transaction).await?;
                let inside = price(&transaction).await?;
                let outside = read().await;
                transaction.commit().await?;
                anyhow::Ok([inside, outside])
            };
            assert_eq!(
                cache.scope(deferred(raise_with_a_reader_before_the_commit())).await.unwrap(),
                [11, 10]
            );
            assert_eq!(read().await, 11);

            cache.scope(raise_with_a_reader_before_the_commit()).await.unwrap();
            assert_eq!(
                (read().await, psql(&server, "SELECT price FROM products")),
                (11, "12".into()),
                "without it, the old row stays"
            );
        }
    }
}
