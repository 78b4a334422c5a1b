//! A proxy that spreads keys over several Redis servers.

use std::fs;
use std::process::Command;

use super::{Server, free_port};

pub fn twemproxy(shards: &[Server]) -> Server {
    Server::start(|port, folder| {
        let shards = String::from_iter(
            shards.iter().map(|shard| format!("   - 127.0.0.1:{}:1\n", shard.port)),
        );
        let settings = format!(
            "redis:\n  listen: 127.0.0.1:{port}\n  redis: true\n  hash: md5\n  servers:\n{shards}"
        );
        fs::write(folder.join("twemproxy.yml"), settings).unwrap();
        let mut command = Command::new("nutcracker");
        command.args([
            "-c",
            "twemproxy.yml",
            "-m",
            "65536",
            "-a",
            "127.0.0.1",
            "-s",
            &free_port().to_string(),
        ]);
        (command, format!("redis://127.0.0.1:{port}"))
    })
}
