//! Waiting as a thread: sharing loads, and never hanging.

use std::sync::{Arc, Barrier, mpsc};
use std::thread;

use cachekit::{CacheService, block_on, cacheable, propagate};
use cachekit_tests::block_until;
use tokio::runtime::{Builder, Runtime};

use super::{Row, read};
use crate::support::{Source, ms, secs};

#[cacheable("key:{id}", cache = cache)]
fn run(cache: &CacheService, id: u64, body: &dyn Fn() -> u64) -> u64 {
    body()
}

#[cacheable("key:{id}", cache = cache)]
async fn load(cache: CacheService, id: u64, source: Source) -> u64 {
    source.load().await.unwrap()
}

/// A wait that should not happen would never end on it.
fn patient() -> CacheService {
    block_on(CacheService::builder().max_wait(secs(86_400)).build()).unwrap()
}

fn misses_reach(cache: &CacheService, misses: u64) {
    block_until("the callers have missed", || cache.stats().misses >= misses);
}

fn both_runtimes() -> [Runtime; 2] {
    [Builder::new_current_thread(), Builder::new_multi_thread()]
        .map(|mut it| it.worker_threads(1).enable_all().build().unwrap())
}

pub(super) fn without_hanging(work: impl FnOnce() + Send + 'static) {
    let (sender, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _sender = sender;
        work();
    });
    assert_ne!(ended.recv_timeout(secs(100)), Err(mpsc::RecvTimeoutError::Timeout), "it hung");
    thread.join().unwrap();
}

#[test]
fn threads_and_tasks_share_a_threads_load() {
    let (cache, row) = (patient(), Row::default());
    let body = || {
        misses_reach(&cache, 9);
        row.load()
    };
    thread::scope(|scope| {
        let threads = [(); 8].map(|()| scope.spawn(|| run(&cache, 1, &body)));
        misses_reach(&cache, 8);
        let source = Source::default();
        assert_eq!((block_on(load(cache.clone(), 1, source.clone())), source.loads()), (1, 0));
        assert_eq!(threads.map(|thread| thread.join().unwrap()), [1; 8]);
    });
    assert_eq!(row.loads(), 1);
}

#[test]
fn a_thread_shares_a_tasks_load_also_in_spawn_blocking() {
    for runtime in both_runtimes() {
        runtime.block_on(async {
            let (cache, source) = (patient(), Source::default());
            source.hold(1);
            let leader = tokio::spawn(load(cache.clone(), 1, source.clone()));
            source.loads_reach(1).await;
            let call = || {
                let cache = cache.clone();
                move || run(&cache, 1, &|| 0)
            };
            let (blocking, thread) = (tokio::task::spawn_blocking(call()), thread::spawn(call()));
            crate::support::eventually("they have missed", async || cache.stats().misses == 3)
                .await;
            source.release();
            assert_eq!(
                [leader.await.unwrap(), blocking.await.unwrap(), thread.join().unwrap()],
                [1; 3]
            );
        });
    }
}

#[test]
fn a_plain_call_in_a_task_does_not_wait_for_a_task_that_it_holds_up() {
    without_hanging(|| {
        for runtime in both_runtimes() {
            let (cache, source) = (patient(), Source::default());
            source.hold(3);
            for id in 1..=2 {
                runtime.spawn(load(cache.clone(), id, source.clone()));
            }
            runtime.block_on(source.loads_reach(2));
            let (in_task, source) = (cache.clone(), source.clone());
            let calls = async move {
                let through_block_on = || block_on(in_task.wrap_value("key:2", None, async || 8));
                [run(&in_task, 1, &|| 7), run(&in_task, 4, &through_block_on)]
            };
            assert_eq!(runtime.block_on(runtime.spawn(calls)).unwrap(), [7, 8]);

            // Nor for a future beside it.
            let beside = async {
                let answer = run(&cache, 3, &|| 9);
                source.release();
                answer
            };
            assert_eq!(
                runtime.block_on(async {
                    tokio::join!(biased; load(cache.clone(), 3, source.clone()), beside)
                }),
                (1, 9)
            );
        }
    });
}

#[test]
fn a_function_that_calls_itself_with_its_own_key_does_not_wait() {
    without_hanging(|| {
        let cache = &patient();
        assert_eq!(run(cache, 1, &|| run(cache, 2, &|| run(cache, 1, &|| 1) + 1) + 1), 3);

        // Nor on another thread, which `propagate` lets know of the load.
        let on_another_thread = || {
            let call = propagate(async { run(cache, 3, &|| 1) });
            thread::scope(|scope| scope.spawn(|| block_on(call)).join().unwrap()) + 1
        };
        assert_eq!([run(cache, 3, &on_another_thread), run(cache, 3, &|| 0)], [2; 2]);
    });
}

#[test]
fn threads_that_wait_for_each_other_do_not_hang() {
    without_hanging(|| {
        for threads in [2, 3] {
            let (cache, all_lead) = (&patient(), &Barrier::new(threads as usize));
            thread::scope(|scope| {
                for id in 0..threads {
                    let body = move || {
                        all_lead.wait();
                        run(cache, (id + 1) % threads, &|| 0) + 1
                    };
                    scope.spawn(move || assert!((1..=threads).contains(&run(cache, id, &body))));
                }
            });
        }
    });
}

#[test]
fn a_thread_waits_no_longer_than_max_wait() {
    without_hanging(|| {
        let cache = block_on(CacheService::builder().max_wait(ms(20)).build()).unwrap();
        let gate = Barrier::new(2);
        let hung = || {
            gate.wait();
            gate.wait();
            1
        };
        thread::scope(|scope| {
            scope.spawn(|| run(&cache, 1, &hung));
            gate.wait();
            assert_eq!(run(&cache, 1, &|| 2), 2);
            gate.wait();
        });
    });
}

#[test]
fn what_block_on_starts_lives_on_and_may_call_plain_functions() {
    without_hanging(|| {
        let (cache, row) = (CacheService::default(), Arc::new(Row::default()));
        let (sender, receiver) = tokio::sync::oneshot::channel();
        let work = async move {
            receiver.await.unwrap();
            tokio::time::sleep(ms(1)).await;
            // This holds up the task's own runtime, and its timers.
            block_on(async { tokio::time::sleep(ms(1)).await });
            read(&cache, &row) + block_on(async { (tokio::task::yield_now().await, 1).1 })
        };
        let (task, ()) = block_on(async { (tokio::spawn(work), ()) });
        sender.send(()).unwrap();
        assert_eq!(block_on(async { block_on(task) }).unwrap(), 2);
    });
}
