//! The same caching without attributes.

use std::time::Duration;

use cachekit::{CacheService, Options, key};

async fn count_orders(email: &str) -> anyhow::Result<usize> {
    println!("  (counting the orders of {email})");
    Ok(email.len())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let cache = CacheService::default();
    let email = "ada@example.com";
    let options = Options::new().ttl(Duration::from_secs(60)).tags(["orders"]);
    let orders = || cache.wrap(key!("orders:{email}"), options.clone(), || count_orders(email));

    println!("miss: {}", orders().await?);
    println!("hit:  {}", orders().await?);
    println!("{:?}", cache.inspect(key!("orders:{email}")).await?);
    cache.invalidate_tags(["orders"]).await?;
    println!("miss: {}", orders().await?);
    Ok(())
}
