use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use serde::{Deserialize, Serialize};

pub(crate) const RESIDENT_KEYS: u64 = 10_000;

/// About 150 bytes of JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct User {
    id: u64,
    name: String,
    email: String,
    roles: Vec<String>,
}

pub(crate) fn user(id: u64) -> User {
    let roles = ["administrator", "billing-manager", "support-agent"].map(str::to_owned).into();
    User {
        id,
        name: format!("Firstname Lastname {id}"),
        email: format!("firstname.lastname.{id}@example.com"),
        roles,
    }
}

/// Names that no other entry has.
pub(crate) fn own_names(id: u64) -> impl Iterator<Item = String> {
    (0..20).map(move |row| format!("row:{id}:{row}"))
}

/// Names of which each is shared with about 20 entries, scattered over the rest.
pub(crate) fn shared_names(id: u64) -> impl Iterator<Item = String> {
    let mut random = fastrand::Rng::with_seed(id);
    (0..20).map(move |_| format!("row:{}", random.u64(..RESIDENT_KEYS)))
}

/// `count` ids below `keys`, with Zipf popularity of exponent 0.9.
pub(crate) fn zipf(keys: u64, count: usize, seed: u64) -> Vec<u64> {
    let add = |total: &mut f64, rank: u64| {
        *total += (rank as f64).powf(-0.9);
        Some(*total)
    };
    let cumulative: Vec<_> = (1..=keys).scan(0.0, add).collect();
    let (mut random, total) = (fastrand::Rng::with_seed(seed), cumulative[cumulative.len() - 1]);
    let rank = |point: f64| cumulative.partition_point(|&sum| sum < point) as u64;
    // Scattered, so that the popular keys are not also the short ones.
    (0..count).map(|_| rank(random.f64() * total) * 7919 % keys).collect()
}

#[derive(Clone, Copy)]
pub(crate) enum Operation {
    Read(u64),
    Evict(u64),
}

/// Gives the operation of each number. Of every 20, one evicts a key, one reads the key that was
/// evicted 1,000 operations earlier, and the rest read popular keys, which are never evicted.
pub(crate) fn mix() -> impl Fn(u64) -> Operation + Clone {
    let popular: Arc<[u64]> = zipf(RESIDENT_KEYS / 2, 1 << 16, 0).into();
    let changing = |turn: u64| RESIDENT_KEYS / 2 + turn % 1_000;
    move |number| match number % 20 {
        0 => Operation::Evict(changing(number / 20 + 50)),
        10 => Operation::Read(changing(number / 20)),
        _ => Operation::Read(popular[number as usize % popular.len()]),
    }
}

/// The keys of an access trace, one decimal number to a line.
pub(crate) fn read_trace(path: &Path) -> anyhow::Result<Vec<u64>> {
    let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {path:?}"))?;
    let key = |(line, number): (&str, usize)| {
        let key = line.trim().parse::<i64>().with_context(|| format!("{path:?}, line {number}"))?;
        Ok(key as u64)
    };
    text.lines().zip(1..).map(key).collect()
}
