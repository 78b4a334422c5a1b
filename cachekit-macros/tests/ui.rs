//! Each wrong attribute gives exactly one error, on the offending token, naming the fix.

use std::fs;

#[test]
fn wrong_attributes_are_explained() {
    trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
}

/// Every attribute in those files is wrong in one way.
#[test]
fn each_mistake_gives_exactly_one_error() {
    let paths = fs::read_dir("tests/ui").unwrap().map(|file| file.unwrap().path());
    for path in paths.filter(|path| path.extension().is_some_and(|extension| extension == "rs")) {
        let (source, errors) = (
            fs::read_to_string(&path).unwrap(),
            fs::read_to_string(path.with_extension("stderr")).unwrap(),
        );
        let mistakes = source
            .lines()
            .map(str::trim)
            .filter(|line| line.starts_with("#[cachekit::") || line.starts_with("cachekit::key!"));
        assert_eq!(
            errors.lines().filter(|line| line.starts_with("error")).count(),
            mistakes.count(),
            "{path:?}"
        );
    }
}
