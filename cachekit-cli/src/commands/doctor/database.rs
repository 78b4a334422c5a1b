//! The checks of a database whose changes are followed.

use super::Finding;

#[cfg(not(feature = "postgres"))]
pub(super) async fn examine(_: &str) -> Vec<Finding> {
    let missing = anyhow::anyhow!("this command was built without the feature `postgres`");
    vec![Finding::of("database", Err(missing))]
}

#[cfg(feature = "postgres")]
pub(super) async fn examine(url: &str) -> Vec<Finding> {
    use std::time::Duration;

    use cachekit::__private::report::{
        self, Follower, MOST_ROWS_COUNTED, Report, Risk, RiskKind, Trigger,
    };

    const TOLERATED_LAG: Duration = Duration::from_secs(5);

    let Report { triggers, risks, log_rows, log_bytes, followers } =
        match report::examine(url).await {
            Ok(report) => report,
            Err(error) => return vec![Finding::of("database", Err(error.into()))],
        };
    let mut findings = Vec::new();
    if triggers.is_empty() {
        findings.push(Finding::of("trigger", Err(anyhow::anyhow!("there is none; run `install`"))));
    }
    for Trigger { function, table, templates, fault, is_followed } in triggers {
        let what = format!("{table} evicts {}", templates.join(", "));
        findings.push(match fault {
            Some(fault) => Finding::of("trigger", Err(anyhow::anyhow!(fault))),
            None if is_followed || followers.is_empty() => Finding::of("trigger", Ok(what)),
            None => Finding::warning(
                "trigger",
                format!(
                    "{what}, which nobody follows; to remove it: DROP FUNCTION {function} CASCADE"
                ),
            ),
        });
    }
    findings.extend(risks.into_iter().map(|Risk { kind, sentence }| match kind {
        RiskKind::OpenFunction => Finding::of("function", Err(anyhow::anyhow!(sentence))),
        RiskKind::ForeignTrigger => Finding::warning("function", sentence),
        RiskKind::PublishedLog => Finding::warning("log", sentence),
        RiskKind::Slip => Finding::warning("template", sentence),
    }));

    let at_least = if log_rows == MOST_ROWS_COUNTED { "at least " } else { "" };
    let size = format!("{at_least}{log_rows} rows in {}", indicatif::HumanBytes(log_bytes));
    findings.push(Finding::of("log", Ok(size)));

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
