//! The examples, as the README runs them.

use std::process::{Command, Output};

use cachekit_tests::server::{self, output_of};

pub(crate) fn example(name: &str) -> Command {
    let mut command = Command::new(
        std::path::Path::new(env!("CARGO_BIN_EXE_history")).with_file_name("examples").join(name),
    );
    command.env_remove("CACHE_URL").env_remove("REDIS_URL");
    command
}

fn replay(trace: &[u8], url: &str) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace).unwrap();
    example("replay").arg(file.path()).arg(url).output().unwrap()
}

fn assert_loads_equal_distinct_keys(url: &str) {
    let report = String::from_utf8(replay(b"\xef\xbb\xbf1\r\n2\n 1 \n\n3\r2", url).stdout).unwrap();
    assert!(
        report.starts_with(
            "accesses       5\ndistinct keys  3\nhits           2 (40.00%)\nloads          \
             3\nstore errors   0\n"
        ),
        "{report}"
    );
}

#[test]
#[ignore = "needs the examples built"]
fn the_small_examples_show_what_they_say() {
    let cases = [
        ("quickstart", "stats: hits 1, misses 2, loads 2, evictions 1"),
        ("wrap", "hit:  15"),
        ("swap_store", "(composing a greeting)\nHello, Ada!\nHello, Ada!"),
        ("custom_store", "the store conforms"),
        ("testing", "61 s apart: (1, 2)"),
    ];
    for (name, expected) in cases {
        assert!(output_of(&mut example(name)).contains(expected), "{name}");
    }
}

/// On a busy machine a token or an error may expire between two crowds, so only bounds are certain there.
#[test]
#[ignore = "needs the examples built"]
fn the_api_client_spares_its_server() {
    let printed = output_of(&mut example("api_client"));
    let numbers = |line: &str| {
        let words = line.split([' ', ',']).filter_map(|word| word.parse().ok());
        <[u32; 4]>::try_from(Vec::from_iter(words)).unwrap()
    };
    let [first, revoked, limited, early, later] = Vec::from_iter(printed.lines().map(numbers))[..]
    else {
        panic!("{printed}")
    };
    assert_eq!([first, later], [[200, 0, 1, 1]; 2], "{printed}");
    assert_eq!([revoked[1], revoked[3], limited[1], limited[2]], [0, 1, 200, 1], "{printed}");
    assert!(matches!(early, [200, 200, 0, 0] | [200, 0, 1, _]), "{printed}");
}

#[test]
#[ignore = "needs the examples built"]
fn replay_counts_a_trace_and_names_the_line_of_a_bad_one() {
    assert_loads_equal_distinct_keys("memory://");
    let missing = example("replay").arg("no-such-trace").output().unwrap();
    for (output, cause) in [
        (replay(b"1\n2\nx\xff\n", "memory://"), "line 3"),
        (replay(b"", "memory://"), "has no keys"),
        (missing, "no-such-trace"),
    ] {
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
}

#[test]
#[ignore = "needs a server"]
fn replay_works_on_redis() {
    assert_loads_equal_distinct_keys(&server::redis_database());
}

#[test]
#[ignore = "needs a server"]
fn the_token_in_a_file_logs_in_on_redis() {
    let (server, file) =
        (server::redis_with(&["--requirepass", "token"]), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, "token\n").unwrap();
    assert!(output_of(example("credentials").arg(&server.url).arg(file.path())).contains("Hello"));
}
