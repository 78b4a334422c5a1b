use cachekit::{CacheService, ErrorKind, cacheable};

use crate::support::{Deployment, Down, Logs, Source, eventually};

#[cacheable("row", cron = "45 * * * * *")]
async fn scheduled(source: &Source) -> Result<u64, Down> {
    source.load().await
}

#[cacheable("row:{id}")]
async fn row(source: Source, id: u64) -> Result<u64, Down> {
    source.load().await
}

fn schedule(node: &CacheService, cron: &str, source: Source) -> cachekit::Schedule {
    node.schedule(cron, move || row(source.clone(), 1)).unwrap()
}

async fn becomes(d: &Deployment, key: &str, version: u64) {
    eventually("the entry is replaced", async || d.b.get(key).await.unwrap() == Some(version))
        .await;
}

/// Gives a run that should not happen the chance to.
async fn idle() {
    tokio::time::sleep(std::time::Duration::from_millis(50)).await;
}

scenarios! {
    async fn the_first_call_starts_the_schedule_and_one_node_runs_each_tick(d) {
        assert_eq!(
            [d.a.scope(scheduled(&d.source)).await, d.b.scope(scheduled(&d.source)).await],
            [Ok(1), Ok(1)]
        );
        d.advance(44);
        for (pause, version) in [(1, 2), (60, 3)] {
            idle().await;
            assert_eq!(d.source.loads(), version - 1);
            d.source.write();
            d.advance(pause);
            becomes(&d, "row", version).await;
        }
        idle().await;
        assert_eq!(d.source.loads(), 3);
    }

    async fn a_failing_run_keeps_the_old_value_and_a_stopped_schedule_runs_no_more(d) {
        let running = schedule(&d.a, "* * * * *", d.source());
        d.advance(60);
        becomes(&d, "row:1", 1).await;
        idle().await;
        d.source.set_down(true);
        d.advance(60);
        d.source.loads_reach(2).await;
        assert_eq!(d.b.scope(row(d.source(), 1)).await, Ok(1));
        running.stop();
        d.advance(60);
        idle().await;
        assert_eq!(d.source.loads(), 2);
    }

    async fn runs_never_overlap(d) {
        d.source.hold(1);
        let _schedules = [Some(&d.a), d.store.as_ref().map(|_| &d.b)]
            .map(|node| node.map(|node| schedule(node, "* * * * * *", d.source())));
        for _ in 0..3 {
            d.advance(1);
            d.source.loads_reach(1).await;
            idle().await;
        }
        assert_eq!(d.source.loads(), 1);
    }

    async fn a_schedule_may_name_a_time_zone(d) {
        // The clock stands at 08:00 UTC, which is 13:30 there.
        schedule(&d.a, "31 13 * * * Asia/Kolkata", d.source());
        d.advance(60);
        becomes(&d, "row:1", 1).await;
    }
}

#[tokio::test]
async fn a_wrong_schedule_is_an_error() {
    for cron in
        ["", "* * * *", "61 * * * *", "* * * * * * *", "0 0 31 2 *", "0 0 * * * Mars/Olympus"]
    {
        let error = CacheService::default().schedule(cron, || async {}).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Config && error.to_string().contains(&format!("{cron:?}")),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_schedule_that_reads_otherwise_elsewhere_is_warned_of() {
    let cache = CacheService::default();
    for (cron, said) in [
        ("*/90 * * * *", Some("once every hour, and not every 90 minutes")),
        ("0 0 */36 * * * Europe/Berlin", Some("once every day, and not every 36 hours")),
        ("*/45 * * * *", Some("twice every hour")),
        ("0 0 7 ? * 2-6", Some("read as TUE-SAT, where Quartz reads MON-FRI")),
        ("0 0 7 ? * 6#3", Some("read as SAT#3, where Quartz reads FRI#3")),
        ("0 0 7 * * 2-6", None),
        ("0 0 7 ? * MON-FRI", None),
        ("*/60 */24 * * *", None),
    ] {
        let logs = Logs::capture();
        cache.schedule(cron, || async {}).unwrap().stop();
        let count = logs.count(&["WARN", said.unwrap_or_default()]);
        assert_eq!(count, usize::from(said.is_some()), "{cron}");
    }
    for (cron, said) in [
        ("0 7 * * * Europe/Berln", "Europe/Berln is unknown; did you mean Europe/Berlin?"),
        ("0 0 7 * * * Tokyo", "Tokyo is unknown; did you mean Asia/Tokyo?"),
        ("@daily UTC+2", "UTC+2 is no weekday, and no known time zone"),
        ("0 6 * * * +02:00", "+02:00 is no weekday"),
        ("CRON_TZ=Asia/Tokyo 0 6 * * *", "goes last"),
        ("@fortnightly", "a name such as @daily"),
    ] {
        let error = cache.schedule(cron, || async {}).unwrap_err().to_string();
        assert!(error.contains(said), "{error}");
    }
}

scenarios! {
    async fn a_nickname_stands_for_its_fields(d) {
        // It is 8:00 in UTC, and so 17:00 in Tokyo.
        let _running = ["@daily Asia/Tokyo", "@WEEKLY"].map(|cron| schedule(&d.a, cron, d.source()));
        d.advance(7 * 3600 - 1);
        idle().await;
        assert_eq!(d.source.loads(), 0);
        d.advance(1);
        becomes(&d, "row:1", 1).await;
    }
}
