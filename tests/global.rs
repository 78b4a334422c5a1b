//! The installed and the named services, which a whole process shares.

use std::cell::Cell;
use std::sync::{Arc, Mutex};

use cachekit::{CacheService, cache_evict, cacheable};
use cachekit_tests::eventually;

#[cacheable("value", skip(value))]
async fn global(value: u8) -> u8 {
    value
}

#[cacheable("value", cache = "reports", skip(value))]
async fn named(value: u8) -> u8 {
    value
}

#[cacheable("pool", local)]
fn pool() -> Arc<u8> {
    Arc::new(0)
}

#[cache_evict("value")]
async fn evict() {}

fn in_a_new_runtime<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

/// What is logged while `action` runs.
fn logged(action: impl FnOnce()) -> String {
    struct Shared(Arc<Mutex<Vec<u8>>>);
    impl std::io::Write for Shared {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0.lock().unwrap().write(bytes)
        }
        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let log = Arc::new(Mutex::new(Vec::new()));
    let writer = log.clone();
    tracing::subscriber::with_default(
        tracing_subscriber::fmt().with_writer(move || Shared(writer.clone())).finish(),
        action,
    );
    String::from_utf8(log.lock().unwrap().clone()).unwrap()
}

#[test]
fn the_default_outlives_runtimes_and_can_be_replaced() {
    for value in 1..=20 {
        assert_eq!(in_a_new_runtime(async { [global(value).await, global(0).await] }), [value; 2]);
        assert_eq!(in_a_new_runtime(global(0)), value);
        in_a_new_runtime(evict());
    }
    assert_eq!(in_a_new_runtime(async { [global(1).await, named(2).await] }), [1, 2]);

    let (first, second) =
        (CacheService::default(), in_a_new_runtime(CacheService::connect("moka://")).unwrap());
    assert!(logged(|| first.install()).contains("already in use"));
    assert_eq!(logged(|| second.install()), "");
    assert_eq!([in_a_new_runtime(global(3)), in_a_new_runtime(global(4))], [3, 3]);
    assert_eq!(
        [first.stats().loads, second.stats().loads, CacheService::global().stats().hits],
        [0, 1, 1]
    );

    // A service that is replaced goes, whichever threads have used it.
    let replace = || std::thread::spawn(|| CacheService::default().install()).join().unwrap();
    replace();
    let first_pool = Arc::downgrade(&pool());
    assert_eq!(first_pool.strong_count(), 1);
    replace();
    cachekit::block_on(eventually("it is dropped", async || first_pool.strong_count() == 0));

    first.install_as("other");
    in_a_new_runtime(first.set("key", 1, None)).unwrap();
    let entries = || {
        Vec::from_iter(
            CacheService::named()
                .into_iter()
                .map(|(name, service)| (name, service.stats().local_entries)),
        )
    };
    assert_eq!(entries(), [("other".to_owned(), 1), ("reports".to_owned(), 1)]);
    in_a_new_runtime(CacheService::clear_named()).unwrap();
    assert!(entries().iter().all(|(_, entries)| *entries == 0));
}

/// It runs itself again as the worker.
#[test]
fn a_worker_that_never_installs_is_warned_where_a_store_is_named() {
    if std::env::var("IS_WORKER").is_ok() {
        let log = logged(|| (0..2).for_each(|_| in_a_new_runtime(evict())));
        return println!("warnings: {}", log.matches("install()").count());
    }
    for (variable, url, warnings) in [
        ("CACHE_URL", "redis://host", 1),
        ("REDIS_URL", "redis://host", 1),
        ("CACHE_URL", "memory://", 0),
    ] {
        let mut worker = std::process::Command::new(std::env::current_exe().unwrap());
        worker
            .args(["a_worker_that", "--nocapture"])
            .env_clear()
            .env("IS_WORKER", "1")
            .env(variable, url);
        assert!(
            cachekit_tests::server::output_of(&mut worker)
                .contains(&format!("warnings: {warnings}"))
        );
    }
}

/// It runs itself again, to have a process in which nothing is installed yet.
#[test]
fn replacing_a_default_that_somebody_still_holds_is_warned_of() {
    if let Ok(is_held) = std::env::var("IS_HELD") {
        let _held = Some(CacheService::global()).filter(|_| is_held == "true");
        return println!("{}", logged(|| CacheService::default().install()));
    }
    for is_held in [true, false] {
        let mut fresh = std::process::Command::new(std::env::current_exe().unwrap());
        fresh.args(["replacing_a_default", "--nocapture"]).env("IS_HELD", is_held.to_string());
        assert_eq!(
            cachekit_tests::server::output_of(&mut fresh).contains("already in use"),
            is_held
        );
    }
}

/// Not in the suite: once any test has paused tokio's clock, reading that panics in such a destructor.
#[test]
fn plain_functions_work_in_the_destructors_of_thread_locals() {
    #[cacheable("inner", cache = cache, skip(cache, value))]
    fn inner(cache: &CacheService, value: u8) -> u8 {
        value
    }
    #[cacheable("outer", cache = cache, skip(cache, value))]
    fn outer(cache: &CacheService, value: u8) -> u8 {
        inner(cache, value)
    }
    #[cache_evict("inner", cache = cache)]
    fn write(cache: &CacheService) {}

    struct Last(CacheService);
    impl Drop for Last {
        fn drop(&mut self) {
            write(&self.0);
            assert_eq!([outer(&self.0, 2), outer(&self.0, 0)], [2; 2]);
        }
    }
    thread_local!(static LAST: Cell<Option<Last>> = const { Cell::new(None) });

    for url in ["memory://", "moka://"] {
        let cache = cachekit::block_on(CacheService::connect(url)).unwrap();
        let last = Last(cache.clone());
        let work = move || {
            let cache = last.0.clone();
            LAST.set(Some(last));
            inner(&cache, 1)
        };
        assert_eq!(std::thread::spawn(work).join().unwrap(), 1);
        write(&cache);
        assert_eq!(outer(&cache, 3), 3);
    }
}

/// Each slip is logged once in a process.
#[test]
fn a_slip_in_a_name_that_a_method_gets_is_warned_of() {
    let cache = CacheService::default();
    let log = logged(|| {
        in_a_new_runtime(async {
            for _ in 0..2 {
                let body = async || cachekit::depends_on(["author:<0>"]);
                let tagged = cachekit::Options::new().tags(["red, green"]);
                cache.wrap_value("user:{id}", tagged, body).await;
                cache.set("cart:$id", 1, None).await.unwrap();
                cache.delete("post:*").await.unwrap();
                cache.delete_prefix("product*").await.unwrap();
                cache.delete_matching("order:.*").await.unwrap();
                cache.invalidate_tags(["team:secret "]).await.unwrap();

                let text = "{id}, *\n";
                cache.set(cachekit::key!("note:{text}"), 1, None).await.unwrap();
                cache.delete(cachekit::key!("note:{text}")).await.unwrap();
                cache.delete_matching("note:*:a?").await.unwrap();
            }
        })
    });
    let expected = [
        ("user", "`{id}`"),
        ("", "','"),
        ("author", "`<0>`"),
        ("cart", "`$id`"),
        ("post", "`*`"),
        ("", "`*`"),
        ("order", "`.*`"),
        ("team", "white space"),
    ];
    assert!(log.lines().count() == expected.len() && !log.contains("secret"), "{log}");
    for (line, (start, slip)) in log.lines().zip(expected) {
        assert!(line.contains(&format!("{start:?}")) && line.contains(slip), "{line}");
    }
}
