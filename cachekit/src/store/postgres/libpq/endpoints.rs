//! The servers that a URL names.

use std::net::IpAddr;
use std::path::Path;

use super::parameters::Parameters;
use crate::Error;

const DEFAULT_PORT: u16 = 5432;

/// Linux distributions move the socket from where PostgreSQL itself puts it.
pub(super) const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

pub(super) struct Endpoint {
    /// A name, an address, or the folder of a socket.
    pub(super) host: String,
    pub(super) port: u16,
    /// What to dial in place of the host, which is then only the name on the certificate.
    pub(super) address: Option<IpAddr>,
}

impl Endpoint {
    pub(super) fn is_socket(&self) -> bool {
        self.host.starts_with('/')
    }
}

/// The three lists are paired in their order. What is empty in one takes its default.
pub(super) fn take(parameters: &mut Parameters<'_>) -> Result<Vec<Endpoint>, Error> {
    let [hosts, addresses, ports] = ["host", "hostaddr", "port"].map(|name| {
        let text = parameters.take(name);
        Vec::from_iter(text.iter().flat_map(|text| text.split(',')).map(str::to_owned))
    });
    let count = hosts.len().max(addresses.len()).max(1);
    if [&hosts, &addresses].iter().any(|list| !list.is_empty() && list.len() != count) {
        return Err(parameters.wrong("`hostaddr` or PGHOSTADDR takes one address for each host"));
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(parameters.wrong("`port` takes one port, or one for each host"));
    }

    let endpoint = |index: usize| {
        let [host, address, port] =
            [hosts.get(index), addresses.get(index), ports.get(index).or(ports.first())]
                .map(|text| text.map(String::as_str).filter(|text| !text.is_empty()));
        let address = address.map(str::parse::<IpAddr>).transpose();
        let address = address.map_err(|_| parameters.wrong("`hostaddr` takes IP addresses"))?;
        let port = port.map_or(Ok(DEFAULT_PORT), |port| port.trim().parse());
        let port = port.map_err(|_| parameters.wrong("a port is a number up to 65535"))?;
        let host = match (host, address) {
            (Some(host), _) if address.is_none() || !host.starts_with('/') => host.to_owned(),
            // The handshake needs a name, and an address will do as one.
            (_, Some(address)) => address.to_string(),
            _ => default_host(port).to_owned(),
        };
        Ok(Endpoint { host, port, address })
    };
    (0..count).map(endpoint).collect()
}

/// The server may be down for now.
fn default_host(port: u16) -> &'static str {
    let folders = || SOCKET_FOLDERS.into_iter().filter(|it| cfg!(unix) && Path::new(it).is_dir());
    let has_socket = |folder: &&str| Path::new(folder).join(format!(".s.PGSQL.{port}")).exists();
    folders().find(has_socket).or(folders().next()).unwrap_or("localhost")
}

#[cfg(all(test, unix))]
mod tests {
    #[test]
    fn without_a_host_it_is_the_local_socket() {
        assert!(super::SOCKET_FOLDERS.contains(&super::default_host(1)));
    }
}
