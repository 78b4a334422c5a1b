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
