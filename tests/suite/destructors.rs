//! The cache drops users' values, on whatever thread it is at the time.

use std::sync::{Arc, Mutex};

use cachekit::testing::ManualClock;
use cachekit::{CacheService, Options, cacheable};
use tokio::runtime::{Builder, Handle, Id};

use crate::support::{eventually, ms, secs};

/// The runtimes on which clients were closed.
type Closed = Arc<Mutex<Vec<Id>>>;

/// Closes itself in a task.
#[derive(serde::Serialize, serde::Deserialize)]
struct Client((), #[serde(skip)] Closed);

impl Drop for Client {
    fn drop(&mut self) {
        let closed = self.1.clone();
        tokio::spawn(async move { closed.lock().unwrap().push(Handle::current().id()) });
    }
}

#[cacheable("client:{id}", local, ttl = "10ms")]
async fn client(id: u32, closed: Closed) -> Arc<Client> {
    let _ = id;
    Arc::new(Client((), closed))
}

#[cacheable("portable:{id}", ttl = "10ms")]
async fn portable_client(id: u32, closed: Closed) -> Arc<Client> {
    let _ = id;
    Arc::new(Client((), closed))
}

async fn assert_closed_here(closed: &Closed, clients: usize) {
    eventually("all are closed", async || closed.lock().unwrap().len() >= clients).await;
    assert_eq!(*closed.lock().unwrap(), vec![Handle::current().id(); clients]);
}

#[tokio::test]
async fn values_that_the_janitor_sweeps_drop_in_their_runtime() {
    let (cache, closed) = (CacheService::default(), Closed::default());
    for id in 0..100 {
        cache.scope(client(id, closed.clone())).await;
        cache.set(id.to_string(), Client((), closed.clone()), ms(10)).await.unwrap();
    }
    assert_closed_here(&closed, 200).await;
}

#[tokio::test]
async fn values_drop_in_their_runtime_whoever_removes_them() {
    let removals: [fn(CacheService); 2] = [drop, |cache| {
        let other = Builder::new_current_thread().build().unwrap();
        other.block_on(cache.clear()).unwrap();
    }];
    for remove in removals {
        let cache = CacheService::builder().clock(ManualClock::new()).build().await.unwrap();
        let closed = Closed::default();
        for id in 0..100 {
            cache.scope(client(id, closed.clone())).await;
            cache.scope(portable_client(id, closed.clone())).await;
        }
        std::thread::spawn(move || remove(cache)).join().unwrap();
        assert_closed_here(&closed, 200).await;
    }
}

#[derive(serde::Serialize)]
struct Panicking(Arc<()>);

impl Drop for Panicking {
    fn drop(&mut self) {
        // Without the panic hook, which would print a backtrace for each.
        std::panic::resume_unwind(Box::new(Arc::strong_count(&self.0)));
    }
}

#[tokio::test]
async fn a_destructor_that_panics_costs_nothing_else() {
    let (clock, alive) = (ManualClock::new(), Arc::new(()));
    let builder = CacheService::builder().max_entries(50).clock(clock.clone());
    let cache = builder.build().await.unwrap();
    let overfill = async || {
        for id in (0..100).chain(0..100) {
            let options = Options::new().ttl(secs(1)).tags(["all"]);
            cache.set(id.to_string(), Panicking(alive.clone()), options).await.unwrap();
        }
        assert!(Arc::strong_count(&alive) > 2);
    };

    overfill().await;
    clock.advance(secs(2));
    assert_eq!(Arc::strong_count(&alive), 1);
    overfill().await;
    cache.delete_matching("?*").await.unwrap();
    assert_eq!(Arc::strong_count(&alive), 1);
    overfill().await;
    drop(cache);
    eventually("all are dropped", async || Arc::strong_count(&alive) == 1).await;
}

#[test]
fn a_value_does_not_keep_its_runtime_and_can_drop_in_the_next() {
    let builder = CacheService::builder().clock(ManualClock::new());
    let (closed, first_is_alive) = (Closed::default(), Arc::new(()));
    let witness = first_is_alive.clone();
    let first = Builder::new_current_thread()
        .on_thread_stop(move || drop(witness.clone()))
        .build()
        .unwrap();
    let cache = first.block_on(builder.build()).unwrap();
    first.block_on(cache.scope(client(1, closed.clone())));
    drop(first);
    assert_eq!(Arc::strong_count(&first_is_alive), 1);

    Builder::new_current_thread().enable_time().build().unwrap().block_on(async {
        cache.delete("client:1").await.unwrap();
        assert_closed_here(&closed, 1).await;
    });
}
