use serde_json::json;

use crate::output::{Format, escaped, print};

const STARTUP: &str = "cachekit::CacheService::from_env().await?.install();";

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum StoreKind {
    Redis,
    Valkey,
    Postgres,
    Memcached,
    Etcd,
    Mongodb,
    Disk,
}

struct Recipe {
    feature: &'static str,
    url: &'static str,
    /// The image, its port, and any further line of its service.
    container: Option<(&'static str, u16, &'static str)>,
}

impl StoreKind {
    fn recipe(self) -> Recipe {
        const AS_A_CACHE: &str = r#"command: ["--maxmemory", "256mb", "--maxmemory-policy", "allkeys-lru", "--save", ""]"#;
        const ETCD: &str = r#"command: ["etcd", "--listen-client-urls=http://0.0.0.0:2379", "--advertise-client-urls=http://127.0.0.1:2379", "--auto-compaction-retention=5m"]"#;
        const POSTGRES: &str =
            "environment: { POSTGRES_USER: cache, POSTGRES_HOST_AUTH_METHOD: trust }";
        let (feature, url, container) = match self {
            Self::Redis => ("redis", "redis://127.0.0.1:6379", Some(("redis:7", 6379, AS_A_CACHE))),
            Self::Valkey => {
                ("redis", "redis://127.0.0.1:6379", Some(("valkey/valkey:8", 6379, AS_A_CACHE)))
            }
            Self::Postgres => (
                "postgres",
                "postgres://cache@127.0.0.1:5432/cache",
                Some(("postgres:17", 5432, POSTGRES)),
            ),
            Self::Memcached => (
                "memcached",
                "memcached://127.0.0.1:11211",
                Some(("memcached:1.6", 11211, r#"command: ["-m", "256"]"#)),
            ),
            Self::Etcd => {
                ("etcd", "etcd://127.0.0.1:2379", Some(("quay.io/coreos/etcd:v3.5.17", 2379, ETCD)))
            }
            Self::Mongodb => {
                ("mongodb", "mongodb://127.0.0.1:27017/cache", Some(("mongo:7", 27017, "")))
            }
            Self::Disk => ("disk", "file:///var/tmp/cachekit/cache.redb", None),
        };
        Recipe { feature, url, container }
    }
}

/// As text it is a whole compose file, with the rest in comments.
pub(super) fn run(
    store: StoreKind,
    namespace: Option<&str>,
    format: Format,
) -> std::io::Result<()> {
    let Recipe { feature, url, container } = store.recipe();
    let namespace = namespace.unwrap_or("cachekit");
    let compose = container.map(|(image, port, rest)| {
        format!("services:\n  cache:\n    image: {image}\n    ports: [\"127.0.0.1:{port}:{port}\"]\n    {rest}").trim_end().to_owned()
    });
    let json = || json!({ "compose": compose, "environment": { "CACHE_URL": url, "CACHE_NAMESPACE": namespace }, "feature": feature, "startup": STARTUP });
    let text = || {
        format!(
            "{}\n\n# Environment:\n#   CACHE_URL={url}\n#   CACHE_NAMESPACE={}\n# With cachekit's `{feature}` feature, at startup:\n#   {STARTUP}",
            compose.as_deref().unwrap_or("# This store needs no server."),
            escaped(namespace)
        )
    };
    print(&format.render(json, text))
}
