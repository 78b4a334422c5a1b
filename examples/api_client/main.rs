//! A client of a rate-limited API, with a token that expires and can be rejected. It starts that API
//! on loopback, and prints how much of each crowd of callers reaches it.

mod client;
mod server;

use std::time::Duration;

use tokio::task::JoinSet;

use self::client::Client;
use self::server::{RETRY_SECONDS, Shared, TOKEN_SECONDS};

/// One caller for each of `items`, all at once.
async fn crowd(
    title: &str,
    client: &Client,
    server: &Shared,
    items: impl IntoIterator<Item = u32>,
) {
    let counts = || server.lock().map(|it| (it.requests, it.tokens_issued)).unwrap();
    let before = counts();
    let ask = |(item, client): (u32, Client)| async move { client.price(item).await };
    let callers = items.into_iter().map(|item| (item, client.clone())).map(ask);
    let answers = JoinSet::from_iter(callers).join_all().await;

    let (errors, after) = (answers.iter().filter(|answer| answer.is_err()).count(), counts());
    let (requests, tokens) = (after.0 - before.0, after.1 - before.1);
    println!(
        "{title}: callers {}, errors {errors}, requests {requests}, new tokens {tokens}",
        answers.len()
    );
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let (address, server) = server::start().await?;
    let client = Client::new(address);
    crowd("one price", &client, &server, [1; 200]).await;

    server.lock().unwrap().token = None;
    crowd("the token is revoked", &client, &server, 10..30).await;

    server.lock().unwrap().is_over_limit = true;
    crowd("the limit is reached", &client, &server, [2; 200]).await;
    server.lock().unwrap().is_over_limit = false;
    crowd("before Retry-After", &client, &server, [2; 200]).await;

    tokio::time::sleep(Duration::from_secs(RETRY_SECONDS.max(TOKEN_SECONDS))).await;
    crowd("after it, with an expired token", &client, &server, [2; 200]).await;
    Ok(())
}
