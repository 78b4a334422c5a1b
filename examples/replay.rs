//! Drives an access trace, one decimal key to a line, through an annotated service.
//!
//! `cargo run --release --example replay --features redis -- TRACE [URL]`

use std::collections::HashSet;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, bail, ensure};
use cachekit::{CacheService, cacheable};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
struct Product {
    id: i64,
    name: String,
}

struct Catalog;

impl Catalog {
    #[cacheable("product:{id}", ttl = "1h")]
    async fn product(&self, id: i64) -> Product {
        Product { id, name: format!("product {id}") }
    }
}

fn read_trace(path: &str) -> anyhow::Result<Vec<i64>> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read the trace {path:?}"))?;
    ensure!(!bytes.starts_with(b"\xff\xfe"), "the trace {path:?} is UTF-16; save it as UTF-8");
    let text = String::from_utf8_lossy(&bytes).replace("\r\n", "\n");
    let lines = text.trim_start_matches('\u{feff}').split(['\n', '\r']).map(str::trim).zip(1..);
    let key = |(line, number): (&str, usize)| {
        let start = || line.chars().take(40).collect::<String>();
        line.parse().ok().with_context(|| {
            format!("{path:?}, line {number}: expected one decimal key, found {:?}", start())
        })
    };
    let keys =
        lines.filter(|(line, _)| !line.is_empty()).map(key).collect::<anyhow::Result<Vec<_>>>()?;
    ensure!(!keys.is_empty(), "the trace {path:?} has no keys");
    Ok(keys)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let outcome = replay().await.inspect_err(|error| eprintln!("error: {error:#}"));
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

async fn replay() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let (trace, url) = match &arguments[..] {
        [trace] => (read_trace(trace)?, "memory://"),
        [trace, url] => (read_trace(trace)?, url.as_str()),
        _ => bail!("usage: replay TRACE [URL]"),
    };
    let cache = CacheService::builder().url(url).namespace("cachekit-replay").build().await?;
    cache.clear().await?;
    cache.install();

    let started = Instant::now();
    for &id in &trace {
        ensure!(Catalog.product(id).await.id == id, "key {id} gave another product");
    }
    let (took, stats) = (started.elapsed(), cache.stats());

    println!("accesses       {}", trace.len());
    println!("distinct keys  {}", trace.iter().collect::<HashSet<_>>().len());
    println!("hits           {} ({:.2}%)", stats.hits, stats.hit_rate() * 100.0);
    println!("loads          {}", stats.loads);
    println!("store errors   {}", stats.store_errors);
    println!("time           {took:.2?} ({:.2?} an access)", took.div_f64(trace.len() as f64));
    Ok(cache.clear().await?)
}
