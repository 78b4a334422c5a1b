#![deny(deprecated)]
#![allow(unused)]

use cachekit::{cache_evict, cacheable};

#[derive(Clone, Copy)]
struct UserId(u64);

impl std::fmt::Display for UserId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result { self.0.fmt(f) }
}

#[derive(serde::Serialize)]
struct Filter { page: u8 }

struct Pool(u8);

#[cachekit::cacheable("article:{slug}")]
async fn viewer(db: &Pool, viewer: Option<UserId>, slug: &str) -> bool { db.0 > 0 && viewer.is_some() }

#[cachekit::cacheable_many("search:{ids}")]
async fn filter(ids: &[u8], filter: &Filter) -> std::collections::HashMap<u8, u8> { [(0, filter.page)].into() }

#[cachekit::cacheable(key = format!("list:{org}"))]
fn pattern((org, page): (u8, u8)) -> u8 { page }

#[cachekit::cacheable("user:id")]
async fn bare(id: UserId) -> u8 { 0 }

#[cachekit::cache_evict("org:{org}/user/id")]
async fn bare_beside_another(org: u8, id: UserId) {}

#[cachekit::cache_evict("a:{id}, b:{id}")]
async fn comma(id: u8) {}

#[cachekit::cacheable("list", tags = ["a, b"])]
async fn comma_in_tags() -> u8 { 0 }

#[cachekit::cache_put("list", depends_on = ["user:{result} "])]
async fn space() -> u8 { 0 }

#[cachekit::cache_evict("user:${id}")]
async fn sigil(id: u8) {}

#[cachekit::cache_evict(pattern = "user:.*")]
async fn regular_expression() {}

#[cachekit::cacheable("report", ttl = 60000)]
async fn milliseconds() -> u8 { 0 }

#[cachekit::cacheable("report", cron = "*/90 * * * *")]
async fn step() -> u8 { 0 }

#[cachekit::cacheable("article:{slug}", skip(db))]
async fn not_skipped(db: &Pool, viewer: UserId, slug: &str) -> u8 { 0 }

#[cachekit::cacheable("article:{slug}", skip(slug))]
async fn in_both(slug: &str) -> u8 { 0 }

#[cachekit::cacheable(skip(clent))]
async fn misspelt(client: &Pool) -> u8 { 0 }

#[cachekit::cacheable(skip("client"))]
async fn quoted(client: &Pool) -> u8 { 0 }

#[derive(PartialEq)]
struct Viewer { id: u8 }

#[cachekit::cacheable("home")]
async fn comparable(viewer: &Viewer) -> u8 { viewer.id }

#[cachekit::cacheable("home")]
async fn displayed(address: std::net::SocketAddr) -> u16 { address.port() }

#[cachekit::cacheable("home")]
async fn extractor(query: axum::extract::Query<Filter>) -> u8 { query.page }

#[cachekit::cacheable("home")]
async fn text(language: impl AsRef<str>) -> usize { language.as_ref().len() }

#[cachekit::cache_evict(key = format!("user:{id}:*"))]
async fn in_an_expression(id: u8) {}

// None of these is a slip.

#[cacheable(key = format!("<\u{e33}>:{id}"))]
async fn no_identifier(id: u8) -> u8 { id }

#[cacheable("stats:db")]
async fn shared_word(db: &Pool, #[cfg(any())] extra: u8) -> u8 { #[cfg(any())] drop(extra); db.0 }

#[cacheable(key = cachekit::key!("list:{filter.page}:<id>"), skip(db))]
async fn by_macro(db: &Pool, filter: &Filter, id: u8) -> u8 { filter.page + id }

#[cacheable("article:{slug}")]
async fn handles(db: &Pool, on: impl Fn(), _unused: u8, slug: &str) -> u8 { on(); db.0 }

#[cacheable("user:id", skip(id))]
async fn skipped(id: u64) -> u64 { id }

#[cacheable("user:{filter.page}", ttl = "60000s")]
async fn by_field(filter: &Filter) -> u8 { filter.page }

#[cache_evict("Smith, John", "rating:*", "#id", as_written)]
async fn meant(id: u8) {}

fn main() {}
