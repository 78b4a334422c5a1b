#![allow(unused)]

use axum::Json;

#[cachekit::http_cache(cache_control = "max-age=60\n")]
async fn f0() -> Json<u8> { Json(0) }

#[cachekit::http_cache(cache_control = "private max-age=60")]
async fn f1() -> Json<u8> { Json(0) }

#[cachekit::http_cache(cache_control = "max-age=1h")]
async fn f2() -> Json<u8> { Json(0) }

#[cachekit::http_cache(cache_control = "max_age=60")]
async fn f3() -> Json<u8> { Json(0) }

#[cachekit::http_cache(vary = ["Accept, Origin"])]
async fn f4() -> Json<u8> { Json(0) }

#[cachekit::http_cache(strong)]
async fn f5() -> Json<u8> { Json(0) }

#[cachekit::http_cache(etag = |value| value)]
async fn f6() -> String { String::new() }

#[cachekit::http_cache(last_modified = |_| "today")]
async fn f7() -> Json<u8> { Json(0) }

fn main() {}
