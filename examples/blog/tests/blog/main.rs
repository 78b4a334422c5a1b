//! The blog's cached answers, compared with its queries. `BLOG_SCALE=10` runs ten times as long.

mod process;
mod seeded;
mod troubled;
mod workload;

use cachekit::CacheService;
use cachekit_tests::server::{self, Server};
use sqlx::PgPool;

fn scale() -> usize {
    std::env::var("BLOG_SCALE").map_or(1, |scale| scale.parse().unwrap())
}

async fn database() -> (Server, PgPool) {
    let server = server::postgres();
    let db = PgPool::connect(&server.url).await.unwrap();
    blog::migrate(&db, &blog::changes(&server.url)).await.unwrap();
    (server, db)
}

async fn node_on(url: &str) -> CacheService {
    let builder = CacheService::builder().store_timeout(std::time::Duration::from_secs(2));
    builder.url(url).build().await.unwrap()
}

#[test]
fn no_two_readers_share_a_template() {
    // The harness that starts the servers is linked in too, and has attributes of its own.
    let mut findings = cachekit::testing::check_keys();
    findings.retain(|finding| finding.to_string().contains("examples/blog"));
    assert_eq!(findings, []);
}

#[test]
fn the_readers_use_every_name_that_the_feed_evicts() {
    // A helper names the summaries, and no attribute sees that.
    let changes = blog::changes("postgres://unused");
    assert_eq!(cachekit::testing::check_feed(&changes, &["summary:{id}"]), []);
}
