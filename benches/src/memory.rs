//! Resident memory, which includes the allocator's waste. Each case gets a process of its own.

use std::process::Command;

use anyhow::Context;
use cachekit::{CacheService, depends_on};
use clap::ValueEnum;

use crate::rounds::block_on;
use crate::workload::{own_names, shared_names, user};

const MAX_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Case {
    Filling,
    Churning,
    Numbers,
    Users,
    UserLists,
    Pages,
    OwnNames,
    SharedNames,
}

pub(crate) fn run() -> anyhow::Result<()> {
    println!("\nMemory");
    for case in Case::value_variants().iter().filter_map(Case::to_possible_value) {
        anyhow::ensure!(
            Command::new(std::env::current_exe()?)
                .args(["--memory-case", case.get_name()])
                .status()?
                .success()
        );
    }
    Ok(())
}

fn peak_bytes() -> anyhow::Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    Ok(status
        .split("VmHWM:")
        .nth(1)
        .and_then(|rest| rest.split_whitespace().next())
        .context("no VmHWM")?
        .parse::<u64>()?
        * 1024)
}

pub(crate) fn measure(case: Case) -> anyhow::Result<()> {
    block_on(async {
        match case {
            Case::Filling => overhead("while filling", 1).await,
            Case::Churning => overhead("after ten times as many have passed through", 10).await,
            Case::Numbers => churn("u64", |id| id).await,
            Case::Users => churn("User", user).await,
            Case::OwnNames => {
                let dependent = |id| {
                    depends_on(own_names(id));
                    user(id)
                };
                churn("User with 20 dependencies of its own", dependent).await
            }
            Case::SharedNames => {
                let dependent = |id| {
                    depends_on(shared_names(id));
                    user(id)
                };
                churn("User with 20 shared dependencies", dependent).await
            }
            Case::UserLists => {
                churn("100 Users", |id| Vec::from_iter((id..id + 100).map(user))).await
            }
            Case::Pages => {
                churn("text of 1 to 20 kB", |id| "x".repeat(1_000 + (id * 7919 % 19_000) as usize))
                    .await
            }
        }
    })
}

async fn overhead(when: &str, passes: u64) -> anyhow::Result<()> {
    const ENTRIES: u64 = 300_000;
    const KEY_AND_VALUE: u64 = 12 + 8;
    let before = peak_bytes()?;
    let cache = CacheService::builder().max_entries(ENTRIES).build().await?;
    for id in 0..ENTRIES * passes {
        cache.wrap_value(format!("user:{id:07}"), None, || async { id }).await;
    }
    println!(
        "  overhead of each of {ENTRIES} entries, {when}: {} bytes",
        (peak_bytes()? - before) / cache.stats().local_entries - KEY_AND_VALUE
    );
    Ok(())
}

async fn churn<T>(what: &str, value: fn(u64) -> T) -> anyhow::Result<()>
where
    T: serde::Serialize + serde::de::DeserializeOwned + Clone + Send + Sync + 'static,
{
    let before = peak_bytes()?;
    let cache = CacheService::builder().max_bytes(MAX_BYTES).build().await?;
    let mut passed = 0;
    while passed <= 10 * cache.stats().local_entries {
        for id in passed..passed + 1000 {
            cache.wrap_value(format!("user:{id}"), None, || async { value(id) }).await;
        }
        passed += 1000;
    }
    let ratio = (peak_bytes()? - before) as f64 / MAX_BYTES as f64;
    println!(
        "  peak with ten times 64 MiB of {what} passing through: {ratio:.2} of max_bytes ({} entries)",
        cache.stats().local_entries
    );
    Ok(())
}
