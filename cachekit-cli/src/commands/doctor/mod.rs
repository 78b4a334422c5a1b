#[cfg(feature = "postgres")]
mod database;
mod store;

use anyhow::ensure;
use serde_json::json;

use crate::output::{Format, escaped, print};
use crate::target::{NoSharedStore, Target};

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

pub(super) async fn run(
    target: anyhow::Result<Target>,
    database: Option<&str>,
    format: Format,
) -> anyhow::Result<()> {
    let mut findings = match target {
        Ok(target) => store::examine(&target).await,
        // A service that caches in process has only the database to show.
        Err(error) if database.is_some() && error.is::<NoSharedStore>() => Vec::new(),
        Err(error) => vec![Finding::of("reach", Err(error))],
    };
    #[cfg(feature = "postgres")]
    if let Some(url) = database {
        findings.extend(database::examine(url).await);
    }
    if database.is_some() && cfg!(not(feature = "postgres")) {
        let missing = anyhow::anyhow!("this command was built without the feature `postgres`");
        findings.push(Finding::of("database", Err(missing)));
    }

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
