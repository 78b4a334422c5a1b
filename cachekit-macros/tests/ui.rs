//! Each wrong attribute gives exactly one error, on the offending token, naming the fix.
//!
//! The compiler's own wording changes between versions, so the whole output is compared only on the
//! version that produced it. On any other, cachekit's messages and the number of errors are.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const CASES: &str = "tests/ui";
const RECORDED_WITH: &str = "rustc 1.95.";

/// Set for a second run of this program, which records the output for the cases in that folder.
const RECORD_IN: &str = "CACHEKIT_UI_FOLDER";

#[test]
fn wrong_attributes_are_explained() {
    if let Some(folder) = env::var_os(RECORD_IN) {
        return trybuild::TestCases::new().compile_fail(Path::new(&folder).join("*.rs"));
    }
    let version = Command::new("rustc").arg("--version").output().unwrap().stdout;
    if version.starts_with(RECORDED_WITH.as_bytes()) {
        return trybuild::TestCases::new().compile_fail(Path::new(CASES).join("*.rs"));
    }

    let folder = record_with_this_compiler();
    for case in cases() {
        let copy = folder.join(case.file_name().unwrap());
        assert_eq!(errors(&copy), errors(&case), "{case:?}");
    }
}

/// Every attribute in those files is wrong in one way.
#[test]
fn each_mistake_gives_exactly_one_error() {
    for case in cases() {
        let source = fs::read_to_string(&case).unwrap();
        let mistakes = source
            .lines()
            .map(str::trim)
            .filter(|line| line.starts_with("#[cachekit::") || line.starts_with("cachekit::key!"));
        assert_eq!(errors(&case).len(), mistakes.count(), "{case:?}");
    }
}

fn cases() -> impl Iterator<Item = PathBuf> {
    let paths = fs::read_dir(CASES).unwrap().map(|file| file.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "rs"))
}

/// The first line of each error. One with a code may be in the compiler's words, so it is only counted.
fn errors(case: &Path) -> Vec<String> {
    let output = fs::read_to_string(case.with_extension("stderr")).unwrap();
    let errors = output.lines().filter(|line| line.starts_with("error"));
    let errors = errors.map(|line| if line.starts_with("error[") { "error" } else { line });
    let mut errors = Vec::from_iter(errors.map(str::to_owned));
    errors.sort();
    errors
}

fn record_with_this_compiler() -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("ui");
    fs::create_dir_all(&folder).unwrap();
    for case in cases() {
        fs::copy(&case, folder.join(case.file_name().unwrap())).unwrap();
    }
    let mut recording = Command::new(env::current_exe().unwrap());
    recording.args(["--exact", "wrong_attributes_are_explained"]);
    let output = recording.env("TRYBUILD", "overwrite").env(RECORD_IN, &folder).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    folder
}
