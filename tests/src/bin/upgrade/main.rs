//! A rolling deploy on every store, between two builds of a program that a release could run.

mod first;
mod lifespans;
mod second;

use std::path::PathBuf;
use std::process::Command;

use cachekit_tests::server::{self, output_of};
use clap::Parser;

/// Checks that old and new nodes read and evict each other's entries.
#[derive(Parser)]
struct Programs {
    release: Release,
    old: PathBuf,
    new: PathBuf,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Release {
    /// The program in `tests/first-release`.
    First,
    /// The one in `tests/second-release`.
    Second,
}

/// Memcached cannot list keys, so there a prefix evicts everything.
#[derive(Clone, Copy, PartialEq)]
enum PrefixEvicts {
    ItsKeys,
    Everything,
}

fn main() {
    let programs = &Programs::parse();
    output_of(Command::new(&programs.old).arg("api"));

    let check = |url: &str, prefix_evicts| {
        match programs.release {
            Release::First => first::check(programs, url, prefix_evicts),
            Release::Second => second::check(programs, url, prefix_evicts),
        }
        println!("{}: old and new nodes agree", url.split(':').next().unwrap());
    };
    for start in [server::redis, server::postgres, server::etcd, server::mongodb] {
        check(&start().url, PrefixEvicts::ItsKeys);
    }
    check(&server::memcached().url, PrefixEvicts::Everything);
    let folder = tempfile::tempdir().unwrap();
    check(&format!("file://{}/cache.redb", folder.path().display()), PrefixEvicts::ItsKeys);

    if programs.release == Release::Second {
        second::check_local_tiers(programs);
        second::check_feeds(programs);
        tokio::runtime::Runtime::new()
            .unwrap()
            .block_on(second::check_beside_derived_dependencies(programs));
        println!("their local tiers and their feeds agree");
    }
}
