//! One line moves every annotated function to the store at a URL. On a server, the second run hits.
//!
//! `cargo run --example swap_store --features redis -- redis://127.0.0.1:6379`

use cachekit::{CacheService, cacheable};

#[cacheable("greeting:{name}", ttl = 60)]
async fn greeting(name: &str) -> String {
    println!("  (composing a greeting)");
    format!("Hello, {name}!")
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "moka://".to_owned());
    CacheService::connect(url).await?.install();

    println!("{}", greeting("Ada").await);
    println!("{}", greeting("Ada").await);
    Ok(())
}
