use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use cachekit::__private::operate;
use cachekit::ErrorKind;
use cachekit::store::Write;
use serde_json::json;

use crate::output::{Format, escaped, print};
use crate::target::Target;

const READS: usize = 50;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Ok,
    Warning,
    Failed,
}

struct Finding {
    check: &'static str,
    status: Status,
    detail: String,
}

impl Finding {
    fn of(check: &'static str, result: anyhow::Result<String>) -> Self {
        match result {
            Ok(detail) => Self { check, status: Status::Ok, detail },
            Err(error) => Self { check, status: Status::Failed, detail: format!("{error:#}") },
        }
    }

    fn warning(check: &'static str, detail: impl Into<String>) -> Self {
        Self { check, status: Status::Warning, detail: detail.into() }
    }

    fn label(&self) -> &'static str {
        match self.status {
            Status::Ok => "ok",
            Status::Warning => "warning",
            Status::Failed => "failed",
        }
    }
}

pub(super) async fn run(target: anyhow::Result<Target>, format: Format) -> anyhow::Result<()> {
    let findings = match target {
        Ok(target) => examine(&target).await,
        Err(error) => vec![Finding::of("reach", Err(error))],
    };
    let is_healthy = findings.iter().all(|finding| finding.status != Status::Failed);
    let object = |finding: &Finding| json!({ "check": finding.check, "status": finding.label(), "detail": finding.detail });
    let line = |finding: &Finding| {
        format!("{:<8}{:<10} {}", finding.label(), finding.check, escaped(&finding.detail))
    };
    let json = || json!({ "healthy": is_healthy, "checks": findings.iter().map(object).collect::<Vec<_>>() });
    print(&format.render(json, || findings.iter().map(line).collect::<Vec<_>>().join("\n")))?;
    ensure!(is_healthy, "a check failed");
    Ok(())
}

async fn examine(target: &Target) -> Vec<Finding> {
    let mut findings = vec![
        Finding::of("reach", Ok(format!("{}, namespace \"{}\"", target.url, target.namespace()))),
        Finding::of("latency", latency(target).await),
        Finding::of("writes", within_patience(write(target)).await),
        match operate::check_backplane(&target.cache).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => Finding::warning(
                "backplane",
                "none: local tiers follow evictions only by their TTL",
            ),
            heard => Finding::of(
                "backplane",
                heard.map(|()| "a message came back".to_owned()).map_err(Into::into),
            ),
        },
    ];
    if !target.store.can_list() {
        findings.push(Finding::warning(
            "listing",
            "none: a prefix or a pattern evicts the whole namespace",
        ));
    }
    match within_patience(async { Ok(target.store.warnings().await?) }).await {
        Ok(warnings) if warnings.is_empty() => {
            findings.push(Finding::of("settings", Ok("nothing risky".to_owned())))
        }
        Ok(warnings) => findings
            .extend(warnings.into_iter().map(|warning| Finding::warning("settings", warning))),
        Err(error) => {
            findings.push(Finding::warning("settings", format!("cannot be read: {error:#}")))
        }
    }
    findings
}

async fn within_patience<T>(check: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::time::timeout(PATIENCE, check)
        .await
        .with_context(|| format!("no answer within {PATIENCE:?}"))?
}

async fn latency(target: &Target) -> anyhow::Result<String> {
    let mut times = Vec::with_capacity(READS);
    for _ in 0..READS {
        let started = Instant::now();
        target.cache.has("cachekit-doctor").await?;
        times.push(started.elapsed());
    }
    times.sort_unstable();
    Ok(format!(
        "median {:.2?}, worst {:.2?} over {READS} reads",
        times[READS / 2],
        times[READS - 1]
    ))
}

/// Under a bookkeeping key, so that it disturbs no entry.
async fn write(target: &Target) -> anyhow::Result<String> {
    let key = operate::bookkeeping_key(&target.cache, "doctor").context("there is no store")?;
    let put = Write::put(&key, b"doctor".to_vec(), Some(PATIENCE));
    target.store.write(&[put]).await?;
    target.store.write(&[Write::delete(key)]).await?;
    Ok("a record was written and deleted".to_owned())
}
