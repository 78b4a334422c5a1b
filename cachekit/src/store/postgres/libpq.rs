//! Reading a URL as libpq does, where tokio-postgres does otherwise.
//!
//! An option overrides the same thing elsewhere in the URL, and the URL overrides a variable.

use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::Error;
use crate::store::url::Url;

const DEFAULT_PORT: u16 = 5432;

/// Each stands in for an option that the URL does not give.
const VARIABLES: [(&str, &str); 18] = [
    ("PGHOST", "host"),
    ("PGPORT", "port"),
    ("PGDATABASE", "dbname"),
    ("PGUSER", "user"),
    ("PGPASSWORD", "password"),
    ("PGAPPNAME", "application_name"),
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGGSSENCMODE", "gssencmode"),
    ("PGREQUIREAUTH", "require_auth"),
    ("PGREQUIREPEER", "requirepeer"),
    ("PGSSLMODE", "sslmode"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGSSLCERT", "sslcert"),
    ("PGSSLCERTMODE", "sslcertmode"),
    ("PGSSLKEY", "sslkey"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLCRLDIR", "sslcrldir"),
    ("PGSSLMINPROTOCOLVERSION", "ssl_min_protocol_version"),
];

/// cachekit sends bytes and its own UTF-8, and always to the primary.
const WITHOUT_EFFECT: [&str; 4] =
    ["client_encoding", "sslcompression", "sslsni", "target_session_attrs"];

const RENAMED: [(&str, &str); 2] =
    [("fallback_application_name", "application_name"), ("keepalives_count", "keepalives_retries")];

/// One of the servers that a URL names.
#[derive(Debug, PartialEq)]
pub(super) struct Endpoint {
    /// A name, an address, or the folder of a socket.
    host: String,
    port: u16,
    /// What to dial in place of the host, which is then only the name on the certificate.
    pub(super) address: Option<IpAddr>,
}

impl Endpoint {
    pub(super) fn is_socket(&self) -> bool {
        self.host.starts_with('/')
    }

    pub(super) fn as_in_a_url(&self) -> String {
        let Self { host, port, .. } = self;
        match host.parse::<Ipv6Addr>() {
            Ok(_) => format!("[{host}]:{port}"),
            Err(_) => format!("{}:{port}", utf8_percent_encode(host, NON_ALPHANUMERIC)),
        }
    }
}

/// Leaves `url` with options that tokio-postgres knows, each once, and those that `ssl` takes.
pub(super) fn normalize(url: &mut Url<'_>) -> Result<Vec<Endpoint>, Error> {
    url.rewrite(("ssl", "true"), ("sslmode", "require"));
    url.keep_last();
    for (libpq_name, name) in RENAMED {
        if let Some(value) = url.take(libpq_name)? {
            url.add_unless_given(name, &value);
        }
    }
    add_hosts_as_options(url)?;
    add_variables(url);
    for option in WITHOUT_EFFECT {
        url.take(option)?;
    }
    // An empty one has overruled its variable, and names no file.
    for option in ["sslrootcert", "sslcert", "sslkey"] {
        url.take_if(option, "");
    }

    let endpoints = take_endpoints(url)?;
    refuse_unmet_demands(url, &endpoints)?;
    Ok(endpoints)
}

fn add_hosts_as_options(url: &mut Url<'_>) -> Result<(), Error> {
    let (hosts, ports): (Vec<_>, Vec<_>) = url.hosts.split(',').map(host_and_port).unzip();
    url.add_unless_given("host", &url.decode(&hosts.join(","))?);
    url.add_unless_given("port", &url.decode(&ports.join(","))?);
    Ok(())
}

fn host_and_port(text: &str) -> (&str, &str) {
    let split = text.rsplit_once(':').filter(|_| !text.ends_with(']'));
    let (host, port) = split.unwrap_or((text, ""));
    (host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host), port)
}

fn add_variables(url: &mut Url<'_>) {
    let value = |variable| std::env::var(variable).unwrap_or_default();
    // Beside a host in the URL, psql would dial it and sqlx would not.
    if !url.has("host") {
        url.add_unless_given("hostaddr", &value("PGHOSTADDR"));
    }
    for (variable, option) in VARIABLES {
        let is_elsewhere_in_the_url = match option {
            "dbname" => url.path.len() > 1,
            "user" => url.user.is_some(),
            "password" => url.password.is_some(),
            _ => false,
        };
        if !is_elsewhere_in_the_url {
            url.add_unless_given(option, &value(variable));
        }
    }
    if value("PGREQUIRESSL").starts_with('1') {
        url.add_unless_given("sslmode", "require");
    }
}

/// The three lists are paired in their order. What is empty in one takes its default.
fn take_endpoints(url: &mut Url<'_>) -> Result<Vec<Endpoint>, Error> {
    let mut list = |option| -> Result<Vec<String>, Error> {
        let text = url.take(option)?.filter(|text| !text.is_empty());
        Ok(text.iter().flat_map(|text| text.split(',')).map(str::to_owned).collect())
    };
    let (hosts, addresses, ports) = (list("host")?, list("hostaddr")?, list("port")?);
    let count = hosts.len().max(addresses.len()).max(1);
    if [&hosts, &addresses].iter().any(|list| !list.is_empty() && list.len() != count) {
        return Err(url.wrong("`hostaddr` takes one address for each host"));
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(url.wrong("`port` takes one port, or one for each host"));
    }

    let endpoint = |index: usize| {
        let [host, address, port] =
            [hosts.get(index), addresses.get(index), ports.get(index).or(ports.first())]
                .map(|text| text.map(String::as_str).filter(|text| !text.is_empty()));
        let address = address.map(str::parse::<IpAddr>).transpose();
        let address = address.map_err(|_| url.wrong("`hostaddr` takes IP addresses"))?;
        let port = port.map_or(Ok(DEFAULT_PORT), str::parse);
        let port = port.map_err(|_| url.wrong("a port is a number up to 65535"))?;
        let host = match (host, address) {
            (Some(host), _) if address.is_none() || !host.starts_with('/') => host.to_owned(),
            // The handshake needs a name, and an address will do as one.
            (_, Some(address)) => address.to_string(),
            _ => default_host().to_owned(),
        };
        Ok(Endpoint { host, port, address })
    };
    (0..count).map(endpoint).collect()
}

/// Linux distributions move the socket from where PostgreSQL itself puts it.
fn default_host() -> &'static str {
    let folders = ["/var/run/postgresql", "/tmp"];
    folders
        .into_iter()
        .find(|folder| cfg!(unix) && Path::new(folder).is_dir())
        .unwrap_or("localhost")
}

/// Takes the options for security that cachekit lacks. Each is refused where libpq would act on it.
fn refuse_unmet_demands(url: &mut Url<'_>, endpoints: &[Endpoint]) -> Result<(), Error> {
    let uses_tcp = endpoints.iter().any(|endpoint| !endpoint.is_socket());
    let uses_tls = uses_tcp && !url.has_value("sslmode", "disable");
    let certificate_modes: &[_] =
        if url.has("sslcert") { &["allow"] } else { &["allow", "disable"] };
    let options: [(&str, bool, &[&str]); 7] = [
        // The option, whether it applies, and the values that are met in any case.
        ("gssencmode", true, &["disable", "prefer"]),
        ("require_auth", true, &[]),
        ("requirepeer", endpoints.iter().any(Endpoint::is_socket), &[]),
        ("sslcertmode", uses_tls, certificate_modes),
        ("sslcrl", uses_tls, &[]),
        ("sslcrldir", uses_tls, &[]),
        ("ssl_min_protocol_version", uses_tls, &["TLSv1", "TLSv1.1", "TLSv1.2"]),
    ];
    for (option, applies, met) in options {
        let value = url.take(option)?.unwrap_or_default();
        if applies && !value.is_empty() && !met.iter().any(|met| met.eq_ignore_ascii_case(&value)) {
            let variable = VARIABLES.iter().find(|(_, name)| *name == option).map_or("", |it| it.0);
            return Err(url.wrong(format!(
                "cachekit cannot do what `{option}` or {variable} demands; to go without it, unset \
                 that, or end the URL with an empty `{option}=`"
            )));
        }
    }
    Ok(())
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn without_a_host_it_is_the_local_socket() {
        let endpoints = take_endpoints(&mut Url::parse("postgres:///app?port=6000").unwrap());
        let hosts = Vec::from_iter(endpoints.unwrap().iter().map(Endpoint::as_in_a_url));
        assert!(
            hosts == ["%2Fvar%2Frun%2Fpostgresql:6000"] || hosts == ["%2Ftmp:6000"],
            "{hosts:?}"
        );
    }
}
