use std::collections::HashMap;

#[cachekit::cacheable("a", error_ttl = 5)]
async fn error_without_clone() -> std::io::Result<u8> {
    Ok(0)
}

#[cachekit::cacheable("b", error_ttl = 5)]
fn without_error() -> u8 {
    0
}

#[cachekit::cacheable("c", ttl = 9, refresh_after = 1, background, error_ttl = |_| 5)]
async fn in_the_background() -> std::io::Result<u8> {
    Ok(0)
}

#[cachekit::cacheable("d", error_ttl = 0)]
async fn error_for_no_time() -> Result<u8, ()> {
    Ok(0)
}

#[cachekit::cacheable("e", request, error_ttl = 5)]
async fn error_of_a_request() -> Result<u8, ()> {
    Ok(0)
}

#[cachekit::cacheable_many("f:{ids}", error_ttl = 5)]
async fn error_of_a_batch(ids: &[u8]) -> Result<HashMap<u8, u8>, ()> {
    Ok(ids.iter().map(|&id| (id, id)).collect())
}

#[cachekit::cacheable("g", on_remove = |_| async {})]
async fn removed_from_a_store() -> u8 {
    0
}

#[cachekit::cacheable("h", local, on_remove = |value| drop(value))]
async fn removed_without_a_future() -> String {
    String::new()
}

#[cachekit::cacheable("i", max_entries = 0)]
async fn no_room() -> u8 {
    0
}

#[cachekit::cacheable("j", max_entries = "500")]
async fn room_in_quotes() -> u8 {
    0
}

#[cachekit::cacheable("k", size = 500)]
async fn room_by_another_name() -> u8 {
    0
}

#[cachekit::cacheable("l", weight = 100)]
async fn constant_weight() -> u8 {
    0
}

#[cachekit::cacheable("m", weight = |_| 1.5)]
async fn fractional_weight() -> u8 {
    0
}

#[cachekit::cacheable("n", idle = 0)]
async fn never_idle() -> u8 {
    0
}

#[cachekit::cacheable("o", reload_if = true)]
async fn always_reloaded() -> u8 {
    0
}

#[cachekit::cacheable("p:{name}", weight = |value| value.len() + name.len())]
async fn weight_of_an_argument(name: &str) -> String {
    name.to_owned()
}

#[cachekit::cacheable("q", reload_if = force)]
async fn reloaded_by_a_flag(force: bool) -> bool {
    force
}

fn main() {}
