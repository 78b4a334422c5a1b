//! A function that returns an `Arc` has that very `Arc` kept, whoever reads it next.

use std::collections::HashMap;
use std::sync::Arc;

use cachekit::{CacheService, block_on, cache_put, cacheable, cacheable_many};
use serde::{Deserialize, Serialize};

use crate::support::service_on;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Account {
    id: u8,
    /// A copy that went through serde would lose it.
    #[serde(skip)]
    is_admin: bool,
}

fn admin(id: u8) -> Arc<Account> {
    Arc::new(Account { id, is_admin: true })
}

#[cacheable("account:{id}")]
async fn account(id: u8) -> Result<Arc<Account>, ()> {
    Ok(admin(id))
}

#[cacheable("account:{id}")]
fn plain_account(id: u8) -> Arc<Account> {
    admin(id)
}

#[cacheable("account:{id}", local)]
async fn local_account(id: u8) -> Arc<Account> {
    admin(id)
}

#[cache_put("account:{id}")]
async fn put_account(id: u8) -> Arc<Account> {
    admin(id)
}

#[cacheable_many("account:{ids}")]
async fn accounts(ids: &[u8]) -> HashMap<u8, Arc<Account>> {
    ids.iter().map(|&id| (id, admin(id))).collect()
}

#[tokio::test]
async fn every_reader_gets_the_arc_of_every_writer() {
    let cache = CacheService::default();
    let calls = async {
        let set = admin(5);
        cache.set("account:5", set.clone(), None).await.unwrap();
        let written = [
            account(0).await.unwrap(),
            plain_account(1),
            local_account(2).await,
            put_account(3).await,
            accounts(&[4]).await[&4].clone(),
            set,
        ];
        for (id, written) in (0..).zip(written) {
            let key = format!("account:{id}");
            let read = [
                account(id).await.unwrap(),
                plain_account(id),
                local_account(id).await,
                accounts(&[id]).await[&id].clone(),
                cache.get(&key).await.unwrap().unwrap(),
                cache.wrap_value(&key, None, || async { admin(9) }).await,
            ];
            assert!(read.iter().all(|read| Arc::ptr_eq(read, &written)), "{key}");
        }
    };
    cache.scope(calls).await;
    assert_eq!(cache.stats().codec_errors, 0);
}

#[tokio::test]
async fn it_is_weighed_and_can_be_read_without_its_arc() {
    #[cacheable("text")]
    async fn text() -> Arc<String> {
        Arc::new("x".repeat(100_000))
    }

    let cache = CacheService::default();
    let shared = cache.scope(text()).await;
    assert!(cache.stats().local_bytes > 100_000);
    assert_eq!(cache.get::<String>("text").await.unwrap().as_ref(), Some(&*shared));
    cache.delete("text").await.unwrap();
    assert_eq!(Arc::strong_count(&shared), 1);
}

#[tokio::test]
async fn one_that_a_store_would_alter_is_not_written_to_it() {
    let cache = service_on("moka://").await;
    for _ in 0..2 {
        assert_eq!(cache.scope(account(1)).await, Ok(admin(1)));
    }
    assert_eq!(cache.stats().codec_errors, 2);
}

#[tokio::test(start_paused = true)]
async fn verify_compares_it_by_partial_eq() {
    #[cacheable("account", skip(is_admin))]
    async fn changing(is_admin: bool) -> Arc<Account> {
        Arc::new(Account { id: 1, is_admin })
    }

    let cache = CacheService::builder().verify(1.0).build().await.unwrap();
    for (is_admin, mismatches) in [(true, 0), (true, 0), (false, 1)] {
        cache.scope(changing(is_admin)).await;
        assert_eq!(cache.stats().mismatches, mismatches);
    }
}

#[test]
fn a_large_one_is_dropped_where_it_lies() {
    #[derive(Serialize, Deserialize)]
    struct Table([[[String; 32]; 32]; 16]);

    #[cacheable("table")]
    fn table() -> Arc<Table> {
        Arc::new(Table(Default::default()))
    }

    let cache = CacheService::default();
    let on_stack = |bytes, work: &(dyn Fn() + Sync)| {
        let thread = std::thread::Builder::new().stack_size(bytes);
        std::thread::scope(|scope| thread.spawn_scoped(scope, work).unwrap().join().unwrap());
    };
    on_stack(64 << 20, &|| drop(block_on(cache.scope(async { table() }))));
    assert_eq!(cache.stats().local_entries, 1);
    on_stack(size_of::<Table>() / 2, &|| block_on(cache.delete("table")).unwrap());
    assert_eq!(cache.stats().local_entries, 0);
}

#[tokio::test]
async fn a_users_own_way_to_share_does_not_get_in_the_way() {
    trait Share: Sized {
        fn share(self) -> Arc<Self> {
            Arc::new(self)
        }
    }

    impl<T> Share for T {}

    #[cacheable("number")]
    async fn number() -> Arc<u8> {
        7.share()
    }

    assert_eq!(*CacheService::default().scope(number()).await, 7);
}
