use cachekit::Options;
use cachekit::store::{LayeredStore, MokaStore};
use cachekit::testing::{Fault, FaultyStore};

use crate::support::{GatedStore, eventually, node, secs};

#[tokio::test]
async fn reads_fill_the_upper_store_and_evictions_reach_both() {
    let (upper, lower) = (MokaStore::new(), GatedStore::new(&MokaStore::new()));
    let layered = node(LayeredStore::new(upper.clone(), lower.clone())).build().await.unwrap();
    let (on_upper, on_lower) =
        (node(upper).build().await.unwrap(), node(lower.store.clone()).build().await.unwrap());
    on_lower.set("key", 1, None).await.unwrap();
    assert_eq!(
        [
            layered.get("key").await.unwrap(),
            layered.get("key").await.unwrap(),
            on_upper.get("key").await.unwrap()
        ],
        [Some(1); 3]
    );
    assert_eq!(lower.reads(), 1);
    layered.set("key", 2, None).await.unwrap();
    assert_eq!(
        [on_upper.get("key").await.unwrap(), on_lower.get("key").await.unwrap()],
        [Some(2); 2]
    );
    layered.delete_prefix("k").await.unwrap();
    assert_eq!(
        [on_upper.has("key").await.unwrap(), on_lower.has("key").await.unwrap()],
        [false; 2]
    );
}

#[tokio::test]
async fn a_private_layer_follows_tags_at_once_and_keys_by_its_ttl() {
    let lower = MokaStore::new();
    let layered = node(LayeredStore::new(MokaStore::new(), lower.clone()).upper_ttl(secs(1)))
        .build()
        .await
        .unwrap();
    let other = node(lower).build().await.unwrap();
    layered.set("tagged", 1, Options::new().tags(["tag"])).await.unwrap();
    layered.set("plain", 1, None).await.unwrap();
    other.invalidate_tags(["tag"]).await.unwrap();
    other.delete("plain").await.unwrap();
    assert!(!layered.has("tagged").await.unwrap());
    eventually("the copy expires", async || !layered.has("plain").await.unwrap()).await;
}

#[tokio::test]
async fn an_eviction_reaches_the_lower_store_although_the_upper_fails() {
    let (upper, lower) = (FaultyStore::new(MokaStore::new()), MokaStore::new());
    let layered = node(LayeredStore::new(upper.clone(), lower.clone())).build().await.unwrap();
    layered.set("key", 1, None).await.unwrap();
    upper.inject(Fault::Error);
    layered.delete("key").await.unwrap_err();
    assert!(!node(lower).build().await.unwrap().has("key").await.unwrap());
}
