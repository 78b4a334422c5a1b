//! Settings and look-alike servers that are risky for a cache.

use std::collections::HashMap;

use redis::ConnectionAddr;

use super::link::Link;
use super::reply::parse;
use super::server::Server;
use crate::Error;
use crate::store::net::ask_all;
use crate::store::net::tls::Tls;

const UNCHECKED: &str =
    "#insecure skips the check of the server's certificate; give it as ca_file instead";
const SNAPSHOTS: &str = "the server saves snapshots and has no append-only file, so a crash can bring \
                         back an evicted entry; set save \"\" or appendonly yes";

const FULL_COVERAGE: &str = "cluster-require-full-coverage is yes, so while one primary is down the others \
                             refuse their keys too; set it to no";

/// The start of a line of INFO, and what it means. Of the settings for memory, the first counts.
const MEMORY: [(&str, &str); 3] = [
    (
        "maxmemory:0",
        "maxmemory is not set, so entries without a TTL grow until the host runs out of memory",
    ),
    (
        "maxmemory_policy:noeviction",
        "maxmemory-policy is noeviction, so a full server caches nothing new; allkeys-lru suits a \
         cache",
    ),
    (
        "maxmemory_policy:volatile-",
        "maxmemory-policy is volatile-*, so entries without a TTL are never displaced and can fill \
         the server for good; use allkeys-lru, or give every entry a TTL",
    ),
];
const PRODUCTS: [(&str, &str); 2] = [
    ("upstash_version:", "Upstash answers reads from replicas, so an evicted value can be served"),
    (
        "garnet_version:",
        "Garnet's scripts are atomic only with --lua-transaction-mode; without it, an evicted \
         value can come back",
    ),
];

pub(super) async fn of(link: &Link) -> Result<Vec<String>, Error> {
    let servers = link.primaries().await?;
    let found = match link.is_proxy() {
        true => Ok(Vec::new()),
        false => ask_all(Vec::from_iter(servers.iter().map(|server| of_server(server)))).await,
    };
    // A skipped check shows only once a connection has been made.
    let is_own_insecure = matches!(servers[..], [ref server] if matches!(server.address, ConnectionAddr::TcpTls { insecure: true, .. }));
    let mut warnings = if is_own_insecure
        || link.address.access.tls.as_ref().is_some_and(Tls::has_skipped_a_check)
    {
        [&found.unwrap_or_default().concat()[..], &[UNCHECKED]].concat()
    } else {
        found?.concat()
    };
    warnings.sort_unstable();
    warnings.dedup();
    Ok(warnings.into_iter().map(str::to_owned).collect())
}

async fn of_server(server: &Server) -> Result<Vec<&'static str>, Error> {
    let info: String = parse(server.send(&redis::cmd("INFO")).await?)?;
    let applies = |(start, _): &(&str, &str)| info.lines().any(|line| line.starts_with(start));
    let found =
        MEMORY.into_iter().find(applies).into_iter().chain(PRODUCTS.into_iter().find(applies));
    let mut warnings: Vec<_> = found.map(|(_, warning)| warning).collect();

    // Hosted servers refuse CONFIG.
    let setting = async |name: &str| {
        let reply = server.send(redis::cmd("CONFIG").arg("GET").arg(name)).await?;
        Ok::<_, Error>(
            parse::<HashMap<String, String>>(reply).ok().and_then(|mut it| it.remove(name)),
        )
    };
    if info.contains("cluster_enabled:1")
        && setting("cluster-require-full-coverage").await?.is_some_and(|it| it == "yes")
    {
        warnings.push(FULL_COVERAGE);
    }
    let has_snapshots = setting("save").await?.is_some_and(|points| !points.is_empty());
    if has_snapshots && info.contains("aof_enabled:0") {
        warnings.push(SNAPSHOTS);
    }
    Ok(warnings)
}
