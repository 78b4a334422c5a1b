//! A program written against the second release. It uses what that release added to the first.
//!
//! If a change to cachekit breaks it, that change breaks users: mend cachekit, and leave this alone.
//! `tests/upgrade` builds it with the second release too, so it can use nothing newer.

mod attributes;
mod entries;
mod feed;
mod node;
mod pages;
mod records;
mod service;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["api"] => {
            attributes::run().await?;
            service::run().await?;
            pages::run().await
        }
        ["node", url] => node::serve(url, node::Tiers::StoreOnly).await,
        ["node", url, "tiered"] => node::serve(url, node::Tiers::Both).await,
        ["write-records"] => records::write().await,
        ["read-records", file] => records::read(file).await,
        ["sql"] => feed::print_sql(),
        _ => anyhow::bail!(
            "usage: second-release api | node URL [tiered] | write-records | read-records FILE | sql"
        ),
    }
}
