//! `check_keys` sees a whole program, so it has one of its own. Each mistake is marked with what
//! must be said of it.

#![allow(dead_code, unused_variables, reason = "the functions are only compared")]

use std::collections::HashMap;
use std::sync::Arc;

use cachekit::testing::{check_keys, check_keys_with};
use cachekit::{cache_evict, cache_put, cacheable, cacheable_many, depends_on, key};
use serde::Serialize;
use serde::de::DeserializeOwned;

#[cacheable("user:{id}", tags = ["org:{org}"], version = 2)] // the reader
async fn user(org: u64, id: u64) -> std::io::Result<Option<String>> {
    depends_on([key!("avatar:{id}"), "settings".to_owned()]);
    Ok(None)
}

#[cacheable_many("user:{ids}", version = 2)]
async fn users(ids: &[u64]) -> HashMap<u64, Arc<str>> {
    HashMap::new()
}

#[cacheable("report", cache = "reports", depends_on = ["day:{result}"])]
async fn report() -> u8 {
    0
}

#[cache_evict("user:<0>", "user:me", "avatar:{id}", "settings", tags = ["org:7", "user:{id}"])]
#[cache_evict(prefix = "us", pattern = "u*r:?")]
#[cache_evict(all)]
#[cache_evict("day:1", cache = "reports")]
#[cache_put("user:{id}", tags = ["org:{id}"], version = 2)]
async fn right(id: u64) -> String {
    String::new()
}

#[cache_put("user:{id}")]
async fn only_evicts(id: u64) -> Result<(), ()> {
    Ok(())
}

#[cacheable("user:{id}", version = 2)]
async fn generic<Item: Default + Clone + Send + Sync + Serialize + DeserializeOwned + 'static>(
    id: u64,
) -> Item {
    Item::default()
}

#[cache_put("users:{id}")]
async fn read_by_nobody(id: u64) -> u8 {
    0
}

#[cache_evict("users:{id}")] // can match; the nearest is the key "user:{id}"
async fn misspelt(id: u64) {}

#[cache_evict("user:{id}:posts")] // can match
async fn too_long(id: u64) {}

#[cache_evict(prefix = "users:")] // can match
async fn misspelt_prefix() {}

#[cache_evict(tags = ["user:{id}"])] // write "user:{id}" without `tags`
async fn key_as_tag(id: u64) {}

#[cache_evict("org:{org}")] // write `tags = ["org:{org}"]`
async fn tag_as_key(org: u64) {}

#[cache_put("user:{id}", version = 2)] // without the tag "org:{org}"
async fn without_tags(id: u64) -> String {
    String::new()
}

#[cacheable("post:{id}", version = 3)]
async fn post(id: u64) -> Vec<u8> {
    Vec::new()
}

#[cacheable("post:<0>", version = 3)] // as `u8`, and
async fn other_type(id: u64) -> u8 {
    0
}

#[cacheable("page", version = 3)]
async fn page() -> u8 {
    0
}

#[cache_put("page")] // write `version = 3`
async fn without_version() -> u8 {
    0
}

#[cache_evict("report")] // can match
async fn in_another_service() {}

#[allow(deprecated)]
mod by_itself {
    use super::*;

    #[cacheable("article:{slug}")] // write `skip(viewer)`
    async fn for_a_viewer(db: &Arc<std::fs::File>, viewer: Option<uuid::Uuid>, slug: &str) -> bool {
        db.metadata().is_ok() && viewer.is_some()
    }

    #[cacheable_many("title:{ids}")] // write `skip(language)`
    async fn in_a_language(ids: &[u64], language: &'static str) -> HashMap<u64, String> {
        [(0, language.to_owned())].into()
    }

    #[cacheable("list:{page}", tags = ["a, b"], skip(attempt))] // quotes of its own
    async fn with_a_comma(page: u8, attempt: u8) -> u8 {
        attempt
    }
}

#[cache_evict("session:{id}")] // can match
async fn read_by_wrap(id: u64) {}

#[test]
fn each_mistake_is_found_with_both_places_and_nothing_else() {
    let lines = (1..).zip(include_str!("check_keys.rs").lines());
    let marks = lines
        .map(|(number, line)| (number, line.trim_start()))
        .filter(|(_, line)| line.starts_with("#["))
        .filter_map(|(number, line)| Some((number, line.split_once("] // ")?.1)));
    let (readers, expected): (Vec<_>, Vec<_>) = marks.partition(|&(_, mark)| mark == "the reader");

    let findings = Vec::from_iter(check_keys().iter().map(ToString::to_string));
    assert_eq!(findings.len(), expected.len(), "{findings:#?}");
    for (finding, (line, mark)) in findings.iter().zip(expected) {
        let is_by_itself = mark.contains("skip") || mark.contains("quotes");
        let has_both_places = finding.starts_with(&format!("{}:{line}: ", file!()))
            && finding.matches(file!()).count() == 2 - usize::from(is_by_itself);
        assert!(has_both_places && finding.contains(mark), "{finding}");
    }
    assert!(findings[0].ends_with(&format!(":{}", readers[0].0)));
}

#[test]
fn declared_keys_count_as_read() {
    assert_eq!(check_keys_with(["session:{token}"])[..], check_keys()[..check_keys().len() - 1]);
}

#[cfg(feature = "servers")]
#[test]
fn a_feed_is_compared_with_the_readers() {
    let changes = cachekit::changes::PostgresChanges::new("postgres://unused")
        .table("users", ["user:{id}", "org:{org_id}", "avatar:{id}", "session:{token}"])
        .table("posts", ["posts:{id}"])
        .columns("orgs", ["name"], ["org/{id}"]);
    let findings = cachekit::testing::check_feed(&changes, &["session:{id}"]);
    let [plural, slash] = [0, 1].map(|index| findings[index].to_string());
    assert_eq!(findings.len(), 2, "{findings:?}");
    assert!(plural.starts_with(&format!("{}:{}: posts evicts", file!(), line!() - 5)), "{plural}");
    assert!(plural.contains(r#"nearest is the key "post:{id}""#), "{plural}");
    assert!(slash.contains(r#"nearest is the tag "org:{org}""#), "{slash}");
}
