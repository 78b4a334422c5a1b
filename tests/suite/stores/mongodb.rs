use cachekit::testing::{ManualClock, check_store};
use cachekit::{CacheService, ErrorKind};
use cachekit_tests::{Certificates, server};

use super::{
    assert_batches, assert_recovers, assert_refused, assert_tier_follows, assert_works, tiered,
    warns,
};
use crate::support::{secs, service_on};

server_tests! {
    async fn collections_are_apart_and_change_streams_carry_evictions_on_mongodb() {
        let server = server::mongodb_with(&["--slowms", "0"]);
        let url = format!("{}?collection=pages", server.url);
        let (reader, writer) = (tiered(&url).await, service_on(&url).await);
        assert_tier_follows(&reader, &writer).await;
        writer.set("key", 1, None).await.unwrap();
        assert!(!service_on(&server.url).await.has("key").await.unwrap());
        assert!(
            server
                .log()
                .lines()
                .any(|line| line.contains("cache.pages") && line.contains("expireAfterSeconds")),
            "no TTL index"
        );
        assert_refused(&url.replace("://", "://user:hunter2@"), ErrorKind::Auth, "").await;
    }

    async fn a_standalone_server_bounds_the_tier_by_its_ttl_on_mongodb() {
        let (server, clock) = (server::mongodb_standalone(), ManualClock::new());
        check_store(cachekit::store::open(&server.url).await.unwrap()).await.unwrap();
        let reader = CacheService::builder()
            .url(&server.url)
            .local_tier(true)
            .store_timeout(secs(20))
            .clock(clock.clone())
            .build()
            .await
            .unwrap();
        reader.wrap_value("key", None, || async { 1 }).await;
        service_on(&server.url).await.delete("key").await.unwrap();
        assert_eq!(reader.get("key").await.unwrap(), Some(1));
        clock.advance(secs(30));
        assert_eq!(
            (reader.get::<u8>("key").await.unwrap(), reader.stats().store_errors),
            (None, 0)
        );
    }

    async fn a_batch_is_one_command_on_mongodb() {
        assert_batches(&server::mongodb(), "?directConnection=true").await;
    }

    async fn concerns_that_would_serve_evicted_values_are_overridden_on_mongodb() {
        let server = server::mongodb();
        for concerns in ["w=1&readConcernLevel=majority", "w=0"] {
            let url = format!("{}?{concerns}", server.url);
            let cache = service_on(&url).await;
            for round in 0..30 {
                cache.set("key", round, None).await.unwrap();
                assert_eq!(cache.get("key").await.unwrap(), Some(round));
                cache.delete("key").await.unwrap();
                assert!(!cache.has("key").await.unwrap());
            }
            assert!(warns(&url, "not journaled").await);
        }
        assert!(!warns(&server.url, "").await);
    }

    #[cfg(feature = "servers")]
    async fn a_default_of_one_acknowledgment_is_warned_of_on_mongodb() {
        use mongodb::bson::doc;

        let admin = async |server: &server::Server| {
            let url = format!("{}?directConnection=true", server.url);
            mongodb::Client::with_uri_str(url).await.unwrap().database("admin")
        };
        let [primary, arbiter] = [(); 2].map(|()| server::mongod(&["--replSet", "cache"]));
        let host = |server: &server::Server| format!("127.0.0.1:{}", server.port);
        let members = [doc! { "_id": 0, "host": host(&primary) }, doc! { "_id": 1, "host": host(&arbiter), "arbiterOnly": true }];
        let (set, admin) = (doc! { "_id": "cache", "members": members.to_vec(), "settings": { "electionTimeoutMillis": 2000 } }, admin(&primary).await);
        admin.run_command(doc! { "replSetInitiate": set }).await.unwrap();
        crate::support::eventually("it is the primary", async || primary.log().contains("Transition to primary complete")).await;
        assert!(warns(&primary.url, "not journaled").await);
        assert!(!warns(&format!("{}?w=majority", primary.url), "not journaled").await);

        for (concern, is_warned_of) in [(doc! { "w": "majority" }, false), (doc! { "w": 1 }, true)] {
            admin.run_command(doc! { "setDefaultRWConcern": 1, "defaultWriteConcern": concern }).await.unwrap();
            assert_eq!(warns(&primary.url, "not journaled").await, is_warned_of);
        }
    }

    #[cfg(feature = "servers")]
    async fn a_direct_connection_does_not_read_a_secondary_on_mongodb() {
        use mongodb::bson::doc;

        let server = server::mongodb();
        let url = format!("{}?directConnection=true", server.url);
        let cache = service_on(&url).await;
        cache.set("key", 1, None).await.unwrap();
        let admin = mongodb::Client::with_uri_str(&url).await.unwrap().database("admin");
        admin.run_command(doc! { "replSetStepDown": 600, "force": true }).await.unwrap();
        crate::support::eventually("reads fail", async || cache.has("key").await.is_err()).await;
        assert_refused(&url, ErrorKind::Unavailable, "not the primary").await;
    }

    #[cfg(feature = "servers")]
    async fn a_login_works_with_a_role_that_cannot_create_indexes_on_mongodb() {
        use mongodb::bson::doc;

        let server = server::mongod(&["--auth"]);
        let login = |user: &str| format!("{}?authSource=admin", server.url.replace("://", &format!("://{user}@")));
        let admin = async |url: &str| mongodb::Client::with_uri_str(url).await.unwrap().database("admin");
        let add_user = |user: &str, role: &str| doc! { "createUser": user, "pwd": "secret", "roles": [role] };
        admin(&server.url).await.run_command(add_user("root", "root")).await.unwrap();
        let root = admin(&login("root:secret")).await;
        let rights = doc! { "resource": { "db": "cache", "collection": "" }, "actions": ["find", "insert", "update", "remove", "listIndexes"] };
        root.run_command(doc! { "createRole": "data", "privileges": [rights], "roles": [] }).await.unwrap();
        root.run_command(add_user("app", "data")).await.unwrap();

        assert_works(&login("app:secret")).await;
        assert!(warns(&login("app:secret"), "no TTL index").await);
        assert_works(&login("root:secret")).await;
        assert!(!warns(&login("app:secret"), "no TTL index").await);
        for wrong in [&login("app:hunter2"), &server.url] {
            assert_refused(wrong, ErrorKind::Auth, "").await;
        }
    }

    async fn tls_works_on_mongodb() {
        let (certificates, stranger) = (Certificates::generate(), Certificates::generate());
        let [authority, certificate, key] = certificates.paths();
        let both = format!("{key}.both");
        std::fs::write(&both, [certificate, key].map(|path| std::fs::read(path).unwrap()).concat()).unwrap();
        let server = server::mongod(&["--tlsMode", "requireTLS", "--tlsCertificateKeyFile", &both, "--tlsCAFile", &authority]);
        let url = |check: &str| format!("{}?tls=true&tlsCertificateKeyFile={both}&{check}", server.url);
        assert_works(&url(&format!("tlsCAFile={authority}"))).await;
        assert_refused(&url(&format!("tlsCAFile={}", stranger.paths()[0])), ErrorKind::Unavailable, "certificate").await;
        assert!(warns(&url("tlsInsecure=true"), "not checked").await);
    }

    async fn a_restart_is_outlived_on_mongodb() {
        assert_recovers(&mut server::mongodb_standalone()).await;
    }
}
