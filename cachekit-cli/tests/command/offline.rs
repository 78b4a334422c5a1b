use crate::{cachekit, run};

#[test]
fn a_wrong_invocation_names_its_cause() {
    let cases: [(&[&str], &str); 6] = [
        (&["list"], "pass --url or set CACHE_URL"),
        (&["--url", "memory://", "list"], "own process"),
        (&["--url", "reddis://:hunter2@host", "list"], "names no store"),
        (&["redis://:hunter2@host", "list"], "unrecognized subcommand"),
        (&["list", "a", "\u{1b}[2J"], "unexpected argument"),
        (&["del"], "KEY"),
    ];
    for (arguments, cause) in cases {
        run(&mut cachekit(arguments)).fails(2, cause);
    }
}

#[test]
fn the_environment_is_read_as_the_library_reads_it() {
    let with =
        |variables: &[(&str, &str)]| run(cachekit(&["list"]).envs(variables.iter().copied()));
    with(&[("CACHE_URL", " \"first://\"\r"), ("REDIS_URL", "second://")])
        .fails(2, "first:// names no store");
    with(&[("CACHE_URL", ""), ("REDIS_URL", "second://")]).fails(2, "second:// names no store");
    with(&[("CACHE_TTL", "soon")])
        .fails(2, "CACHE_TTL is \"soon\", but takes seconds or a duration");
    with(&[("CACHE_MAX_BYTES", "64M")]).fails(2, "CACHE_MAX_BYTES");
    with(&[("CACHE_URL", "user:hunter2@host")]).fails(2, "CACHE_URL");
}

#[test]
fn a_doubtful_variable_is_warned_of() {
    for (variable, value, warning) in [
        ("CACHE_DEFAULT_TTL", "60", "is ignored; the nearest is CACHE_TTL"),
        ("CACHE_NAMSPACE", "shop", "the nearest is CACHE_NAMESPACE"),
        ("CACHE_TIMEOUT", "1s", "the nearest is CACHE_STORE_TIMEOUT"),
        ("CACHEKIT_URL", "redis://:hunter2@host", "the nearest is CACHE_URL"),
        ("cache_ttl", "60", "the nearest is CACHE_TTL"),
        ("CACHE_DIR", "/tmp", "one of URL, "),
        ("CACHE_STORE_TIMEOUT", "500", "CACHE_STORE_TIMEOUT is \"500\", which is read as seconds"),
        (
            "CACHE_NAMESPACE",
            "shop # prod",
            "\"shop # prod\", which has a comment, and is read with that",
        ),
        ("CACHE_BACKPLANE_URL", "redis://:hunter2@$HOST", "that nothing has expanded"),
    ] {
        run(cachekit(&["list"]).env(variable, value)).fails(2, warning);
    }
    let sound =
        [("CACHE_TTL", "60"), ("CACHE_UNSET", ""), ("CACHED", "1"), ("CACHE_NAMESPACE", "a#1")];
    assert!(!run(cachekit(&["list"]).envs(sound)).err.contains("warning"));
}

#[test]
fn init_binds_every_server_to_loopback() {
    for store in ["redis", "valkey", "postgres", "memcached", "etcd", "mongodb"] {
        let recipe = run(&mut cachekit(&["init", store, "--json", "--namespace", "shop"])).json();
        let (compose, url) = (
            recipe["compose"].as_str().unwrap(),
            recipe["environment"]["CACHE_URL"].as_str().unwrap(),
        );
        let port = url.split("127.0.0.1:").nth(1).unwrap().split('/').next().unwrap();
        assert!(compose.contains(&format!("ports: [\"127.0.0.1:{port}:{port}\"]")), "{compose}");
        let text = run(&mut cachekit(&["init", store, "--namespace", "shop"])).succeeds();
        assert!(
            text.starts_with(compose)
                && text.contains("CACHE_NAMESPACE=shop")
                && text.contains("from_env()")
        );
    }
}

#[test]
fn completions_are_printed_and_a_closed_pipe_is_quiet() {
    assert!(run(&mut cachekit(&["completions", "bash"])).succeeds().contains("--namespace"));
    for arguments in [&["completions", "zsh"][..], &["init"]] {
        let (_, closed) = std::io::pipe().unwrap();
        let ran = run(cachekit(arguments).stdout(closed));
        assert_eq!((ran.code, &*ran.err), (0, ""));
    }
}
