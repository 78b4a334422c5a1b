//! The checks of a database whose changes are followed.

use std::time::Duration;

use anyhow::anyhow;
use cachekit::__private::report::{
    self, Follower, KeyedTables, MOST_ROWS_COUNTED, Report, Risk, RiskKind, Trigger,
};
use cachekit_sql::__private::Explainer;

use super::Finding;

const TOLERATED_LAG: Duration = Duration::from_secs(5);

/// Of a longer list, the rest are counted.
const TABLES_NAMED: usize = 8;

pub(super) async fn examine(url: &str) -> Vec<Finding> {
    let (mut findings, is_needed) = match report::examine(url).await {
        Ok(report) => {
            let is_needed = report.keyed_tables.is_some();
            (of_report(report), is_needed)
        }
        Err(error) if error.kind() == cachekit::ErrorKind::Config => {
            (vec![Finding::of("database", Err(error.into()))], false)
        }
        Err(error) => return vec![Finding::of("database", Err(error.into()))],
    };
    findings.push(match Explainer::connect(url).await {
        Ok(_) => Finding::of(
            "analysis",
            Ok("this server, and any proxy before it, allow queries to be analysed".to_owned()),
        ),
        // Hand-written names work without it.
        Err(error) if !is_needed => Finding::warning("analysis", error.to_string()),
        Err(error) => Finding::of("analysis", Err(error.into())),
    });
    findings
}

fn of_report(
    Report { triggers, keyed_tables, risks, log_rows, log_bytes, followers }: Report,
) -> Vec<Finding> {
    let mut findings = Vec::new();
    if triggers.is_empty() && keyed_tables.is_none() {
        findings.push(Finding::of("trigger", Err(anyhow!("there is none; run `install`"))));
    }
    findings.extend(triggers.into_iter().map(|trigger| of_trigger(trigger, &followers)));
    findings
        .extend(keyed_tables.into_iter().flat_map(|tables| of_keyed_tables(tables, &followers)));
    findings.extend(risks.into_iter().map(|Risk { kind, sentence }| match kind {
        RiskKind::OpenFunction => Finding::of("function", Err(anyhow!(sentence))),
        RiskKind::ForeignTrigger => Finding::warning("function", sentence),
        RiskKind::PublishedLog => Finding::warning("log", sentence),
        RiskKind::Slip => Finding::warning("template", sentence),
    }));

    let at_least = if log_rows == MOST_ROWS_COUNTED { "at least " } else { "" };
    let size = format!("{at_least}{log_rows} rows in {}", indicatif::HumanBytes(log_bytes));
    findings.push(Finding::of("log", Ok(size)));
    findings.extend(of_followers(followers));
    findings
}

fn of_trigger(
    Trigger { function, table, templates, fault, is_followed }: Trigger,
    followers: &[Follower],
) -> Finding {
    let what = format!("{table} evicts {}", templates.join(", "));
    match fault {
        Some(fault) => Finding::of("trigger", Err(anyhow!(fault))),
        None if is_followed || followers.is_empty() => Finding::of("trigger", Ok(what)),
        None => Finding::warning(
            "trigger",
            format!("{what}, which nobody follows; to remove it: DROP FUNCTION {function} CASCADE"),
        ),
    }
}

fn of_keyed_tables(
    KeyedTables { working, outdated, missing, faults, shapes }: KeyedTables,
    followers: &[Follower],
) -> Vec<Finding> {
    let count = working.len() + outdated.len();
    let mut findings = vec![Finding::of(
        "keys",
        Ok(format!("tables that log them: {count}; shapes that are read: {shapes}")),
    )];
    findings.extend(
        faults.iter().map(|fault| Finding::of("keys", Err(anyhow!("{fault}; run `install`")))),
    );
    let mut warn = |tables: &[String], what: &str| {
        if !tables.is_empty() {
            findings.push(Finding::warning("keys", format!("{}: {what}", listed(tables))));
        }
    };
    warn(&outdated, "altered since `install`, so more is evicted than need be; run it again");
    warn(&missing, "no trigger, so reads are not stored; run `install`, unless that is meant");
    if !followers.is_empty() && !followers.iter().any(|follower| follower.follows_keys) {
        warn(
            &working,
            "nobody follows the keys; to remove the triggers, `uninstall` with `all_tables`",
        );
    }
    findings
}

fn listed(tables: &[String]) -> String {
    match tables.split_at_checked(TABLES_NAMED) {
        Some((named, rest @ [_, ..])) => format!("{} and {} more", named.join(", "), rest.len()),
        _ => tables.join(", "),
    }
}

fn of_followers(followers: Vec<Follower>) -> Vec<Finding> {
    let mut findings = Vec::new();
    let (running, silent): (Vec<_>, Vec<_>) =
        followers.into_iter().partition(|follower| follower.silence.is_none());
    if running.is_empty() {
        let detail = "none is running, so nothing is evicted and the log grows";
        findings.push(Finding::warning("follower", detail));
    }
    for Follower { name, lag, .. } in running {
        let detail = format!("{name}: lag {lag:.0?}");
        findings.push(if lag > TOLERATED_LAG {
            Finding::warning("follower", detail)
        } else {
            Finding::of("follower", Ok(detail))
        });
    }
    let latest =
        silent.iter().filter_map(|follower| Some((follower.silence?, &follower.name))).min();
    if let Some((silence, name)) = latest {
        let count = silent.len();
        let detail = format!("{count} stopped or silent; the latest is {name}, for {silence:.0?}");
        findings.push(Finding::warning("follower", detail));
    }
    findings
}
