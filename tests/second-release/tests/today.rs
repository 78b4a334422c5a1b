//! The program, built with today's cachekit, on what the second release left in `tests/golden`.

use std::process::Command;

use cachekit_tests::Conversation;
use cachekit_tests::server::{self, output_of, psql};

fn program() -> Command {
    Command::new(env!("CARGO_BIN_EXE_second-release"))
}

#[test]
fn a_program_written_against_the_second_release_runs() {
    output_of(program().arg("api"));
}

/// That release wrote the file with `write-records`.
#[test]
fn its_records_are_read_and_evicted() {
    let printed =
        output_of(program().args(["read-records", "../golden/second-release/records.txt"]));
    assert_eq!(
        Vec::from_iter(printed.lines()),
        [
            "key=old tag=old prefix=old declared=old nested=old page=old",
            "key=old tag=old prefix=old declared=dependency nested=dependency page=dependency",
            "key=key tag=old prefix=old declared=dependency nested=key page=dependency",
            "key=key tag=tag prefix=old declared=dependency nested=tag page=dependency",
            "key=key tag=tag prefix=prefix declared=dependency nested=prefix page=dependency",
        ]
    );
}

/// That release wrote the file as a node that was told `read old`. The versions of its tags and
/// dependencies were kept for 30 days only.
#[test]
fn its_disk_file_is_read() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("cache.redb");
    let mut unpack = Command::new("gzip");
    unpack.args(["-dc", "../golden/second-release/disk.redb.gz"]);
    std::fs::write(&file, unpack.output().unwrap().stdout).unwrap();

    let mut node =
        Conversation::with(program().args(["node", &format!("file://{}", file.display())]));
    let read = node.ask("read new");
    assert!(read.contains("key=old") && read.contains("prefix=old"), "{read}");
}

/// That release wrote the file with `sql`.
#[test]
#[ignore = "needs a server"]
fn its_triggers_are_followed_mended_and_removed_on_postgres() {
    let (server, installed) =
        (server::postgres(), include_str!("../../golden/second-release/install.sql"));
    psql(&server, "CREATE TABLE users (id int, name text); INSERT INTO users VALUES (7, 'Ada')");
    psql(&server, installed);
    let functions = |columns: &str| {
        psql(&server, &format!("SELECT {columns} FROM pg_proc WHERE proname LIKE 'cachekit%'"))
    };
    let open =
        || functions("count(*) FILTER (WHERE has_function_privilege('public', oid, 'EXECUTE'))");
    let mut node = Conversation::with(program().args(["node", "memory://"]));
    let follow = |node: &mut Conversation, label: &str| {
        node.ask(&format!("follow {}", server.url));
        node.ask("read old");
        psql(&server, "UPDATE users SET name = 'Ada'");
        node.ask("catch-up");
        let expected =
            format!("key=old tag=old prefix=old declared={label} nested={label} page={label}");
        assert_eq!(node.ask(&format!("read {label}")), expected);
    };
    follow(&mut node, "unmended");
    assert_eq!(open(), "2");

    node.ask(&format!("install {}", server.url));
    follow(&mut node, "mended");
    // What an old node does at startup. It would rewrite a function that differed from its own.
    let mended = functions("xmin");
    psql(&server, installed);
    assert_eq!((functions("xmin"), open()), (mended, "0".into()));

    node.ask(&format!("uninstall {}", server.url));
    assert_eq!(functions("count(*), to_regclass('cachekit_changes')"), "0|");
}
