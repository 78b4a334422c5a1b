use std::fs::{self, File};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use tempfile::TempDir;
use tokio::net::TcpSocket;

use crate::block_until;

/// Below the range that outgoing connections take theirs from, so none can take it meanwhile.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next =
        || (10_000 + (std::process::id() * 997 + TAKEN.fetch_add(1, SeqCst)) % 20_000) as u16;
    // It does not listen: another thread's child may hold it for a moment, and must block no server.
    let is_free = |&port: &u16| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(([127, 0, 0, 1], port).into()).is_ok()
    };
    std::iter::repeat_with(next).find(is_free).unwrap()
}

/// What the command prints, which must succeed.
pub fn output_of(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; tests/run installs it"));
    assert!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

pub struct Server {
    pub port: u16,
    pub url: String,
    command: Command,
    child: Child,
    /// The signal that stops it, and its children with it, at once.
    pub(super) stop_signal: &'static str,
    /// What its command-line client needs besides the port.
    pub(super) client_options: Vec<String>,
    folder: TempDir,
}

impl Server {
    /// `describe` gets a free port and an empty folder, and gives the command and the URL.
    pub fn start(describe: impl FnOnce(u16, &Path) -> (Command, String)) -> Self {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        let (mut command, url) = describe(port, folder.path());
        let log = File::create(folder.path().join("log")).unwrap();
        command
            .current_dir(folder.path())
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        let mut server = Self {
            port,
            url,
            child: spawn(&mut command),
            command,
            stop_signal: "KILL",
            client_options: Vec::new(),
            folder,
        };
        server.await_port();
        server
    }

    fn await_port(&mut self) {
        block_until("the server listens", || {
            assert!(
                self.child.try_wait().unwrap().is_none(),
                "{:?} ended:\n{}",
                self.command,
                self.log()
            );
            TcpStream::connect(("127.0.0.1", self.port)).is_ok()
        });
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("log")).unwrap()).into_owned()
    }

    fn signal(&self, name: &str) {
        output_of(Command::new("sh").arg("-c").arg(format!("kill -{name} {}", self.child.id())));
    }

    pub fn freeze(&self) {
        self.signal("STOP");
        self.signal_children("STOP");
    }

    pub fn thaw(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            self.signal_children("CONT");
            self.signal("CONT");
        }
    }

    /// PostgreSQL has a process for each connection. One may have ended meanwhile.
    fn signal_children(&self, name: &str) {
        let parent = self.child.id().to_string();
        Command::new("pkill").args([&format!("-{name}"), "-P", &parent]).status().unwrap();
    }

    pub fn kill(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            if self.stop_signal != "KILL" {
                self.thaw();
            }
            self.signal(self.stop_signal);
            self.child.wait().unwrap();
        }
    }

    /// For a server that is never dropped: stops it when this process ends, however that happens.
    pub(super) fn stop_at_exit(&self) {
        at_exit(
            &format!("kill -{} {}; rm -rf \"$0\"", self.stop_signal, self.child.id()),
            self.folder(),
        );
    }

    pub fn restart(&mut self) {
        self.kill();
        self.child = spawn(&mut self.command);
        self.await_port();
    }
}

/// Runs a shell `script`, with `path` as its `$0`, once its input closes with this process.
pub(super) fn at_exit(script: &str, path: &Path) {
    let mut watcher = Command::new("sh");
    watcher.arg("-c").arg(format!("trap '' INT; read -r _; {script}")).arg(path);
    std::mem::forget(spawn(
        watcher.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()),
    ));
}

fn spawn(command: &mut Command) -> Child {
    command
        .spawn()
        .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}; tests/run installs it"))
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
