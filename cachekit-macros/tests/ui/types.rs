#![allow(unused)]

use std::collections::HashMap;

#[derive(serde::Serialize, serde::Deserialize)]
struct NotClone;

#[derive(Clone)]
struct NotSerde;

impl NotClone {
    #[cachekit::cacheable("a", refresh_after = 1, background)]
    async fn method(&self) -> u8 { 0 }
}

#[cachekit::cacheable("a")]
async fn f0() -> NotClone { NotClone }

#[cachekit::cacheable("a")]
async fn f1() -> Result<NotSerde, ()> { Ok(NotSerde) }

#[cachekit::cache_put("a")]
async fn f2() -> NotSerde { NotSerde }

#[cachekit::cacheable("a", local)]
async fn f3() -> NotClone { NotClone }

#[cachekit::cacheable_many("{ids}")]
async fn f4(ids: &[u8]) -> HashMap<u8, NotSerde> { HashMap::new() }

#[cachekit::cacheable_many("{ids}")]
async fn f5(ids: &[u8]) -> Vec<u8> { Vec::new() }

#[cachekit::cacheable("{filter}")]
async fn f6(filter: NotSerde) -> u8 { 0 }

#[cachekit::cacheable("{filter:hash}")]
async fn f7(filter: NotSerde) -> u8 { 0 }

#[cachekit::cacheable("{filter.id}")]
async fn f8(filter: NotSerde) -> u8 { 0 }

#[cachekit::cacheable("{a}-{b}")]
async fn f9(a: &str, b: &str) -> u8 { 0 }

#[cachekit::cacheable("a", ttl = name)]
async fn f10(name: &str) -> u8 { 0 }

#[cachekit::cacheable("a", soft_timeout = 1)]
async fn f11(handle: &NotClone) -> u8 { 0 }

#[cachekit::cacheable("a", soft_timeout = 1)]
async fn f12(handle: std::rc::Rc<u8>) -> u8 { 0 }

#[cachekit::cacheable("a", cron = "* * * * *")]
async fn f13(handle: NotClone) -> u8 { 0 }

type Later = std::pin::Pin<Box<dyn Future<Output = ()>>>;

#[cachekit::cache_evict("a")]
fn writes_later() -> Later { Box::pin(async {}) }

#[cachekit::cache_evict("a")]
fn may_write_later() -> Result<Later, ()> { Err(()) }

fn main() {}
