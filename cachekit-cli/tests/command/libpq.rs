//! A PostgreSQL URL and its variables lead where they lead psql, and as safely.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use cachekit_tests::server::{self, Server, free_port, psql};
use cachekit_tests::{Certificates, block_until};
use tempfile::TempDir;

use crate::{Ran, cachekit, run};

type Variables<'a> = &'a [(&'a str, &'a str)];

/// One to a line: a URL, its variables, and what must come of them. Without that, we arrive where psql does.
///
/// - `!! CAUSE`: psql fails, and we name this cause.
/// - `!= CAUSE`: psql connects, and we refuse with this cause.
/// - `== URL`: psql does not take it or reads it otherwise than sqlx, and we arrive where psql does with this one.
const CASES: &str = include_str!("libpq.txt");

/// Fails each attempt to create a table, and says where that was.
const WITNESS: &str = "CREATE FUNCTION witness() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
      RAISE 'arrived <port %, database %, user %, path %, memory %, address %, tls %>', current_setting('port'), current_database(),
        session_user, current_setting('search_path'), current_setting('work_mem'), inet_server_addr(),
        (SELECT (ssl, client_dn) FROM pg_stat_ssl WHERE pid = pg_backend_pid());
    END $$;
    CREATE EVENT TRIGGER witness ON ddl_command_start WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION witness()";

const RULES: &str = "hostnossl all in_clear all md5\nhostssl all in_clear all reject\nhostssl all by_tls all md5\n\
    host all by_tls all reject\nhost all all all md5\nlocal all all md5\n";

fn prepare(server: &Server, first_rule: &str) {
    psql(server, WITNESS);
    for role in ["in_clear", "by_tls", "certified", "a b@c"] {
        psql(server, &format!("CREATE ROLE \"{role}\" SUPERUSER LOGIN PASSWORD 'secret'"));
    }
    psql(server, r"CREATE ROLE odd SUPERUSER LOGIN PASSWORD $$p@ss:w/r+d\'$$");
    for database in ["other", "cache", "a b"] {
        psql(server, &format!("CREATE DATABASE \"{database}\" TEMPLATE postgres"));
    }
    fs::write(server.folder().join("data/pg_hba.conf"), format!("{first_rule}\n{RULES}")).unwrap();
    psql(server, "SELECT pg_reload_conf()");
    block_until("it has read its rules", || server.log().contains("reloading configuration"));
}

/// Where a client arrived, or else its error.
fn arrival(command: &mut Command, variables: &[(String, String)]) -> Result<String, String> {
    let output = command.envs(variables.iter().cloned()).output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    let place = error.split_once("arrived <").and_then(|(_, rest)| rest.split_once('>'));
    place.map(|(place, _)| place.to_owned()).ok_or_else(|| error.clone())
}

#[test]
#[ignore = "needs a server"]
fn each_url_leads_where_it_leads_psql_on_postgres() {
    // The certificate serves as that of the role `certified` too, and the other has only a common name.
    let (own, bare) = (
        Certificates::for_names("certified", &["127.0.0.1"]),
        Certificates::for_names("localhost", &[]),
    );
    let bound = Certificates::beyond_its_authority("db.shop.test");
    let [own_server, bare_server, bound_server] =
        [&own, &bare, &bound].map(server::postgres_with_tls);
    let servers = [server::postgres(), own_server, bare_server];
    servers
        .iter()
        .zip(["", "hostssl all certified all cert", ""])
        .for_each(|(it, rule)| prepare(it, rule));
    let [plain, tls, common] = servers.each_ref().map(|server| server.port.to_string());
    let [authority, certificate, key] = own.paths();

    let (home, empty) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let read = |path: &str| fs::read_to_string(path).unwrap();
    fs::create_dir(home.path().join(".postgresql")).unwrap();
    for (name, mode, text) in [
        (
            ".pgpass",
            0o600,
            format!(
                "# *:*:*:*:x\n*:1:*:*:x\n*:*:*:odd:p@ss\\:w/r+d\\\\'\r\n127.0.0.1:{plain}:other:cache:secret\n"
            ),
        ),
        ("open", 0o644, "*:*:*:*:secret".into()),
        ("closed", 0o600, "*:*:*:*:secret".into()),
        (
            ".pg_service.conf",
            0o600,
            format!(
                "[shop]\n# note\nhost=127.0.0.1\r\n port={tls}\ndbname=other\nsslmode=require\n[next]\nport=1\n[loud]\nPORT=1\n[quoted]\nport=\"1\""
            ),
        ),
        ("pg_service.conf", 0o600, format!("[wide]\nhost=127.0.0.1\nport={plain}\nport=1")),
        (".postgresql/root.crt", 0o600, read(&authority) + &read(&bare.paths()[1])),
        (".postgresql/postgresql.crt", 0o600, read(&certificate)),
        (".postgresql/postgresql.key", 0o600, read(&key)),
    ] {
        fs::write(home.path().join(name), text).unwrap();
        fs::set_permissions(home.path().join(name), fs::Permissions::from_mode(mode)).unwrap();
    }
    let (socket, home) =
        (servers[0].folder().display().to_string(), home.path().display().to_string());
    let words = [
        ("LOGIN", "postgres://cache:secret@".to_owned()),
        ("PLAIN", plain),
        ("TLS", tls),
        ("COMMON", common),
        ("CLOSED", free_port().to_string()),
        ("SOCKET", socket.clone()),
        ("ESCAPED", socket.replace('/', "%2F")),
        ("CA", authority.clone()),
        ("OTHER_CA", bare.paths()[0].clone()),
        ("BOUND", bound_server.port.to_string()),
        ("BOUND_CA", bound.paths()[0].clone()),
        ("PEM", read(&authority)),
        ("CERT", certificate),
        ("KEY", format!("{home}/.postgresql/postgresql.key")),
        ("HOME", home),
    ];
    let fill = |text: &str| {
        words
            .iter()
            .fold(text.to_owned(), |text, (word, it)| text.replace(&format!("<{word}>"), it))
    };

    let has_direct_tls = psql(&servers[0], "SHOW server_version_num").as_str() >= "17";
    let cases = CASES.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let cases = cases.filter_map(|line| {
        line.strip_prefix("17: ").map_or(Some(line), |it| has_direct_tls.then_some(it))
    });
    let mut wrong = Vec::new();
    for case in cases.clone() {
        let verdict = [" !! ", " != ", " == "]
            .into_iter()
            .find_map(|sign| Some((sign.trim(), case.split_once(sign)?)));
        let (sign, (given, detail)) = verdict.unwrap_or(("", (case, "")));
        let split = |text: &str| {
            let mut words = text.split(' ');
            let url = fill(words.next().unwrap());
            let variables = words
                .map(|it| it.split_once('=').unwrap())
                .map(|(name, it)| (name.to_owned(), fill(it)));
            (
                url,
                Vec::from_iter(
                    [("HOME".into(), empty.path().display().to_string())]
                        .into_iter()
                        .chain(variables),
                ),
            )
        };
        let (url, variables) = split(given);
        let ours = arrival(&mut cachekit(&["--url", &url, "list"]), &variables);
        let (url, variables) = if sign == "==" { split(detail) } else { (url, variables) };
        let mut psql = Command::new("psql");
        psql.env_clear().env("PATH", std::env::var("PATH").unwrap());
        let theirs = arrival(psql.args([&url, "-Xwc", "CREATE TABLE probe ()"]), &variables);
        let agree = match (sign, &ours, &theirs) {
            ("" | "==", Ok(ours), Ok(theirs)) => ours == theirs,
            ("!!", Err(ours), Err(_)) | ("!=", Err(ours), Ok(_)) => ours.contains(detail),
            _ => false,
        };
        wrong.extend((!agree).then(|| format!("{case}\n  ours: {ours:?}\n  psql: {theirs:?}\n")));
    }
    assert!(wrong.is_empty() && cases.count() >= 50, "{}", wrong.concat());
}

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
