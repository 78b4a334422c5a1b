//! The four attributes and their options, with no runtime.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use cachekit::testing::ManualClock;
use cachekit::{
    CacheService, block_on, bypass, cache_evict, cache_put, cacheable, cacheable_many,
    in_transaction, refresh, request_scope,
};

use super::{Row, in_scope, page, read, read_async, write};
use crate::support::{Down, secs};

#[cache_put("row", cache = cache)]
fn save(cache: &CacheService, row: &Row) -> u64 {
    row.write()
}

#[cacheable_many("square:{ids}", cache = cache, depends_on = ["base:{ids}"], skip(cache, asked))]
fn squares(
    cache: &CacheService,
    asked: &mut Vec<u64>,
    ids: &[u64],
) -> Result<HashMap<u64, u64>, Down> {
    asked.extend(ids);
    Ok(ids.iter().map(|&id| (id, id * id)).collect())
}

/// On `cache` alone, or with `other` on the same store.
pub(super) fn check_all_four(cache: &CacheService, other: &CacheService) {
    let row = Row::default();
    assert_eq!(([read(cache, &row), read(other, &row)], row.loads()), ([1; 2], 1));
    assert_eq!(block_on(page(cache, &row)), 1);
    write(other, &row);
    assert_eq!(
        ([block_on(page(cache, &row)), block_on(read_async(other, &row))], row.loads()),
        ([2; 2], 2)
    );
    assert_eq!(save(cache, &row), 3);
    assert_eq!(([read(other, &row), block_on(page(other, &row))], row.loads()), ([3; 2], 2));

    let mut asked = Vec::new();
    assert_eq!(squares(cache, &mut asked, &[1, 2]), Ok([(1, 1), (2, 4)].into()));
    block_on(other.delete("base:1")).unwrap();
    assert_eq!(squares(other, &mut asked, &[1, 2, 3]).unwrap().len(), 3);
    assert_eq!((asked, cache.stats().store_errors), (vec![1, 2, 1, 3], 0));
}

#[test]
fn all_four_work_in_process() {
    let cache = CacheService::default();
    check_all_four(&cache, &cache);
}

#[test]
fn return_and_the_question_mark_come_back_to_the_cache() {
    #[cacheable("parse:{text}", depends_on = ["number:{result}"], store_if = |number| *number != 0)]
    fn parse(row: &Row, text: &str) -> Result<u64, std::num::ParseIntError> {
        row.load();
        if text.is_empty() {
            return Ok(7);
        }
        Ok(text.parse::<u64>()? * 2)
    }
    let (cache, row) = (CacheService::default(), Row::default());
    for (text, answer, loads) in
        [("", Some(7), 1), ("2", Some(4), 2), ("x", None, 4), ("0", Some(0), 6)]
    {
        let twice = in_scope(&cache, || [parse(&row, text).ok(), parse(&row, text).ok()]);
        assert_eq!((twice, row.loads()), ([answer; 2], loads), "{text:?}");
    }
    block_on(cache.delete("number:7")).unwrap();
    assert_eq!(block_on(cache.keys("*")).unwrap(), ["parse:2"]);
}

#[test]
fn methods_generics_and_borrowed_results_work() {
    struct Counter(u64);
    impl Counter {
        #[cacheable("next")]
        fn next(&mut self) -> u64 {
            self.0 += 1;
            self.0
        }

        #[cache_evict("next")]
        fn reset(&mut self) -> &mut u64 {
            &mut self.0
        }

        #[cache_evict("next", before)]
        fn digits(self) -> impl Iterator<Item = u64> {
            0..self.0
        }
    }
    #[cacheable]
    fn describe<T: std::fmt::Display>(value: T) -> String {
        format!("{value}: {}", std::any::type_name::<T>())
    }

    in_scope(&CacheService::default(), || {
        let mut counter = Counter(0);
        assert_eq!([counter.next(), counter.next()], [1; 2]);
        *counter.reset() = 4;
        assert_eq!((counter.next(), counter.digits().count(), Counter(9).next()), (5, 5, 10));
        assert_eq!([describe(1u8), describe(1i8)], ["1: u8", "1: i8"]);
    });
}

#[test]
fn refreshes_and_stale_fallbacks_work() {
    #[cacheable("rate", ttl = 60, refresh_after = 30, stale_if_error = 60, skip(answer))]
    fn rate(answer: Result<u64, Down>) -> Result<u64, Down> {
        answer
    }
    let clock = ManualClock::new();
    let cache = block_on(CacheService::builder().clock(clock.clone()).build()).unwrap();
    for (seconds, answer, expected) in [
        (0, Ok(1), Ok(1)),
        (29, Ok(2), Ok(1)),
        (1, Ok(3), Ok(3)),
        (119, Err(Down), Ok(3)),
        (1, Err(Down), Err(Down)),
    ] {
        clock.advance(secs(seconds));
        assert_eq!(in_scope(&cache, || rate(answer)), expected);
    }
}

#[test]
fn the_scopes_reach_them_through_block_on() {
    #[cacheable("mine", request, cache = cache)]
    fn mine(cache: &CacheService, row: &Row) -> u64 {
        row.load()
    }
    let (cache, row) = (&CacheService::default(), &Row::default());
    read(cache, row);
    row.write();
    assert_eq!([block_on(bypass(async { read(cache, row) })), read(cache, row)], [2, 1]);
    assert_eq!([block_on(refresh(async { read(cache, row) })), read(cache, row)], [2, 2]);

    block_on(in_transaction(async {
        save(cache, row);
        assert_eq!(std::thread::scope(|scope| scope.spawn(|| read(cache, row)).join().unwrap()), 2);
    }));
    assert_eq!(read(cache, row), 3);

    let loads = row.loads();
    block_on(request_scope(async { [mine(cache, row), mine(cache, row)] }));
    assert_eq!(row.loads(), loads + 1);
}

#[test]
fn an_async_call_inside_one_is_a_dependency() {
    #[cacheable("outer", cache = cache)]
    fn outer(cache: &CacheService, row: &Row) -> u64 {
        block_on(page(cache, row))
    }
    let (cache, row) = (CacheService::default(), Row::default());
    assert_eq!(outer(&cache, &row), 1);
    write(&cache, &row);
    assert_eq!([outer(&cache, &row), outer(&cache, &row), row.loads()], [2; 3]);
}

#[test]
fn a_panic_frees_the_key_and_a_writers_panic_evicts() {
    #[cacheable("row", cache = cache)]
    fn read_badly(cache: &CacheService) -> u64 {
        panic!("as the test asked")
    }
    #[cache_evict("row", cache = cache)]
    fn write_badly(cache: &CacheService, row: &Row) {
        row.write();
        panic!("as the test asked")
    }
    let (cache, row) = (CacheService::default(), Row::default());
    catch_unwind(AssertUnwindSafe(|| read_badly(&cache))).unwrap_err();
    assert_eq!(read(&cache, &row), 1);
    catch_unwind(AssertUnwindSafe(|| write_badly(&cache, &row))).unwrap_err();
    assert_eq!(read(&cache, &row), 2);
}
