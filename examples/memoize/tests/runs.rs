//! The program, run several times on one file.

use std::process::Command;

#[test]
fn a_later_run_computes_only_what_is_new() {
    let folder = tempfile::tempdir().unwrap();
    let run = |total| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_memoize"));
        let output = command.arg(total).arg(folder.path().join("sums.cache")).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    assert_eq!(run("10"), "10 is a sum in 42 ways\ncomputed 46 values\n");
    assert_eq!(run("10"), "10 is a sum in 42 ways\ncomputed 0 values\n");
    assert_eq!(run("11"), "11 is a sum in 56 ways\ncomputed 16 values\n");
    assert!(run("ten").starts_with("error: give a number"));
}
