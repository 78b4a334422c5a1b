//! The entries as a text file of keys and hex records, on a clock that stands still.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use cachekit::store::{MokaStore, Write};
use cachekit::testing::ManualClock;
use cachekit::{CacheService, Store};

use crate::{entries, node};

async fn service(store: &MokaStore) -> Result<CacheService> {
    let clock =
        ManualClock::starting_at(SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000));
    Ok(node::builder().store(store.clone()).clock(clock).build().await?)
}

pub(crate) async fn write() -> Result<()> {
    let store = MokaStore::new();
    let cache = service(&store).await?;
    // The second eviction leaves a mark in the journal.
    for _ in 0..2 {
        entries::evict(&cache, "dependency").await?;
        entries::read(&cache, "old").await?;
    }
    let mut keys = store.list("", None).await?.keys;
    keys.sort();
    for (key, record) in keys.iter().zip(store.read(&keys).await?) {
        let hex = record.iter().flatten().map(|byte| format!("{byte:02x}"));
        println!("{key} {}", String::from_iter(hex));
    }
    Ok(())
}

/// Prints what the entries hold at first, and after each kind of eviction.
pub(crate) async fn read(file: &str) -> Result<()> {
    let store = MokaStore::new();
    for line in std::fs::read_to_string(file)?.lines() {
        let (key, hex) = line.split_once(' ').context("a line has no record")?;
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16));
        store.write(&[Write::put(key, bytes.collect::<Result<Vec<_>, _>>()?, None)]).await?;
    }
    let cache = service(&store).await?;
    println!("{}", entries::read(&cache, "new").await?);
    for how in ["dependency", "key", "tag", "prefix"] {
        entries::evict(&cache, how).await?;
        println!("{}", entries::read(&cache, how).await?);
    }
    Ok(())
}
