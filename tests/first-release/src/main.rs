//! A program written against the first release.
//!
//! If a change to cachekit breaks it, that change breaks users: mend cachekit, and leave this alone.
//! `tests/upgrade` builds it with the first release too, so it can use nothing newer.

mod attributes;
mod extensions;
mod node;
mod pages;
mod service;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["api"] => {
            attributes::run().await?;
            service::run().await?;
            extensions::run().await?;
            pages::run().await
        }
        ["read", url, label] => node::read(url, label).await,
        ["evict", url, how] => node::evict(url, how).await,
        _ => anyhow::bail!("usage: first-release api | read URL LABEL | evict URL key|tag|prefix"),
    }
}
