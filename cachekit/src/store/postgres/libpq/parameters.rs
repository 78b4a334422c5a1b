//! A connection's parameters, by libpq's names.
//!
//! An option overrides the same thing elsewhere in the URL. The URL overrides its service, and that a variable.

use std::collections::BTreeMap;
use std::fmt::Display;

use cachekit_syntax::closest;
use tokio_postgres::Config;

use super::files;
use crate::Error;
use crate::store::url::Url;

/// Each with the variable that stands in for it, if there is one.
const KNOWN: [(&str, &str); 32] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("service", ""),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("fallback_application_name", ""),
    ("connect_timeout", ""),
    ("tcp_user_timeout", ""),
    ("keepalives", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_retries", ""),
    ("load_balance_hosts", ""),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("gssencmode", "PGGSSENCMODE"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslkey", "PGSSLKEY"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
];

/// All but the last are sqlx's.
const SYNONYMS: [(&str, &str); 6] = [
    ("ssl-mode", "sslmode"),
    ("ssl-root-cert", "sslrootcert"),
    ("ssl-ca", "sslrootcert"),
    ("ssl-cert", "sslcert"),
    ("ssl-key", "sslkey"),
    ("keepalives_count", "keepalives_retries"),
];

/// None of these changes which server is reached, or makes that less safe.
const WITHOUT_EFFECT: [&str; 12] = [
    "client_encoding",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "max_protocol_version",
    "min_protocol_version",
    "ssl_max_protocol_version",
    "sslcompression",
    "sslkeylogfile",
    "sslpassword",
    "sslsni",
    "statement-cache-capacity",
];

pub(super) struct Parameters<'a> {
    url: Url<'a>,
    /// An empty one overrules those that come after it, and then counts as not given.
    values: BTreeMap<&'static str, String>,
    /// By `ssl=true`, which unlike in libpq lowers no `sslmode`.
    pub(super) demands_tls: bool,
    /// The service and the variables that have a say. A message names them, since the fault may be there.
    sources: Vec<String>,
}

impl<'a> Parameters<'a> {
    pub(super) fn of(mut url: Url<'a>, own_options: &[&str]) -> Result<Self, Error> {
        let options = url.take_all()?;
        let mut parameters =
            Self { url, values: BTreeMap::new(), demands_tls: false, sources: Vec::new() };
        let mut settings = String::new();
        for (name, value) in options {
            match name.strip_prefix("options[").and_then(|rest| rest.strip_suffix(']')) {
                Some(setting) => {
                    let escaped =
                        format!("{setting}={value}").replace('\\', r"\\").replace(' ', r"\ ");
                    settings += &format!(" -c {escaped}");
                }
                None => parameters.set(&name, value, own_options)?,
            }
        }
        parameters.add_rest_of_url()?;
        parameters.add_service()?;
        parameters.add_variables();
        if !settings.is_empty() {
            *parameters.values.entry("options").or_default() += &settings;
        }
        Ok(parameters)
    }

    fn set(&mut self, name: &str, value: String, own_options: &[&str]) -> Result<(), Error> {
        let (name, value) = match (name, value.as_str()) {
            ("ssl", "true") | ("requiressl", "1") => {
                self.demands_tls = true;
                return Ok(());
            }
            ("requiressl", "0") => return Ok(()),
            // Only sqlx, which takes a `+` for a space, can make sense of that.
            ("options", text) if text.starts_with("-c+") || text.contains("+-") => {
                (name, text.replace('+', " "))
            }
            _ => (SYNONYMS.iter().find(|it| it.0 == name).map_or(name, |it| it.1), value),
        };
        self.demands_tls &= name != "sslmode";
        match KNOWN.iter().find(|it| it.0 == name) {
            // As from a variable that was not set. It must not take the place of a demand.
            Some(("sslmode" | "channel_binding", _)) if value.is_empty() => {
                return Err(self.wrong(format!("`{name}` is empty; give it a value, or remove it")));
            }
            Some((name, _)) => drop(self.values.insert(name, value)),
            None if WITHOUT_EFFECT.contains(&name) => {}
            None => self.pass_over(name, &value, own_options)?,
        }
        Ok(())
    }

    /// As sqlx does with another client's option, unless it may have been meant to choose the server or to
    /// protect the connection.
    fn pass_over(&self, name: &str, value: &str, own_options: &[&str]) -> Result<(), Error> {
        let known = KNOWN.iter().map(|it| it.0).chain(own_options.iter().copied());
        let lowered = name.to_lowercase();
        match closest(name, known).filter(|near| near.len().abs_diff(name.len()) <= 2) {
            Some(near) if name != "ssl" => {
                Err(self.wrong(format!("the option {name:?} is unknown; did you mean `{near}`?")))
            }
            _ if ["ssl", "tls"].iter().any(|it| lowered.contains(it)) && value != "false" => {
                Err(self
                    .wrong(format!("the option {name:?} is unknown; ask for TLS with `sslmode`")))
            }
            _ => {
                self.warn(format!("the option {name:?} is unknown, and ignored; remove it"));
                Ok(())
            }
        }
    }

    /// Says whether the value counts: an empty one does not, nor one that is overruled.
    fn add(&mut self, name: &'static str, value: String) -> bool {
        let counts = !value.is_empty() && !self.values.contains_key(name);
        if counts {
            self.values.insert(name, value);
        }
        counts
    }

    fn add_rest_of_url(&mut self) -> Result<(), Error> {
        let url = &self.url;
        let (hosts, ports): (Vec<_>, Vec<_>) = url.hosts.split(',').map(host_and_port).unzip();
        let parts = [
            ("host", url.decode(&hosts.join(","))?),
            ("port", url.decode(&ports.join(","))?),
            ("dbname", url.path.get(1..).unwrap_or_default().to_owned()),
            ("user", url.user.clone().unwrap_or_default()),
            ("password", url.password.clone().unwrap_or_default()),
        ];
        for (name, value) in parts {
            self.add(name, value);
        }
        Ok(())
    }

    fn add_service(&mut self) -> Result<(), Error> {
        let is_in_url = self.values.contains_key("service");
        self.add("service", variable("PGSERVICE"));
        let Some(name) = self.take("service") else { return Ok(()) };
        let Some(lines) = files::service(&name) else {
            let cause = format!("no service file defines {name:?}; add it to ~/.pg_service.conf");
            // The variable may be meant for other programs, since sqlx does not read it.
            if is_in_url {
                return Err(self.wrong(cause));
            }
            self.warn(format!("{cause}, or unset PGSERVICE"));
            return Ok(());
        };
        self.sources.push(format!("the service {name:?}"));
        let (given, demands_tls) = (std::mem::take(&mut self.values), self.demands_tls);
        // Of two lines, the first counts.
        lines.into_iter().rev().try_for_each(|(name, value)| self.set(&name, value, &[]))?;
        self.values.remove("service");
        self.demands_tls = demands_tls || self.demands_tls && !given.contains_key("sslmode");
        self.values.extend(given);
        Ok(())
    }

    fn add_variables(&mut self) {
        for (name, from) in KNOWN.into_iter().filter(|it| !it.1.is_empty()) {
            if self.add(name, variable(from)) {
                self.sources.push(from.to_owned());
            }
        }
        if variable("PGREQUIRESSL").starts_with('1') {
            self.add("sslmode", "require".into());
        }
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.values.get(name).is_some_and(|value| !value.is_empty())
    }

    pub(super) fn take(&mut self, name: &str) -> Option<String> {
        self.values.remove(name).filter(|value| !value.is_empty())
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    pub(super) fn wrong(&self, cause: impl Display) -> Error {
        self.url.wrong(self.with_sources(cause))
    }

    pub(super) fn warn(&self, doubt: impl Display) {
        let doubt = self.with_sources(doubt);
        tracing::warn!(target: "cachekit::settings", "in the URL {}, {doubt}", self.url.redacted());
    }

    fn with_sources(&self, message: impl Display) -> String {
        match self.sources.as_slice() {
            [] => message.to_string(),
            sources => format!("{message} (the URL is completed from {})", sources.join(", ")),
        }
    }

    /// For a demand that cannot be met.
    pub(super) fn refusal(&self, name: &str) -> Error {
        let variable = KNOWN.iter().find(|it| it.0 == name).map_or("", |it| it.1);
        self.wrong(format!(
            "cachekit cannot do what `{name}` or {variable} demands; to go without it, unset that, or \
             end the URL with an empty `{name}=`"
        ))
    }

    /// Those that have not been taken.
    pub(super) fn finish(mut self) -> Result<Config, Error> {
        if let Some(name) = self.take("fallback_application_name") {
            self.add("application_name", name);
        }
        let wanted = self.take("target_session_attrs");
        if let Some(wanted) = wanted.filter(|it| it.contains("standby") || it == "read-only") {
            self.warn(format!(
                "`target_session_attrs` is {wanted:?}, but cachekit uses only a primary; write `any`"
            ));
        }
        let given = self.values.iter().filter(|(_, value)| !value.is_empty());
        let pairs = given.map(|(name, value)| {
            format!("{name}='{}' ", value.replace('\\', r"\\").replace('\'', r"\'"))
        });
        String::from_iter(pairs).parse().map_err(|error| self.wrong(crate::error::chain(&error)))
    }
}

pub(super) fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_default()
}

fn host_and_port(text: &str) -> (&str, &str) {
    let split = text.rsplit_once(':').filter(|_| !text.ends_with(']'));
    let (host, port) = split.unwrap_or((text, ""));
    (host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host), port)
}
