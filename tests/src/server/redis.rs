use std::process::Command;

use super::{Server, free_port, output_of};
use crate::{Certificates, block_until};

fn start(program: &str, options: &[&str]) -> Server {
    Server::start(|port, _| {
        let mut command = Command::new(program);
        command
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
            .args(options);
        (command, format!("redis://127.0.0.1:{port}"))
    })
}

pub fn redis() -> Server {
    redis_with(&[])
}

pub fn redis_with(options: &[&str]) -> Server {
    start("redis-server", options)
}

pub fn valkey() -> Server {
    start("valkey-server", &[])
}

/// It asks for a client certificate.
pub fn redis_with_tls(certificates: &Certificates) -> Server {
    let [authority, certificate, key] = certificates.paths();
    Server::start(|port, _| {
        let mut command = Command::new("redis-server");
        command.args([
            "--bind",
            "127.0.0.1",
            "--port",
            "0",
            "--save",
            "",
            "--tls-port",
            &port.to_string(),
        ]);
        command.args([
            "--tls-ca-cert-file",
            &authority,
            "--tls-cert-file",
            &certificate,
            "--tls-key-file",
            &key,
        ]);
        (command, format!("rediss://127.0.0.1:{port}?{}", certificates.options()))
    })
}

pub fn redis_cli(server: &Server, arguments: &[&str]) -> String {
    output_of(Command::new("redis-cli").args(["-p", &server.port.to_string()]).args(arguments))
}

fn addresses(servers: &[Server]) -> Vec<String> {
    servers.iter().map(|server| format!("127.0.0.1:{}", server.port)).collect()
}

/// Three primaries.
pub struct Cluster {
    pub nodes: [Server; 3],
    pub url: String,
}

impl Cluster {
    pub fn start() -> Self {
        let nodes = [(); 3].map(|()| {
            redis_with(&["--cluster-enabled", "yes", "--cluster-port", &free_port().to_string()])
        });
        output_of(
            Command::new("redis-cli")
                .args(["--cluster", "create"])
                .args(addresses(&nodes))
                .arg("--cluster-yes"),
        );
        block_until("the cluster is up", || {
            nodes
                .iter()
                .all(|node| redis_cli(node, &["CLUSTER", "INFO"]).contains("cluster_state:ok"))
        });
        Self { url: format!("redis+cluster://{}", addresses(&nodes).join(",")), nodes }
    }
}

/// A primary, a replica and a sentinel.
pub struct Replicated {
    pub primary: Server,
    pub replica: Server,
    pub sentinel: Server,
    pub url: String,
}

impl Replicated {
    pub fn start() -> Self {
        let primary = redis_with(&["--repl-diskless-sync-delay", "0"]);
        let replica = redis_with(&["--replicaof", "127.0.0.1", &primary.port.to_string()]);
        block_until("the replica follows", || {
            redis_cli(&replica, &["INFO", "replication"]).contains("master_link_status:up")
        });
        let sentinel = Server::start(|port, folder| {
            let settings = format!(
                "bind 127.0.0.1\nport {port}\nsentinel monitor cache 127.0.0.1 {} 1\n\
                 sentinel down-after-milliseconds cache 2000\nsentinel failover-timeout cache 5000\n",
                primary.port
            );
            std::fs::write(folder.join("sentinel.conf"), settings).unwrap();
            let mut command = Command::new("redis-server");
            command.arg(folder.join("sentinel.conf")).arg("--sentinel");
            // The first address has nothing behind it.
            (command, format!("redis+sentinel://127.0.0.1:{},127.0.0.1:{port}/cache", free_port()))
        });
        block_until("the sentinel knows the replica", || {
            redis_cli(&sentinel, &["SENTINEL", "replicas", "cache"])
                .contains("master-link-status\nok")
        });
        Self { url: sentinel.url.clone(), primary, replica, sentinel }
    }
}
