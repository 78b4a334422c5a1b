//! Hits in process.

use std::hint::black_box;
use std::sync::{Arc, Barrier, LazyLock};
use std::time::Duration;

use cached::macros::concurrent_cached;
use cachekit::{CacheService, cacheable, depends_on};

use crate::rounds::{Contender, block_on, compare, timed};
use crate::workload::{RESIDENT_KEYS, User, own_names, shared_names, user, zipf};

const ROUNDS: usize = 15;

/// The same functions for each type of value.
macro_rules! contenders {
    ($module:ident, $value:ty, $load:expr) => {
        mod $module {
            use super::*;

            #[cacheable("user:{id}", ttl = 60)]
            pub(super) async fn ours(id: u64) -> $value {
                $load(id)
            }

            #[cacheable("user:{id}", ttl = 60, tags = ["user:{id}"])]
            pub(super) async fn tagged(id: u64) -> $value {
                $load(id)
            }

            #[cacheable("user:{id}", ttl = 60, max_entries = 20_000)]
            pub(super) async fn with_room(id: u64) -> $value {
                $load(id)
            }

            /// So short that each round has uses to write down.
            #[cacheable("user:{id}", ttl = 60, idle = 5)]
            pub(super) async fn with_idle(id: u64) -> $value {
                $load(id)
            }

            #[cacheable("user:{id}", ttl = 60)]
            pub(super) async fn with_own_names(id: u64) -> $value {
                depends_on(own_names(id));
                $load(id)
            }

            #[cacheable("user:{id}", ttl = 60)]
            pub(super) async fn with_shared_names(id: u64) -> $value {
                depends_on(shared_names(id));
                $load(id)
            }

            #[concurrent_cached(
                max_size = 20_000,
                ttl_secs = 60,
                key = "String",
                convert = r#"{ format!("user:{id}") }"#
            )]
            pub(super) async fn cached_by_text(id: u64) -> $value {
                $load(id)
            }

            #[concurrent_cached(max_size = 20_000, ttl_secs = 60)]
            pub(super) async fn cached_by_number(id: u64) -> $value {
                $load(id)
            }

            pub(super) async fn by_hand(id: u64) -> $value {
                static CACHE: LazyLock<moka::future::Cache<String, $value>> = LazyLock::new(|| {
                    moka::future::Cache::builder()
                        .max_capacity(20_000)
                        .time_to_live(Duration::from_secs(60))
                        .build()
                });
                let key = format!("user:{id}");
                match CACHE.get(&key).await {
                    Some(value) => value,
                    None => CACHE.get_with(key, async { $load(id) }).await,
                }
            }

            pub(super) async fn floor(id: u64) -> $value {
                static VALUES: LazyLock<Vec<$value>> =
                    LazyLock::new(|| (0..RESIDENT_KEYS).map($load).collect());
                VALUES[id as usize].clone()
            }
        }
    };
}

contenders!(owned, User, user);
fn shared_user(id: u64) -> Arc<User> {
    Arc::new(user(id))
}

contenders!(shared, Arc<User>, shared_user);

#[cacheable("users:{id}", ttl = 60)]
async fn hundred_users(id: u64) -> Vec<User> {
    (id..id + 100).map(user).collect()
}

async fn clone_hundred_users(id: u64) -> Vec<User> {
    static VALUES: LazyLock<Vec<Vec<User>>> =
        LazyLock::new(|| (0..100).map(|id| (id..id + 100).map(user).collect()).collect());
    VALUES[id as usize].clone()
}

/// The ids that each thread asks for.
struct Load {
    keys: u64,
    threads: Vec<Vec<u64>>,
}

impl Load {
    fn new(keys: u64, threads: u64, calls: usize) -> Self {
        Self { keys, threads: (0..threads).map(|seed| zipf(keys, calls, seed)).collect() }
    }

    /// With `service` installed as the global, if there is one.
    fn contender<'a, F: Future>(
        &'a self,
        name: &'static str,
        service: Option<CacheService>,
        call: impl Fn(u64) -> F + Sync + 'a,
    ) -> Contender<'a> {
        let ask = async move |call: &(dyn Sync + Fn(u64) -> F), ids: &[u64]| {
            for &id in ids {
                call(id).await;
            }
        };
        let round = move || {
            service.iter().for_each(CacheService::install);
            block_on(ask(&call, &Vec::from_iter(0..self.keys)));
            let start = Barrier::new(self.threads.len());
            let run = |ids: &[u64]| {
                start.wait();
                block_on(timed(async {
                    for &id in ids {
                        black_box(call(black_box(id)).await);
                    }
                }))
            };
            let slowest = std::thread::scope(|scope| {
                let threads: Vec<_> =
                    self.threads.iter().map(|ids| scope.spawn(|| run(ids))).collect();
                threads.into_iter().map(|thread| thread.join().unwrap()).max().unwrap()
            });
            slowest.as_nanos() as f64 / self.threads.iter().map(Vec::len).sum::<usize>() as f64
        };
        (name, Box::new(round))
    }
}

pub(crate) fn run() -> anyhow::Result<()> {
    let (server, background) = (cachekit_tests::server::redis(), tokio::runtime::Runtime::new()?);
    let tiered = |namespace| {
        background.block_on(
            CacheService::builder().url(&server.url).namespace(namespace).local_tier(true).build(),
        )
    };
    let in_process = || Some(CacheService::default());

    macro_rules! measure {
        ($module:ident, $value:literal) => {
            for threads in [1, 2] {
                let load = Load::new(RESIDENT_KEYS, threads, 300_000);
                let contenders = [
                    load.contender("#[cacheable]", in_process(), $module::ours),
                    load.contender("moka by hand", None, $module::by_hand),
                    load.contender(
                        "#[concurrent_cached], string key",
                        None,
                        $module::cached_by_text,
                    ),
                    load.contender(
                        "#[concurrent_cached], u64 key",
                        None,
                        $module::cached_by_number,
                    ),
                    load.contender("a bare clone", None, $module::floor),
                    load.contender("#[cacheable] with a tag", in_process(), $module::tagged),
                    load.contender("with max_entries", in_process(), $module::with_room),
                    load.contender("with idle", in_process(), $module::with_idle),
                    load.contender(
                        "20 dependencies of its own",
                        in_process(),
                        $module::with_own_names,
                    ),
                    load.contender(
                        "20 shared dependencies",
                        in_process(),
                        $module::with_shared_names,
                    ),
                    load.contender(
                        "#[cacheable], local tier before Redis",
                        Some(tiered($value)?),
                        $module::ours,
                    ),
                ];
                compare(
                    &format!("Hit in process, {}, {threads} thread(s)", $value),
                    ROUNDS,
                    &contenders,
                );
            }
        };
    }
    measure!(owned, "User");
    measure!(shared, "Arc<User>");

    let load = Load::new(1, 2, 300_000);
    let contenders = [
        load.contender("#[cacheable]", in_process(), shared::ours),
        load.contender("moka by hand", None, shared::by_hand),
        load.contender("#[concurrent_cached], string key", None, shared::cached_by_text),
        load.contender("#[concurrent_cached], u64 key", None, shared::cached_by_number),
        load.contender("with idle", in_process(), shared::with_idle),
    ];
    compare("One hot key, Arc<User>, 2 threads", ROUNDS, &contenders);

    let load = Load::new(100, 1, 3_000);
    let contenders = [
        load.contender("#[cacheable]", in_process(), hundred_users),
        load.contender("a bare clone", None, clone_hundred_users),
    ];
    compare("Hit on 100 users", ROUNDS * 2, &contenders);
    Ok(())
}
