use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use cachekit::store::MokaStore;
use cachekit::{cacheable, cacheable_many};
use tokio::task::JoinSet;

use crate::support::{Down, GatedStore, Source, User, node, user};

const ABSENT: u64 = 404;

/// The ids of each call of the body.
type Calls = Arc<Mutex<Vec<Vec<u64>>>>;

#[cacheable_many("user:{ids}", ttl = 60, none_ttl = 5, stale_if_error = 60, tags = ["user:{ids}"], skip(source, calls))]
async fn users(source: Source, calls: Calls, ids: &[u64]) -> Result<HashMap<u64, User>, Down> {
    calls.lock().unwrap().push(ids.to_vec());
    source.load().await?;
    Ok(ids.iter().filter(|&&id| id != ABSENT).map(|&id| (id, user(id))).collect())
}

#[cacheable("user:{id}", ttl = 60, tags = ["user:{id}"], skip(found))]
async fn one(id: u64, found: Option<User>) -> Option<User> {
    found
}

fn all(ids: &[u64]) -> Result<HashMap<u64, User>, Down> {
    Ok(ids.iter().map(|&id| (id, user(id))).collect())
}

scenarios! {
    async fn the_body_gets_only_the_missing_ids_once_each(d) {
        let calls = Calls::default();
        d.a.scope(async { [one(1, Some(user(1))).await, one(3, Some(user(3))).await] }).await;
        for ids in [&[4, 1, 2, 3, 4, 2][..], &[1, 2], &[]] {
            assert_eq!(d.b.scope(users(d.source(), calls.clone(), ids)).await, all(ids));
        }
        assert_eq!(*calls.lock().unwrap(), [[4, 2]]);
        assert_eq!(d.a.scope(one(4, None)).await, Some(user(4)));
    }

    async fn an_absent_id_is_cached_as_none(d) {
        for (pause, loads) in [(0, 1), (4, 1), (2, 2)] {
            d.advance(pause);
            assert_eq!(
                d.a.scope(users(d.source(), Calls::default(), &[1, ABSENT])).await,
                all(&[1])
            );
            assert_eq!(d.source.loads(), loads);
        }
        assert_eq!(d.b.scope(one(ABSENT, Some(user(0)))).await, None);
    }

    async fn an_id_evicted_during_the_load_is_not_stored(d) {
        d.source.hold(1);
        let batch = tokio::spawn(d.a.scope(users(d.source(), Calls::default(), &[1, 2, 3])));
        d.source.loads_reach(1).await;
        d.b.delete("user:1").await.unwrap();
        d.b.invalidate_tags(["user:2"]).await.unwrap();
        d.source.release();
        assert_eq!(batch.await.unwrap(), all(&[1, 2, 3]));
        assert_eq!(d.b.keys("*").await.unwrap(), ["user:3"]);
    }

    async fn a_failure_falls_back_only_if_every_id_can(d) {
        d.a.scope(users(d.source(), Calls::default(), &[1, 2])).await.unwrap();
        d.advance(61);
        d.source.set_down(true);
        assert_eq!(d.b.scope(users(d.source(), Calls::default(), &[1, 2])).await, all(&[1, 2]));
        assert_eq!(d.b.scope(users(d.source(), Calls::default(), &[1, 3])).await, Err(Down));
    }

    async fn overlapping_batches_in_any_order_load_each_id_once(d) {
        let (calls, mut random) = (Calls::default(), fastrand::Rng::with_seed(7));
        let batch = |node: &cachekit::CacheService| {
            let (source, calls, ids) =
                (d.source(), calls.clone(), random.choose_multiple(0..40, 12));
            node.scope(async move { assert_eq!(users(source, calls, &ids).await, all(&ids)) })
        };
        [&d.a, &d.b]
            .into_iter()
            .cycle()
            .take(16)
            .map(batch)
            .collect::<JoinSet<_>>()
            .join_all()
            .await;
        let mut loaded = calls.lock().unwrap().concat();
        loaded.sort_unstable();
        assert!(loaded.windows(2).all(|pair| pair[0] != pair[1]), "{loaded:?}");
    }

    async fn ten_thousand_ids_work(d) {
        #[cacheable_many("square:{ids}", when = cached)]
        async fn squares(source: Source, cached: bool, ids: Vec<u64>) -> BTreeMap<u64, u64> {
            source.load().await.unwrap();
            ids.into_iter().map(|id| (id, id * id)).collect()
        }
        for (node, cached, loads) in [(&d.a, true, 1), (&d.b, true, 1), (&d.b, false, 2)] {
            let squares = node.scope(squares(d.source(), cached, (0..10_000).collect())).await;
            assert_eq!(
                (squares.len(), squares[&9_999], d.source.loads()),
                (10_000, 99_980_001, loads)
            );
        }
    }
}

#[tokio::test]
async fn the_hits_of_a_batch_take_one_round_trip() {
    let store = GatedStore::new(&MokaStore::new());
    let (cache, ids) = (node(store.clone()).build().await.unwrap(), Vec::from_iter(0..200));
    cache.scope(users(Source::default(), Calls::default(), &ids)).await.unwrap();
    let reads = store.reads();
    assert_eq!(cache.scope(users(Source::default(), Calls::default(), &ids)).await, all(&ids));
    assert_eq!(store.reads(), reads + 1);
}
