use std::io::{BufRead, BufReader, Write};

use cachekit::{CacheService, ErrorKind};
use cachekit_tests::server;

use super::{
    assert_batches, assert_overload_causes_no_churn, assert_recovers, assert_refused,
    assert_tier_follows,
};
use crate::support::{eventually, secs, service_on};

/// No package has so old a server, so this stands in for one. Its conditional delete never succeeds.
fn imitation(version: &'static str) -> String {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("memcached://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let client = listener.accept().unwrap().0;
        for line in BufReader::new(&client).lines().map_while(Result::ok) {
            let reply = match line.split(' ').next() {
                Some("version") => &format!("VERSION {version}"),
                Some("mg") => "VA 1 c7\r\nx",
                Some("md") => "EX",
                Some("mn") => "MN",
                _ => "ERROR",
            };
            (&client).write_all(format!("{reply}\r\n").as_bytes()).unwrap();
        }
    });
    url
}

server_tests! {
    async fn adding_a_server_moves_only_its_share_of_the_keys_on_memcached() {
        let servers = [(); 3].map(|()| server::memcached());
        let open = async |order: &[usize]| {
            let hosts: Vec<_> =
                order.iter().map(|&index| format!("127.0.0.1:{}", servers[index].port)).collect();
            cachekit::store::open(&format!("memcached://{}", hosts.join(","))).await.unwrap()
        };
        let keys: Vec<_> = (0..900).map(|id| id.to_string()).collect();
        open(&[0, 1])
            .await
            .write(
                &keys
                    .iter()
                    .map(|key| cachekit::store::Write::put(key, vec![1], None))
                    .collect::<Vec<_>>(),
            )
            .await
            .unwrap();
        for (order, expected) in
            [(&[1, 0][..], 900..=900), (&[0], 350..=550), (&[0, 1, 2], 500..=700)]
        {
            let found = open(order).await.read(&keys).await.unwrap().iter().flatten().count();
            assert!(expected.contains(&found), "{found} on {order:?}");
        }
    }

    async fn a_prefix_evicts_its_whole_namespace_and_listing_is_refused_on_memcached() {
        let server = server::memcached();
        let cache = service_on(&server.url).await;
        cache.set_many([("user:1", 1), ("order:1", 1)], secs(40 * 86_400)).await.unwrap();
        assert!(cache.has("order:1").await.unwrap());
        cache.delete_prefix("user:").await.unwrap();
        assert_eq!(cache.get_many::<u8>(["user:1", "order:1"]).await.unwrap(), [None, None]);
        assert_eq!(cache.keys("*").await.unwrap_err().kind(), ErrorKind::Unsupported);
    }

    async fn a_backplane_on_redis_serves_a_store_on_memcached() {
        let (store, backplane) = (server::memcached(), server::redis());
        let builder = CacheService::builder()
            .url(&store.url)
            .backplane_url(&backplane.url)
            .local_ttl(secs(3600))
            .store_timeout(secs(20));
        assert_tier_follows(
            &builder.clone().local_tier(true).build().await.unwrap(),
            &builder.build().await.unwrap(),
        )
        .await;
    }

    async fn a_batch_is_pipelined_on_memcached() {
        assert_batches(&server::memcached(), "").await;
    }

    async fn overload_causes_no_churn_on_memcached() {
        assert_overload_causes_no_churn(&server::memcached()).await;
    }

    async fn evictions_take_effect_whichever_server_is_down_on_memcached() {
        for dead in [0, 1] {
            let mut servers = [server::memcached(), server::memcached()];
            let cache = service_on(&format!("{},127.0.0.1:{}", servers[0].url, servers[1].port)).await;
            let healthy = cachekit::store::open(&servers[1 - dead].url).await.unwrap();
            let keys = || (0..40).map(|id| id.to_string());
            let stored: Vec<_> = keys().map(|key| format!("cachekit:{key}")).collect();
            let left = async || healthy.read(&stored).await.unwrap().iter().flatten().count();
            cache.set_many(keys().map(|key| (key, 1)), None).await.unwrap();
            assert!(left().await > 0);
            servers[dead].kill();
            cache.delete_many(keys()).await.unwrap_err();
            assert_eq!(left().await, 0);
        }
    }

    async fn a_server_without_cas_or_too_old_is_refused_on_memcached() {
        assert_refused(&server::memcached_with(&["-C"]).url, ErrorKind::Config, "without -C").await;

        for version in ["1.5.22", "1.6.10", "1.6.12"] {
            assert_refused(&imitation(version), ErrorKind::Config, "1.6.13 or later").await;
        }
    }

    async fn a_server_that_wants_a_login_is_named_as_such_on_memcached() {
        let logins = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&logins, "app:secret\n").unwrap();
        std::fs::set_permissions(&logins, std::os::unix::fs::PermissionsExt::from_mode(0o644)).unwrap();
        let server = server::memcached_with(&["-Y", logins.path().to_str().unwrap()]);
        assert_refused(&server.url, ErrorKind::Auth, "demands authentication").await;
        assert_refused(&server::memcached_with(&["-B", "binary"]).url, ErrorKind::Unavailable, "-S or -B binary").await;
    }

    async fn a_conditional_delete_that_never_succeeds_ends_on_memcached() {
        use cachekit::store::{Condition, Stamp};
        let store = cachekit::store::open(&imitation("1.6.18")).await.unwrap();
        let delete = cachekit::store::Write::delete("key").only_if(Condition::Stamp(Stamp::of(b"x")));
        assert_eq!(store.write(&[delete]).await.unwrap_err().kind(), ErrorKind::Store);
    }

    async fn nobody_waits_for_a_frozen_server_after_the_first_moments_on_memcached() {
        let mut servers = [(); 3].map(|()| server::memcached());
        let hosts = servers.each_ref().map(|server| format!("127.0.0.1:{}", server.port));
        let cache = CacheService::connect(format!("memcached://{}", hosts.join(","))).await.unwrap();
        eventually("it is stored", async || cache.set("key", 1, None).await.is_ok()).await;
        for server in &mut servers {
            let own = cachekit::store::open(&server.url).await.unwrap();
            if own.read(&["cachekit#everything".to_owned()]).await.unwrap() == [None] {
                continue;
            }
            server.freeze();
            let is_refused = async || cache.has("key").await.is_err_and(|it| it.to_string().contains("stopped answering"));
            eventually("calls fail without a deadline", is_refused).await;
            for _ in 0..100 {
                assert!(is_refused().await);
            }
            server.thaw();
            super::trouble::assert_back_soon(&cache).await;
        }
        assert!(cache.stats().store_errors > 100);
    }

    async fn a_restart_is_outlived_on_memcached() {
        assert_recovers(&mut server::memcached()).await;
    }
}
