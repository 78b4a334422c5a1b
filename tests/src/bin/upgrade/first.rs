//! Beside the first release.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use cachekit_tests::server::output_of;

use crate::lifespans::{self, OldNode};
use crate::{PrefixEvicts, Programs};

/// The label in each entry. Those that were missing now hold `label`.
fn read(node: &Path, url: &str, label: &str) -> BTreeMap<String, String> {
    let printed = output_of(Command::new(node).args(["read", url, label]));
    let entries = printed.lines().map(|line| line.split_once('=').unwrap());
    entries.map(|(entry, label)| (entry.to_owned(), label.to_owned())).collect()
}

pub(crate) fn check(Programs { old, new, .. }: &Programs, url: &str, prefix_evicts: PrefixEvicts) {
    let stored = read(old, url, "first");
    assert_eq!(Vec::from_iter(stored.values()), ["first"; 6]);
    assert_eq!(read(new, url, "second"), stored, "a new node reads what an old one stored");

    // In each round one node evicts and reads, which stores the entries that the next round's evicts.
    let mut expected = stored;
    for (evictor, other, label) in [(new, old, "new"), (old, new, "old")] {
        for how in ["key", "tag", "prefix"] {
            output_of(Command::new(evictor).args(["evict", url, how]));
            for (entry, value) in &mut expected {
                if entry == how || (how == "prefix" && prefix_evicts == PrefixEvicts::Everything) {
                    label.clone_into(value);
                }
            }
            for (node, label) in [(evictor, label), (other, "other")] {
                let mut found = read(node, url, label);
                // An old node cannot read a new one's page, and replaces it.
                found.remove("page");
                expected.remove("page");
                assert_eq!(found, expected, "{} after an eviction by {how}", node.display());
            }
        }
    }

    // A disk store has only one node at a time.
    if !url.starts_with("file:") {
        let reads = &|label: &str| read(old, url, "reloaded")["tag"] == label;
        let evict = &|how: &str| drop(output_of(Command::new(old).args(["evict", url, how])));
        lifespans::check(
            url,
            OldNode { key: &cachekit::key!("key:{0}", "auth0|Zoë"), reads, evict },
        );
    }
}
