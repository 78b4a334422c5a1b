//! `del` and `flush`. Both go through the library, so running services' local tiers follow.

use cachekit_syntax::slip::{self, Role};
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
    let is_empty = !tags.is_empty() && target.remark_if_empty().await;
    for name in keys.iter().chain(tags) {
        remark_on_slip(name, Role::Eviction);
    }
    let (mut matched, mut unmatched, mut outcome) = (Vec::new(), Vec::new(), Outcome::Done);
    for prefix in prefixes {
        if target.may_have(prefix).await {
            matched.push(prefix);
            continue;
        }
        unmatched.push(prefix);
        remark(&format!(
            "nothing matched: no key starts with \"{}\" in the namespace \"{}\"",
            escaped(prefix),
            escaped(target.namespace())
        ));
        if remark_on_slip(prefix, Role::Prefix) {
            outcome = Outcome::Missing;
        }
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
            .chain(matched.iter().map(|prefix| ("prefix", *prefix)))
            .chain(tags.iter().filter(|_| !is_empty).map(|tag| ("tag", tag)));
        kinds
            .map(|(kind, name)| format!("evicted {kind} {}", escaped(name)))
            .collect::<Vec<_>>()
            .join("\n")
    };
    let report = format.render(
        || {
            let mut report =
                json!({ "keys": found, "missing": missing, "prefixes": prefixes, "tags": tags });
            if !unmatched.is_empty() {
                report["unmatched"] = json!(unmatched);
            }
            report
        },
        lines,
    );
    if !report.is_empty() {
        print(&report)?;
    }
    let outcome = missing.iter().fold(outcome, |_, key| read::missing(target, key));
    if !missing.is_empty() {
        remark("entries that depend on a key are evicted even if it has no entry of its own");
    }
    Ok(outcome)
}

/// Says whether there was one.
pub(super) fn remark_on_slip(name: &str, role: Role) -> bool {
    let remark_on = |slip: &_| remark(&escaped(&format!("in \"{name}\", {slip}")));
    slip::in_name(name, role).inspect(remark_on).is_some()
}

pub(super) async fn flush(target: &Target, format: Format) -> anyhow::Result<()> {
    target.remark_if_empty().await;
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
