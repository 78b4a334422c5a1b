//! The program, built with today's cachekit.

use std::process::Command;

fn output_of(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn program() -> Command {
    Command::new(env!("CARGO_BIN_EXE_first-release"))
}

#[test]
fn a_program_written_against_the_first_release_runs() {
    output_of(program().arg("api"));
}

/// The first release wrote the file with `read URL old`. Its other entries had a TTL.
#[test]
fn a_disk_file_of_the_first_release_is_read() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("cache.redb");
    let golden = output_of(Command::new("gzip").args(["-dc", "../golden/disk-v1.redb.gz"]));
    std::fs::write(&file, golden).unwrap();

    let read = output_of(program().args(["read", &format!("file://{}", file.display()), "new"]));
    let read = String::from_utf8(read).unwrap();
    assert!(read.starts_with("key=old\nrendered=old\ncompressed=old\n"), "{read}");
}
