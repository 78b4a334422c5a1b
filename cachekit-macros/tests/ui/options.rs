#![allow(unused)]

#[cachekit::cacheable("a", tll = 60)]
async fn f0(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", condition = id > 0)]
async fn f1(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", colour)]
async fn f2(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", ttl = 0)]
async fn f3(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", ttl = "0s")]
async fn f4(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", ttl = -1)]
async fn f5(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", ttl = "soon")]
async fn f6(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", ttl = 60s)]
async fn f7(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", ttl = "5M")]
async fn f8(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", ttl = 1.5)]
async fn f9(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", ttl)]
async fn f10(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", ttl(60))]
async fn f11(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", ttl = 1, ttl = 2)]
async fn f12(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", "b")]
async fn f13(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", tags = [id])]
async fn f14(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", jitter = 10)]
async fn f15(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", background)]
async fn f16(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", ttl = 60, refresh_after = "1min")]
async fn f17(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", local, request)]
async fn f18(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", none_ttl = 5, cache_none = false)]
async fn f19(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", cron = "* * *")]
async fn f20(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", cron = "61 * * * *")]
async fn f21(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("a", cron = "0 0 * * * Mars/Olympus")]
async fn f22(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("{id}", cron = "* * * * *")]
async fn f23(id: u64, name: &str) -> u64 { id }

#[cachekit::cache_put(ttl = 60)]
async fn f24(id: u64, name: &str) -> u64 { id }

#[cachekit::cache_put("a", refresh_after = 5)]
async fn f25(id: u64, name: &str) -> u64 { id }

#[cachekit::cache_evict]
async fn f26(id: u64, name: &str) -> u64 { id }

#[cachekit::cache_evict(tag = "a")]
async fn f27(id: u64, name: &str) -> u64 { id }

fn main() {}
