//! Listing keys. SCAN covers one server, so the cursor holds a position for each primary.

use std::collections::HashMap;

use redis::Cmd;
use redis::cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo, SingleNodeRoutingInfo};

use super::connection::{Link, parse};
use crate::store::Page;
use crate::{Error, ErrorKind};

/// Glob matching is slow on long patterns, so the rest of a prefix is compared here.
const MOST_MATCHED: usize = 256;

/// The next position, and the keys.
type Reply = (u64, Vec<Vec<u8>>);

pub(super) async fn page(link: &Link, prefix: &str, cursor: Option<&[u8]>) -> Result<Page, Error> {
    let foreign = |_| Error::new(ErrorKind::Store, "the cursor is not from this store");
    let mut unfinished: Vec<(String, u64)> =
        cursor.map_or(Ok(Vec::new()), serde_json::from_slice).map_err(foreign)?;
    let replies: HashMap<String, Reply> = match unfinished.pop() {
        None if link.is_cluster() => parse(
            link.send(
                &scan(prefix, 0),
                Some(RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None))),
            )
            .await?,
        )?,
        next => {
            let (node, position) = next.unwrap_or_default();
            let reply = parse(link.send(&scan(prefix, position), route_to(&node)).await?)?;
            [(node, reply)].into()
        }
    };
    let mut keys = Vec::new();
    for (node, (position, found)) in replies {
        keys.extend(
            found
                .into_iter()
                .filter_map(|key| String::from_utf8(key).ok())
                .filter(|key| key.starts_with(prefix)),
        );
        unfinished.extend((position != 0).then_some((node, position)));
    }
    let cursor = (!unfinished.is_empty())
        .then(|| serde_json::to_vec(&unfinished))
        .transpose()
        .map_err(foreign)?;
    Ok(Page::new(keys, cursor))
}

fn scan(prefix: &str, position: u64) -> Cmd {
    let escape =
        |character| "\\*?[]".contains(character).then_some('\\').into_iter().chain([character]);
    let pattern: String = prefix.chars().take(MOST_MATCHED).flat_map(escape).chain(['*']).collect();
    let mut command = redis::cmd("SCAN");
    command.arg(position).arg("MATCH").arg(pattern).arg("COUNT").arg(1000);
    command
}

fn route_to(node: &str) -> Option<RoutingInfo> {
    let (host, port) = node.rsplit_once(':')?;
    Some(RoutingInfo::SingleNode(SingleNodeRoutingInfo::ByAddress {
        host: host.to_owned(),
        port: port.parse().ok()?,
    }))
}
