use std::time::SystemTime;

use cachekit::__private::operate::Watch;
use serde_json::json;

use crate::output::{Format, escaped, print, remark};
use crate::target::Target;

pub(super) async fn run(target: &Target, format: Format) -> anyhow::Result<()> {
    let mut watch = Watch::start(&target.cache).await?;
    remark(&format!(
        "watching the namespace \"{}\" at {}",
        escaped(target.namespace()),
        target.url
    ));
    loop {
        for (kind, name) in watch.next().await? {
            let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
            print(&format.render(
                || json!({ "time": time, "kind": kind, "target": name }),
                || format!("{time} {kind} {}", escaped(&name)),
            ))?;
        }
    }
}
