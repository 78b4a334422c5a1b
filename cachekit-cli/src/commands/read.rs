//! `list` and `get`.

use anyhow::bail;
use cachekit::__private::operate;
use cachekit::EntryInfo;
use cachekit_syntax::slip::Role;
use serde_json::json;

use super::Outcome;
use super::evict::remark_on_slip;
use crate::document::Document;
use crate::output::{self, Format, escaped, print, remark};
use crate::target::Target;

pub(super) async fn list(target: &Target, pattern: &str, format: Format) -> anyhow::Result<()> {
    target.require_listing()?;
    if format == Format::Text {
        print(&format!("{:<40} {:>9} {:>12}  TAGS", "KEY", "BYTES", "TTL"))?;
    }
    let (mut scan, progress) =
        (target.cache.scan(pattern), output::progress("{human_pos} entries"));
    let mut is_empty = true;
    while let Some(page) = scan.next_page().await? {
        let lines: Vec<_> =
            page.iter().map(|entry| format.render(|| describe(entry), || row(entry))).collect();
        if !lines.is_empty() {
            progress.suspend(|| print(&lines.join("\n")))?;
        }
        progress.inc(lines.len() as u64);
        is_empty &= lines.is_empty();
    }
    drop(progress);
    if is_empty && !remark_on_slip(pattern, Role::Pattern) {
        target.remark_if_empty().await;
    }
    Ok(())
}

fn describe(entry: &EntryInfo) -> serde_json::Value {
    let ttl_ms = entry.ttl.map(|ttl| ttl.as_millis() as u64);
    let mut described = json!({ "key": entry.key, "bytes": entry.size, "ttl_ms": ttl_ms, "tags": entry.tags, "version": entry.version });
    if !entry.dependencies.is_empty() {
        described["dependencies"] = json!(entry.dependencies);
    }
    described
}

fn row(entry: &EntryInfo) -> String {
    let mut names = entry.tags.join(" ");
    if !entry.dependencies.is_empty() {
        names = format!("{names} (depends on {})", entry.dependencies.join(" "));
    }
    let row = format!(
        "{:<40} {:>9} {:>12}  {}",
        escaped(&entry.key),
        entry.size,
        output::time_left(entry.ttl),
        escaped(names.trim_start())
    );
    row.trim_end().to_owned()
}

pub(super) async fn get(target: &Target, key: &str, format: Format) -> anyhow::Result<Outcome> {
    let value = match target.cache.inspect(key).await? {
        Some(entry) => operate::get_version::<Document>(&target.cache, key, entry.version).await?,
        None => None,
    };
    match value {
        Some(value) => print(&output::json(&value, format)?)?,
        None if target.cache.stats().codec_errors > 0 => {
            bail!("the entry is damaged, or in a codec of the application's own")
        }
        None => return Ok(missing(target, key)),
    }
    Ok(Outcome::Done)
}

pub(super) fn missing(target: &Target, key: &str) -> Outcome {
    remark(&format!(
        "no entry \"{}\" in the namespace \"{}\"",
        escaped(key),
        escaped(target.namespace())
    ));
    let encoded = Vec::from_iter(key.split(':').map(|part| cachekit::key!("{part}"))).join(":");
    if encoded != key && !key.contains('%') {
        remark(&format!(
            "templates encode their arguments, so it may be \"{}\"",
            escaped(&encoded)
        ));
    }
    Outcome::Missing
}
