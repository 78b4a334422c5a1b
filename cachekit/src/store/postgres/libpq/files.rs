//! The files in which libpq finds services and passwords.

use std::fs;
use std::path::{Path, PathBuf};

use tokio_postgres::Config;

use super::endpoints::{Endpoint, SOCKET_FOLDERS};
use super::parameters::{Parameters, variable};

/// A file of the user's, by its name under their home, and by that on Windows.
pub(super) fn of_user(name: &str, on_windows: &str) -> Option<PathBuf> {
    let path = match cfg!(windows) {
        true => Path::new(&std::env::var_os("APPDATA")?).join("postgresql").join(on_windows),
        false => Path::new(&std::env::var_os("HOME")?).join(name),
    };
    path.is_file().then_some(path)
}

/// The parameters of the service `name`, from the user's file or else from the system's.
pub(super) fn service(name: &str) -> Option<Vec<(String, String)>> {
    let given = |name| Some(variable(name)).filter(|path| !path.is_empty()).map(PathBuf::from);
    let own = given("PGSERVICEFILE").or_else(|| of_user(".pg_service.conf", ".pg_service.conf"));
    let system = given("PGSYSCONFDIR").unwrap_or_else(|| "/etc/postgresql-common".into());
    own.into_iter().chain([system.join("pg_service.conf")]).find_map(|path| {
        let text = fs::read_to_string(path).ok()?;
        let mut lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
        lines.find(|line| line.starts_with(&format!("[{name}]")))?;
        let lines = lines.take_while(|line| !line.starts_with('['));
        let pairs =
            lines.filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once('='));
        Some(pairs.map(|(name, value)| (name.trim().to_owned(), value.to_owned())).collect())
    })
}

/// The text of a password file.
#[derive(Default)]
pub(super) struct Passwords(String);

impl Passwords {
    /// It is empty if there is a password already.
    pub(super) fn take(parameters: &mut Parameters<'_>) -> Self {
        let path = parameters.take("passfile").map(PathBuf::from);
        let path = path.or_else(|| of_user(".pgpass", "pgpass.conf"));
        let Some(path) = path.filter(|_| !parameters.has("password")) else {
            return Self::default();
        };
        #[cfg(unix)]
        if fs::metadata(&path)
            .is_ok_and(|it| std::os::unix::fs::MetadataExt::mode(&it) & 0o077 != 0)
        {
            parameters
                .warn(format!("{path:?} is ignored, since others can use it; run chmod 600 on it"));
            return Self::default();
        }
        Self(String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned())
    }

    /// That of the first line that matches.
    pub(super) fn find(&self, endpoint: &Endpoint, config: &Config) -> Option<String> {
        let mut lines = self.0.lines().filter(|line| !line.starts_with('#')).peekable();
        lines.peek()?;
        let user = config.get_user().map(str::to_owned).or_else(|| whoami::username().ok())?;
        let is_default = SOCKET_FOLDERS.contains(&endpoint.host.as_str());
        let (host, port) =
            (if is_default { "localhost" } else { &endpoint.host }, endpoint.port.to_string());
        let wanted = [host, &port, config.get_dbname().unwrap_or(&user), &user];
        lines.map(fields).find_map(|fields| {
            let matches = fields.iter().zip(wanted).all(|(field, it)| field == "*" || field == it);
            fields.into_iter().nth(wanted.len()).filter(|_| matches)
        })
    }
}

/// Colons separate them, and a backslash escapes.
fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut characters) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or(character)),
            _ => field.push(character),
        }
    }
    fields.push(field);
    fields
}
