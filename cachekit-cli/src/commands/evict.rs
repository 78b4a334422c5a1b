//! `del` and `flush`. Both go through the library, so running services' local tiers follow.

use serde_json::json;

use super::{Outcome, read};
use crate::arguments::Deletion;
use crate::output::{self, Format, escaped, print, remark};
use crate::target::Target;

pub(super) async fn delete(
    target: &Target,
    deletion: &Deletion,
    format: Format,
) -> anyhow::Result<Outcome> {
    let (cache, Deletion { keys, prefixes, tags, yes }) = (&target.cache, deletion);
    if !prefixes.is_empty() && !target.store.can_list() {
        remark("this store cannot list keys, so a prefix evicts the whole namespace");
    }
    if !yes && prefixes.iter().any(|prefix| prefix.is_empty() || !target.store.can_list()) {
        target.confirm_flush()?;
    }
    let progress = output::progress("evicting");
    let (mut found, mut missing) = (Vec::new(), Vec::new());
    for key in keys {
        if cache.has(key).await? { &mut found } else { &mut missing }.push(key);
    }
    // The missing ones too: a load may be under way, or a value kept in process.
    cache.delete_many(keys).await?;
    for prefix in prefixes {
        cache.delete_prefix(prefix).await?;
    }
    cache.invalidate_tags(tags).await?;
    target.finish_evicting().await?;
    drop(progress);

    let lines = || {
        let kinds = found
            .iter()
            .map(|key| ("key", *key))
            .chain(prefixes.iter().map(|prefix| ("prefix", prefix)))
            .chain(tags.iter().map(|tag| ("tag", tag)));
        kinds
            .map(|(kind, name)| format!("evicted {kind} {}", escaped(name)))
            .collect::<Vec<_>>()
            .join("\n")
    };
    let report = format.render(
        || json!({ "keys": found, "missing": missing, "prefixes": prefixes, "tags": tags }),
        lines,
    );
    if !report.is_empty() {
        print(&report)?;
    }
    let outcome = missing.iter().fold(Outcome::Done, |_, key| read::missing(target, key));
    if !missing.is_empty() {
        remark("entries that depend on a key are evicted even if it has no entry of its own");
    }
    Ok(outcome)
}

pub(super) async fn flush(target: &Target, format: Format) -> anyhow::Result<()> {
    let progress = output::progress("evicting");
    target.cache.clear().await?;
    target.finish_evicting().await?;
    drop(progress);
    let namespace = target.namespace();
    Ok(print(&format.render(
        || json!({ "flushed": namespace }),
        || format!("flushed the namespace \"{}\"", escaped(namespace)),
    ))?)
}
