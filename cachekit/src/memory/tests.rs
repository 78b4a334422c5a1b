use super::{Entry, Limits, Memory};
use crate::clock::{Clock, Lifespan};
use crate::value::{Fingerprint, Value};

/// The room for names after 200 entries with 20 each have been stored, and after they expired.
fn room_for_names(max_entries: u64) -> [usize; 2] {
    let limits = Limits { max_entries: Some(max_entries), max_bytes: None };
    let memory = Memory::new(limits, Clock::default());
    for id in 0..200 {
        let names = Vec::from_iter((0..20).map(|row| format!("row:{id}:{row}").into()));
        let life = Lifespan::new(0, 1_000, 0);
        let entry = Entry::new(Value::new(id), Some(4), life, 0, Fingerprint::default());
        memory.keep_copy(&format!("list:{id}"), entry, ([], &names), 0);
    }
    let room = || memory.main.shards().map(|shard| shard.read().names.capacity()).sum();
    let when_full = room();
    memory.main.sweep(1_000, false, 0);
    [when_full, room()]
}

#[test]
fn names_go_with_the_entries_that_expire_or_are_displaced() {
    let check = || {
        let ([all, expired], [displaced, _]) = (room_for_names(250), room_for_names(5));
        assert!(all >= 4_000 && expired == 0 && displaced < 500, "{all} {expired} {displaced}");
    };
    shuttle::check_random_with_seed(check, 0, 1);
}
