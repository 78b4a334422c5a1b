use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use super::{Server, free_port, output_of};
use crate::{Certificates, block_until};

/// How to start a Redis server.
#[derive(Clone, Copy, Default)]
pub struct Setup<'a> {
    pub options: &'a [&'a str],
    /// It then takes only TLS, and asks for a client certificate.
    pub tls: Option<&'a Certificates>,
}

impl Setup<'_> {
    pub fn start(self) -> Server {
        self.start_with("redis-server", |_| Vec::new())
    }

    /// `more` gets the port, and gives further options.
    pub(super) fn start_with(self, program: &str, more: impl FnOnce(u16) -> Vec<String>) -> Server {
        let mut server = Server::start(|port, _| {
            let mut command = Command::new(program);
            command.args(["--bind", "127.0.0.1", "--save", "", "--repl-diskless-sync-delay", "0"]);
            command.args(
                self.listening_on(port)
                    .into_iter()
                    .flat_map(|(name, value)| [format!("--{name}"), value]),
            );
            command.args(self.options).args(more(port));
            (command, self.url("", &format!("127.0.0.1:{port}")))
        });
        server.client_options = self.client_options();
        server
    }

    pub(super) fn listening_on(self, port: u16) -> Vec<(&'static str, String)> {
        let Some([authority, certificate, key]) = self.tls.map(Certificates::paths) else {
            return vec![("port", port.to_string())];
        };
        vec![
            ("port", "0".to_owned()),
            ("tls-port", port.to_string()),
            ("tls-ca-cert-file", authority),
            ("tls-cert-file", certificate),
            ("tls-key-file", key),
            ("tls-cluster", "yes".to_owned()),
            ("tls-replication", "yes".to_owned()),
        ]
    }

    pub(super) fn client_options(self) -> Vec<String> {
        let options = |[authority, certificate, key]: [String; 3]| {
            ["--tls", "--cacert", &authority, "--cert", &certificate, "--key", &key]
                .map(str::to_owned)
        };
        self.tls.map(Certificates::paths).into_iter().flat_map(options).collect()
    }

    pub(super) fn url(self, topology: &str, rest: &str) -> String {
        match self.tls {
            None => format!("redis{topology}://{rest}"),
            Some(certificates) => format!("rediss{topology}://{rest}?{}", certificates.options()),
        }
    }
}

pub fn redis() -> Server {
    redis_with(&[])
}

/// The URL of an empty database on a server that the tests of this process share. It is for a test
/// that neither disturbs the server nor looks at its settings or counts.
pub fn redis_database() -> String {
    static SHARED: LazyLock<Server> = LazyLock::new(|| {
        let server = redis_with(&["--databases", "1024"]);
        server.stop_at_exit();
        server
    });
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    format!("{}/{}", SHARED.url, TAKEN.fetch_add(1, SeqCst))
}

pub fn redis_with(options: &[&str]) -> Server {
    Setup { options, tls: None }.start()
}

pub fn valkey() -> Server {
    Setup::default().start_with("valkey-server", |_| Vec::new())
}

pub fn redis_with_tls(certificates: &Certificates) -> Server {
    Setup { options: &[], tls: Some(certificates) }.start()
}

pub fn redis_cli(server: &Server, arguments: &[&str]) -> String {
    let port = server.port.to_string();
    output_of(
        Command::new("redis-cli").args(["-p", &port]).args(&server.client_options).args(arguments),
    )
}

/// How often the server has been sent `command`, whether it ran it or refused it.
pub fn redis_calls(server: &Server, command: &str) -> u64 {
    let stats = redis_cli(server, &["INFO", "commandstats"]);
    let line = stats.lines().find_map(|line| line.strip_prefix(&format!("cmdstat_{command}:")));
    let counts = line.unwrap_or_default().split(',').filter_map(|field| field.split_once('='));
    counts
        .filter(|(name, _)| ["calls", "rejected_calls"].contains(name))
        .map(|(_, count)| count.parse::<u64>().unwrap())
        .sum()
}

pub fn await_replication(replica: &Server) {
    block_until("the replica follows", || {
        redis_cli(replica, &["INFO", "replication"]).contains("master_link_status:up")
    });
}

pub fn is_primary(server: &Server) -> bool {
    // A sentinel closes a server's connections as it promotes it.
    let role = Command::new("redis-cli").args(["-p", &server.port.to_string(), "ROLE"]).output();
    role.unwrap().stdout.starts_with(b"master")
}

pub(super) fn addresses(servers: &[Server]) -> Vec<String> {
    servers.iter().map(|server| format!("127.0.0.1:{}", server.port)).collect()
}

/// A primary, a replica and their sentinels.
pub struct Replicated {
    pub primary: Server,
    pub replica: Server,
    pub sentinels: Vec<Server>,
    pub url: String,
}

impl Replicated {
    pub fn start() -> Self {
        Self::with(Setup::default(), 1)
    }

    pub fn with(setup: Setup<'_>, sentinels: usize) -> Self {
        let primary = setup.start();
        let replica = setup.start_with("redis-server", |_| {
            vec!["--replicaof".to_owned(), "127.0.0.1".to_owned(), primary.port.to_string()]
        });
        await_replication(&replica);

        let (count, quorum) = (sentinels, sentinels / 2 + 1);
        let sentinels: Vec<_> =
            (0..count).map(|_| sentinel(setup, primary.port, quorum, "")).collect();
        for sentinel in &sentinels {
            block_until("the sentinel knows the replica and the others", || {
                let ask = |question| redis_cli(sentinel, &["SENTINEL", question, "cache"]);
                ask("replicas").contains("master-link-status\nok")
                    && ask("master").contains(&format!("num-other-sentinels\n{}", count - 1))
            });
        }
        // The first address has nothing behind it.
        let hosts = format!("127.0.0.1:{},{}", free_port(), addresses(&sentinels).join(","));
        Self { url: setup.url("+sentinel", &format!("{hosts}/cache")), primary, replica, sentinels }
    }
}

/// It watches the primary `cache` at `primary_port`.
pub fn sentinel(setup: Setup<'_>, primary_port: u16, quorum: usize, more_settings: &str) -> Server {
    let mut sentinel = Server::start(|port, folder| {
        let listening =
            setup.listening_on(port).into_iter().map(|(name, value)| format!("{name} {value}\n"));
        let settings = format!(
            "bind 127.0.0.1\n{}sentinel monitor cache 127.0.0.1 {primary_port} {quorum}\n\
             sentinel down-after-milliseconds cache 2000\nsentinel failover-timeout cache 5000\n\
             {more_settings}\n",
            String::from_iter(listening)
        );
        std::fs::write(folder.join("sentinel.conf"), settings).unwrap();
        let mut command = Command::new("redis-server");
        command.arg(folder.join("sentinel.conf")).arg("--sentinel");
        (command, setup.url("+sentinel", &format!("127.0.0.1:{port}/cache")))
    });
    sentinel.client_options = setup.client_options();
    sentinel
}
