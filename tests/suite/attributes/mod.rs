mod lints;
mod options;
mod shapes;
mod traits;
mod writes;

use cachekit::CacheService;

async fn keys() -> Vec<String> {
    CacheService::global().keys("*").await.unwrap()
}

fn loads() -> u64 {
    CacheService::global().stats().loads
}

fn assert_send<T: Send>(value: T) -> T {
    value
}
