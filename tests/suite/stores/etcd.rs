use std::process::Command;

use cachekit::ErrorKind;
use cachekit_tests::Certificates;
use cachekit_tests::server::{self, Server, free_port, output_of};

use super::{assert_recovers, assert_refused, assert_tier_follows, assert_works, tiered};
use crate::support::{secs, service_on};

fn etcdctl(server: &Server, arguments: &str) -> String {
    output_of(
        Command::new("etcdctl")
            .arg(format!("--endpoints=127.0.0.1:{}", server.port))
            .args(arguments.split(' ')),
    )
}

server_tests! {
    async fn entries_share_leases_on_etcd() {
        let server = server::etcd();
        let cache = service_on(&server.url).await;
        for id in 0..100 {
            cache.set(id.to_string(), id, secs(3600 + id)).await.unwrap();
        }
        let leases = etcdctl(&server, "lease list").lines().count() - 1;
        assert!((1..=3).contains(&leases), "{leases} leases");
    }

    async fn a_member_that_is_down_is_passed_over_on_etcd() {
        let server = server::etcd();
        assert_works(&format!("etcd://127.0.0.1:{},127.0.0.1:{}", free_port(), server.port)).await;
    }

    async fn authentication_works_on_etcd() {
        let server = server::etcd();
        for arguments in ["user add root:secret", "user grant-role root root", "auth enable"] {
            etcdctl(&server, arguments);
        }
        let url = server.url.replace("://", "://root:secret@");
        assert_tier_follows(&tiered(&url).await, &service_on(&url).await).await;
        assert_refused(&url.replace("secret", "hunter2"), ErrorKind::Auth, "").await;
        assert_refused(&server.url, ErrorKind::Auth, "").await;
    }

    async fn tls_works_on_etcd() {
        let (certificates, stranger) = (Certificates::generate(), Certificates::generate());
        let server = server::etcd_with(Some(&certificates));
        assert_works(&server.url).await;
        assert_refused(
            &format!("etcd://127.0.0.1:{}?{}", server.port, stranger.options()),
            ErrorKind::Unavailable,
            "certificate",
        )
        .await;
    }

    async fn a_restart_is_outlived_on_etcd() {
        assert_recovers(&mut server::etcd()).await;
    }
}
