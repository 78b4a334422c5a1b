use cachekit::{CacheService, ErrorKind};

use super::assert_refused;

#[tokio::test]
async fn a_bad_url_names_its_cause_and_hides_its_password() {
    let cases = [
        ("", "is not a URL"),
        ("localhost:6379", "is not a URL"),
        ("host=db password=hunter2", "is not a URL"),
        ("reddis://:hunter2@127.0.0.1", "reddis:// names no store"),
        ("moka://big", "takes nothing"),
    ];
    for (url, cause) in cases {
        assert_refused(url, ErrorKind::Config, cause).await;
    }
    assert!(
        !format!("{:?}", CacheService::builder().url("redis://user:hunter2@host?password=hunter2"))
            .contains("hunter2")
    );
}

#[cfg(not(feature = "servers"))]
#[tokio::test]
async fn a_scheme_whose_feature_is_off_names_the_feature() {
    assert_refused(
        "etcd://:hunter2@127.0.0.1",
        ErrorKind::Config,
        "needs cachekit's `etcd` feature",
    )
    .await;
}

#[cfg(feature = "servers")]
#[tokio::test]
async fn each_store_explains_its_own_url() {
    let cases = [
        ("redis://:hunter2@127.0.0.1:port", "a port is a number"),
        ("redis://user:hunter2", "a port is a number"),
        ("redis://:hunter2/x@127.0.0.1", "%2F"),
        ("redis://:hunter2?x@127.0.0.1", "%3F"),
        ("redis://127.0.0.1/first", "the database is a number"),
        ("redis://127.0.0.1:1,127.0.0.1:2", "redis+cluster"),
        ("redis://127.0.0.1?password=hunter2", "\"password\" is unknown"),
        ("redis+sentinel://127.0.0.1", "name the primary"),
        ("rediss://127.0.0.1?ca_file=/no/such/file", "cannot read `ca_file`"),
        ("postgres://u:hunter2@127.0.0.1/db?sslmode=sure", "verify-full"),
        ("postgres://u:hunter2@127.0.0.1/db?tabel=x", "tabel"),
        ("postgres://127.0.0.1/db?table=a.", "1 to 63 bytes"),
        ("postgres://127.0.0.1/db?unlogged=maybe", "true or false"),
        ("memcached://u:hunter2@127.0.0.1", "only hosts"),
        ("etcd://127.0.0.1/path", "no path"),
        ("mongodb://u:hunter2@127.0.0.1", "name the database"),
        ("mongodb://127.0.0.1/db?collection=a$b", "`collection` takes"),
        ("mongodb://app:hunter2/cache", "a port is a number"),
        ("mongodb://app:hunter2?x=y@127.0.0.1/cache", "a port is a number"),
        ("postgres://app:hunter2/cache", "port"),
        ("redis://u:p@ss?hunter2@127.0.0.1", "%3F"),
        ("file://relative/path", "three slashes"),
    ];
    for (url, cause) in cases {
        assert_refused(url, ErrorKind::Config, cause).await;
    }
}

#[cfg(feature = "servers")]
#[tokio::test]
async fn a_server_that_is_not_there_is_unavailable() {
    let port = cachekit_tests::server::free_port();
    let urls = [
        "redis://:hunter2@HOST",
        "redis+cluster://HOST",
        "redis+sentinel://HOST/x",
        "postgres://u:hunter2@HOST/db",
        "memcached://HOST",
        "etcd://u:hunter2@HOST",
        "mongodb://u:hunter2@HOST/db",
    ];
    for url in urls.map(|url| url.replace("HOST", &format!("127.0.0.1:{port}"))) {
        assert_refused(&url, ErrorKind::Unavailable, "refused").await;
    }
}
