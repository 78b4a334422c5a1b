use std::fs;
use std::path::{Path, PathBuf};

use cachekit::store::DiskStore;
use cachekit::{ErrorKind, Options};
use cachekit_tests::block_until;
use cachekit_tests::history::{Ledger, Process};
use tempfile::TempDir;

use super::assert_refused;
use crate::support::service_on;

fn file() -> (TempDir, PathBuf, String) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("new folder/cache.redb");
    let url = format!("file://{}", path.display()).replace(' ', "%20");
    (folder, path, url)
}

#[tokio::test]
async fn entries_and_evictions_survive_a_restart_and_the_file_is_released_at_once() {
    let (_folder, path, url) = file();
    let cache = service_on(&url).await;
    cache.wrap_value("kept", Options::new().tags(["tag"]), || async { 1 }).await;
    cache.set("evicted", 1, None).await.unwrap();
    cache.delete("evicted").await.unwrap();
    let clone = cache.clone();
    drop(cache);
    assert!(DiskStore::open(&path).await.unwrap_err().to_string().contains("locked"));
    drop(clone);
    assert_eq!(service_on(&url).await.keys("*").await.unwrap(), ["kept"]);
}

#[tokio::test]
async fn no_acknowledged_write_is_lost_to_kill_9() {
    let (_folder, _, url) = file();
    let ledger = Ledger::create();
    for round in 1..=3 {
        let writer = Process::spawn(
            Path::new(env!("CARGO_BIN_EXE_history")),
            "count",
            &url,
            &ledger,
            "count",
        );
        block_until("it has written", || ledger.arrivals() >= round * 50);
        assert_refused(&url, ErrorKind::Unavailable, "locked by another process").await;
        drop(writer);
        let count = service_on(&url).await.get::<u64>("count").await.unwrap().unwrap();
        assert!((ledger.arrivals()..=ledger.arrivals() + 1).contains(&count));
    }
}

#[tokio::test]
async fn the_oldest_entries_go_beyond_the_size_limit() {
    let (_folder, path, url) = file();
    let cache = service_on(&format!("{url}?max_bytes=2MB")).await;
    for id in 0..400 {
        cache.wrap_value(format!("{id:03}"), None, || async { "x".repeat(50_000) }).await;
    }
    let keys = cache.keys("*").await.unwrap();
    assert_eq!((keys.len(), &*keys[0]), (39, "361"));
    assert!(fs::metadata(path).unwrap().len() < 10_000_000);
}

#[tokio::test]
async fn a_damaged_or_foreign_file_is_refused_and_left_as_it_is() {
    let (folder, path, url) = file();
    service_on(&url)
        .await
        .set_many((0..500).map(|id| (id.to_string(), "x".repeat(1000))), None)
        .await
        .unwrap();
    let whole = fs::read(&path).unwrap();
    let scrambled = whole
        .iter()
        .enumerate()
        .map(|(at, byte)| if at > 4096 && at % 97 == 0 { !byte } else { *byte })
        .collect();
    for bytes in [b"my notes".to_vec(), whole[..whole.len() / 3].to_vec(), scrambled] {
        fs::write(&path, &bytes).unwrap();
        assert_refused(&url, ErrorKind::Store, "damaged or not a cache").await;
        assert!(
            fs::read(&path).unwrap().get(4096..) == bytes.get(4096..)
                && fs::metadata(&path).unwrap().len() == bytes.len() as u64
        );
    }
    assert_refused(&format!("file://{}", folder.path().display()), ErrorKind::Config, "directory")
        .await;
}

#[cfg(target_os = "linux")]
#[test]
fn writes_resume_after_the_volume_has_refused_some() {
    let ((_folder, _, url), ledger) = (file(), Ledger::create());
    let writer =
        Process::spawn(Path::new(env!("CARGO_BIN_EXE_history")), "count", &url, &ledger, "count");
    let limit_files = |bytes: &str| {
        let arguments = [format!("--pid={}", writer.id()), format!("--fsize={bytes}:")];
        cachekit_tests::server::output_of(std::process::Command::new("prlimit").args(arguments))
    };
    block_until("it has written", || ledger.arrivals() > 0);
    let failures = ledger.loads();
    limit_files("4096");
    block_until("writes fail", || ledger.loads() > failures);
    let written = ledger.arrivals();
    limit_files("unlimited");
    block_until("writes resume", || ledger.arrivals() > written + 1);
}
