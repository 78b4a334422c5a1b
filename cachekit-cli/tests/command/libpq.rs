//! A PostgreSQL URL and its variables lead where they lead psql, and as safely.

use std::process::Command;

use cachekit_tests::Certificates;
use cachekit_tests::server::{self, Server, free_port, psql};

use crate::{Ran, cachekit, run};

type Variables<'a> = &'a [(&'a str, &'a str)];

fn list(url: &str, variables: Variables<'_>) -> Ran {
    run(cachekit(&["--url", url, "list"]).envs(variables.iter().copied()))
}

fn psql_connects(url: &str, variables: Variables<'_>) -> bool {
    let mut psql = Command::new("psql");
    let output = psql.args([url, "-Xwc", "SELECT"]).envs(variables.iter().copied()).output();
    output.unwrap().status.success()
}

#[test]
#[ignore = "needs a server"]
fn options_override_the_rest_of_a_url_on_postgres() {
    let servers = [server::postgres(), server::postgres()];
    let ([wrong, right], closed) = (servers.each_ref().map(|server| server.port), free_port());
    let (folder, port) = (servers[1].folder().display(), right.to_string());
    let has_table = |server: &Server| psql(server, "SELECT to_regclass('cachekit')") == "cachekit";
    let cases: [(String, Variables<'_>); 9] = [
        (format!("127.0.0.1:{wrong}/postgres?port={right}"), &[]),
        (format!("127.0.0.1:{wrong}/postgres?host={folder}&port={right}"), &[]),
        (format!("127.0.0.2:{right}/postgres?host={folder}"), &[]),
        (format!("127.0.0.1:{wrong}/postgres?host=127.0.0.1,127.0.0.1&port={closed},{right}"), &[]),
        (format!("127.0.0.1:{wrong},127.0.0.1:{closed}/postgres?port={right}"), &[]),
        (format!("localhost:{wrong}/postgres?hostaddr=127.0.0.1&port={right}"), &[]),
        (format!("127.0.0.1:{right}/other?dbname=postgres"), &[("PGPORT", "1")]),
        ("localhost/postgres?hostaddr=127.0.0.1".into(), &[("PGPORT", &port)]),
        (format!(":{right}/postgres"), &[("PGHOSTADDR", "127.0.0.1")]),
    ];
    for (rest, variables) in cases {
        let url = format!("postgres://cache:secret@{rest}");
        list(&url, variables).succeeds();
        assert_eq!(servers.each_ref().map(has_table), [false, true], "{rest}");
        let mut psql = Command::new("psql");
        psql.args([&url, "-Xwc", "DROP TABLE cachekit"]).envs(variables.iter().copied());
        server::output_of(&mut psql);
    }
    list("postgres://127.0.0.1:1,127.0.0.1:2/db?host=127.0.0.1", &[]).fails(2, "one for each host");
}

#[test]
#[ignore = "needs a server"]
fn a_demand_for_security_is_met_or_refused_on_postgres() {
    let (server, certificates) = (server::postgres(), Certificates::generate());
    let (secure, roots) = (server::postgres_with_tls(&certificates), &certificates.paths()[0]);
    let verified = format!("{}?sslmode=verify-full&sslrootcert={roots}", secure.url);
    let plain = |query: &str| format!("{}?{query}", server.url);
    let cases: [(String, Variables<'_>, &str); 15] = [
        (plain("ssl=true"), &[("PGSSLMODE", "disable")], "TLS"),
        (plain("sslmode=disable&ssl=true"), &[], "TLS"),
        (plain(""), &[("PGREQUIRESSL", "1")], "TLS"),
        (plain(""), &[("PGCHANNELBINDING", "require")], "channel binding"),
        (plain(""), &[("PGGSSENCMODE", "require")], "gssencmode"),
        (plain(""), &[("PGREQUIREAUTH", "scram-sha-256")], "require_auth"),
        (
            plain(&format!("host={}", server.folder().display())),
            &[("PGREQUIREPEER", "x")],
            "requirepeer",
        ),
        (plain("sslmode=prefer&sslrootcert=system"), &[], "verify-full"),
        (plain("sslmode=disable"), &[("PGSSLROOTCERT", "system")], "verify-full"),
        (plain("sslmode=prefer&sslrootcert=%73ystem"), &[], "verify-full"),
        (verified.clone(), &[("PGSSLCRL", roots)], "PGSSLCRL"),
        (verified.clone(), &[("PGSSLCRLDIR", "/")], "PGSSLCRLDIR"),
        (format!("{verified}&sslcrl={roots}"), &[], "sslcrl"),
        (verified.clone(), &[("PGSSLMINPROTOCOLVERSION", "TLSv1.3")], "ssl_min_protocol_version"),
        (verified.clone(), &[("PGSSLCERTMODE", "require")], "sslcertmode"),
    ];
    for (url, variables, cause) in cases {
        list(&url, variables).fails(2, cause);
    }

    psql(&secure, "SET password_encryption = 'scram-sha-256'; ALTER ROLE cache PASSWORD 'secret'");
    let cases: [(String, Variables<'_>); 7] = [
        (verified.clone(), &[("PGCHANNELBINDING", "require")]),
        (format!("{verified}&sslcrl="), &[("PGSSLCRL", roots)]),
        (verified, &[("PGSSLMINPROTOCOLVERSION", "TLSv1.2"), ("PGGSSENCMODE", "prefer")]),
        (plain("ssl=true&sslmode=disable"), &[("PGSSLCRL", roots)]),
        (plain("sslrootcert="), &[("PGSSLROOTCERT", "system"), ("PGSSLCERTMODE", "disable")]),
        (plain("channel_binding=disable"), &[("PGCHANNELBINDING", "require")]),
        (plain(""), &[("PGREQUIRESSL", "1"), ("PGSSLMODE", "disable"), ("PGREQUIREPEER", "x")]),
    ];
    for (url, variables) in cases {
        assert!(psql_connects(&url, variables), "{url} {variables:?}");
        list(&url, variables).succeeds();
    }
}
