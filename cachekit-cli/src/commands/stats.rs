use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde_json::json;

use crate::output::{self, Format, escaped, print};
use crate::target::Target;

/// Prefixes past this many are counted together, which keeps memory constant.
const MOST_PREFIXES: usize = 1000;

#[derive(Clone, Copy, Default)]
struct Usage {
    entries: u64,
    bytes: u64,
}

impl Usage {
    fn add(&mut self, bytes: u64) {
        self.entries += 1;
        self.bytes += bytes;
    }
}

pub(super) async fn run(target: &Target, depth: usize, format: Format) -> anyhow::Result<()> {
    target.require_listing()?;
    let (mut prefixes, mut total) = (BTreeMap::<String, Usage>::new(), Usage::default());
    let (mut scan, progress) = (target.cache.scan("*"), output::progress("{human_pos} entries"));
    while let Some(page) = scan.next_page().await? {
        for entry in &page {
            let prefix = entry
                .key
                .match_indices(':')
                .take(depth)
                .last()
                .map_or(&*entry.key, |(at, _)| &entry.key[..=at]);
            let has_room = prefixes.len() < MOST_PREFIXES || prefixes.contains_key(prefix);
            prefixes
                .entry(if has_room { prefix } else { "(other)" }.to_owned())
                .or_default()
                .add(entry.size);
            total.add(entry.size);
        }
        progress.set_position(total.entries);
    }
    drop(progress);

    let mut rows: Vec<_> = prefixes.into_iter().collect();
    rows.sort_by_key(|(_, usage)| Reverse(usage.bytes));
    let json = || {
        let rows: Vec<_> = rows.iter().map(|(prefix, usage)| json!({ "prefix": prefix, "entries": usage.entries, "bytes": usage.bytes })).collect();
        json!({ "entries": total.entries, "bytes": total.bytes, "prefixes": rows })
    };
    let table = || {
        let rows = rows
            .iter()
            .map(|(prefix, usage)| (escaped(prefix), *usage))
            .chain([("(total)".to_owned(), total)]);
        let rows: String = rows
            .map(|(prefix, Usage { entries, bytes })| {
                format!("\n{prefix:<40} {entries:>10} {bytes:>14}")
            })
            .collect();
        format!("{:<40} {:>10} {:>14}{rows}", "PREFIX", "ENTRIES", "BYTES")
    };
    Ok(print(&format.render(json, table))?)
}
