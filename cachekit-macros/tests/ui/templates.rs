#![allow(unused)]

#[cachekit::cacheable("user:{ib}")]
async fn f0(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:<tenant>")]
async fn f1(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:{2}")]
async fn f2(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("{id}{name}")]
async fn f3(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:{{0}}")]
async fn f4(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:#id")]
async fn f5(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable(key = "#p0")]
async fn f6(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:{}")]
async fn f7(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:%d")]
async fn f8(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:<0")]
async fn f9(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:{id")]
async fn f10(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:{id:?}")]
async fn f11(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:{name.len()}")]
async fn f12(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("")]
async fn f13(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:{result.id}")]
async fn f14(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("{self.tenant}")]
async fn f15(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("{0}")]
async fn f16((a, b): (u8, u8)) -> u8 { a }

#[cachekit::cacheable("{0}")]
async fn f17(_: u8) -> u8 { 0 }

#[cachekit::cache_evict("user:*")]
async fn f18(id: u64, name: &str) -> u64 { id }

#[cachekit::cache_evict("user:{result}", before)]
async fn f19(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable_many("user:{id}")]
async fn f20(id: u64, name: &str) -> u64 { id }

#[cachekit::cacheable("user:<user-id>")]
async fn hyphen(user_id: u64) -> u64 { user_id }

#[cachekit::cacheable("{org}:#userId")]
async fn camel(org: u64, user_id: u64) -> u64 { user_id }

#[cachekit::cacheable("user:id")]
async fn bare(id: u64) -> u64 { id }

fn main() {
    let id = 1;
    cachekit::key!("user:{0}");
    cachekit::key!("user", id);
    cachekit::key!("user:$id");
}
