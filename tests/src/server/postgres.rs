use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use super::process::at_exit;
use super::{Server, output_of};
use crate::{Certificates, block_until};

const NOBODY: u32 = 65534;
const NO_FSYNC: &str = "fsync=off";

/// Neither PostgreSQL nor PgBouncer runs as root, so root hands them and their folder to nobody.
fn unprivileged(program: &str, folder: &Path) -> Command {
    let mut command = Command::new(program);
    if output_of(Command::new("id").arg("-u")) == "0" {
        let files = fs::read_dir(folder).unwrap().map(|file| file.unwrap().path());
        files
            .chain([folder.to_owned()])
            .for_each(|path| chown(path, Some(NOBODY), Some(NOBODY)).unwrap());
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder);
    command
}

pub fn postgres() -> Server {
    start(None, &[NO_FSYNC])
}

/// One that waits for its disk, as in production.
pub fn durable_postgres() -> Server {
    start(None, &[])
}

/// One that logical replication can subscribe to.
pub fn publishing_postgres() -> Server {
    start(None, &[NO_FSYNC, "wal_level=logical"])
}

pub fn postgres_with_tls(certificates: &Certificates) -> Server {
    start(Some(certificates), &[NO_FSYNC])
}

/// Whether a database takes its collation from ICU, as from version 15.
pub fn has_icu() -> bool {
    // Not every build that has the option has the library. Where there is no pg_config, take it that it has.
    let options = Command::new("pg_config").arg("--configure").output().map(|it| it.stdout);
    output_of(Command::new("initdb").arg("--help")).contains("--locale-provider")
        && !String::from_utf8_lossy(&options.unwrap_or_default()).contains("--without-icu")
}

/// The files of a new server, which are quicker to copy than to make. The user is `cache` and the
/// password `secret`. With ICU, the collation is not byte order.
static NEW_DATA: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = TempDir::new().unwrap().keep();
    at_exit("rm -rf \"$0\"", &folder);
    fs::write(folder.join("password"), "secret").unwrap();
    let mut initdb = unprivileged("initdb", &folder);
    initdb
        .args("-D data -U cache -A md5 --pwfile=password --no-sync -E UTF8 --locale=C".split(' '));
    if has_icu() {
        initdb.args(["--locale-provider=icu", "--icu-locale=en-US"]);
    }
    output_of(&mut initdb);
    folder.join("data")
});

fn start(certificates: Option<&Certificates>, more_settings: &[&str]) -> Server {
    let mut server = Server::start(|port, folder| {
        let mut settings = vec![
            format!("port={port}"),
            "listen_addresses=127.0.0.1".into(),
            format!("unix_socket_directories={}", folder.display()),
        ];
        settings.extend(more_settings.iter().map(|&setting| setting.to_owned()));
        if let Some([authority, certificate, key]) = certificates.map(Certificates::paths) {
            let own_key = folder.join("key.pem");
            fs::copy(key, &own_key).unwrap();
            fs::set_permissions(&own_key, Permissions::from_mode(0o600)).unwrap();
            settings.extend([
                "ssl=on".into(),
                format!("ssl_ca_file={authority}"),
                format!("ssl_cert_file={certificate}"),
                format!("ssl_key_file={}", own_key.display()),
            ]);
        }
        output_of(unprivileged("cp", folder).arg("-Rp").arg(&*NEW_DATA).arg("."));
        let mut command = unprivileged("postgres", folder);
        command.args(["-D", "data"]).args(settings.iter().flat_map(|setting| ["-c", setting]));
        (command, format!("postgres://cache:secret@127.0.0.1:{port}/postgres"))
    });
    server.stop_signal = "QUIT";
    block_until("PostgreSQL is ready", || server.log().contains("ready to accept connections"));
    server
}

/// A copy of `primary` as it is now, which gets none of its later changes.
pub fn standby(primary: &Server) -> Server {
    let mut server = Server::start(|port, folder| {
        let copy = ["-d", &primary.url, "-D", "data", "--checkpoint=fast", "--no-sync"];
        output_of(unprivileged("pg_basebackup", folder).args(copy));
        fs::write(folder.join("data/standby.signal"), "").unwrap();
        let mut command = unprivileged("postgres", folder);
        command.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-F", "-p", &port.to_string()]);
        (command, format!("postgres://cache:secret@127.0.0.1:{port}/postgres"))
    });
    server.stop_signal = "QUIT";
    block_until("the standby is ready", || server.log().contains("ready to accept read-only"));
    server
}

/// In transaction mode, with fewer connections to the server than a store's pool has.
pub fn pgbouncer(postgres: &Server) -> Server {
    Server::start(|port, folder| {
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = \
             127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = md5\nauth_file = \
             users\npool_mode = transaction\ndefault_pool_size = 3\n",
            postgres.port
        );
        fs::write(folder.join("pgbouncer.ini"), settings).unwrap();
        fs::write(folder.join("users"), "\"cache\" \"secret\"\n\"app\" \"secret\"\n").unwrap();
        let mut command = unprivileged("pgbouncer", folder);
        command.arg("pgbouncer.ini");
        (command, format!("postgres://cache:secret@127.0.0.1:{port}/postgres"))
    })
}

pub fn psql(server: &Server, query: &str) -> String {
    output_of(Command::new("psql").args([&server.url, "-XAtc", query]))
}
