//! From a URL to the servers that it names.

use redis::cluster::ClusterClient;
use redis::io::tcp::TcpSettings;
use redis::{
    Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo,
    TlsCertificates,
};

use super::sentinel::Sentinels;
use crate::Error;
use crate::store::url::Url;

pub(super) enum Address {
    Single(Client),
    Cluster { client: Box<ClusterClient>, seeds: Vec<Client>, access: Access },
    Sentinel(std::sync::Arc<Sentinels>),
}

/// How to talk to a server, wherever it is.
#[derive(Clone)]
pub(super) struct Access {
    settings: RedisConnectionInfo,
    tls: Option<TlsCertificates>,
}

impl Access {
    fn new(user: Option<String>, password: Option<String>, tls: Option<TlsCertificates>) -> Self {
        let settings =
            user.iter().fold(RedisConnectionInfo::default(), RedisConnectionInfo::set_username);
        Self { settings: password.iter().fold(settings, RedisConnectionInfo::set_password), tls }
    }

    pub(super) fn client(&self, host: &str, port: u16) -> Result<Client, Error> {
        let host = host.trim_matches(['[', ']']).to_owned();
        let address = match self.tls {
            Some(_) => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            None => ConnectionAddr::Tcp(host, port),
        };
        let info = address.into_connection_info().map_err(Error::config)?;
        let info = info.set_redis_settings(self.settings.clone()).set_tcp_settings(no_delay());
        match &self.tls {
            Some(certificates) => Client::build_with_tls(info, certificates.clone()),
            None => Client::open(info),
        }
        .map_err(Error::config)
    }

    fn clients(&self, hosts: &[(String, u16)]) -> Result<Vec<Client>, Error> {
        hosts.iter().map(|(host, port)| self.client(host, *port)).collect()
    }
}

fn no_delay() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

impl Address {
    pub(super) fn parse(text: &str) -> Result<Self, Error> {
        let mut url = Url::parse(text)?;
        let scheme = url.scheme.clone();
        let (transport, topology) = scheme.split_once('+').unwrap_or((&scheme, ""));
        let tls = match transport {
            "redis" | "valkey" => None,
            "rediss" | "valkeys" => Some(certificates(&mut url)?),
            _ => return Err(url.wrong("its scheme is not redis or rediss")),
        };
        let mut access = Access::new(url.user.clone(), url.password.clone(), tls);
        let path = url.path.trim_matches('/').to_owned();
        let (name, database) = if topology == "sentinel" {
            path.split_once('/').unwrap_or((&path, ""))
        } else {
            ("", &*path)
        };
        if let Some(database) =
            url.take("db")?.as_deref().or(Some(database)).filter(|database| !database.is_empty())
        {
            let number: u32 =
                database.parse().map_err(|_| url.wrong("the database is a number, as in /0"))?;
            access.settings = access.settings.set_db(number.into());
        }
        let address = match topology {
            "" => match &url.hosts(6379)?[..] {
                [(host, port)] => Self::Single(access.client(host, *port)?),
                _ => {
                    return Err(
                        url.wrong("several hosts need redis+cluster:// or redis+sentinel://")
                    );
                }
            },
            "cluster" => Self::cluster(&url.hosts(6379)?, access)?,
            "sentinel" if name.is_empty() => {
                return Err(url.wrong("name the primary in the path, as in /mymaster"));
            }
            "sentinel" => {
                let own = Access::new(
                    url.take("sentinel_user")?,
                    url.take("sentinel_password")?,
                    access.tls.clone(),
                );
                Self::Sentinel(
                    Sentinels {
                        clients: own.clients(&url.hosts(26379)?)?,
                        name: name.to_owned(),
                        access,
                    }
                    .into(),
                )
            }
            _ => return Err(url.wrong("after `+` comes cluster or sentinel")),
        };
        url.finish(
            "db; with rediss also ca_file, cert_file and key_file; with Sentinel also \
             sentinel_user and sentinel_password",
        )?;
        Ok(address)
    }

    fn cluster(hosts: &[(String, u16)], access: Access) -> Result<Self, Error> {
        let seeds = access.clients(hosts)?;
        let nodes = seeds.iter().map(|seed| seed.get_connection_info().clone());
        // Few and quick retries: the service has its own deadline and its own retries.
        let mut builder = ClusterClient::builder(nodes)
            .tcp_settings(no_delay())
            .retries(4)
            .min_retry_wait(10)
            .max_retry_wait(100);
        if let Some(certificates) = &access.tls {
            builder = builder.certs(certificates.clone());
        }
        Ok(Self::Cluster {
            client: Box::new(builder.build().map_err(Error::config)?),
            seeds,
            access,
        })
    }

    pub(super) fn database(&self) -> i64 {
        match self {
            Self::Single(client) => client.get_connection_info().redis_settings().db(),
            Self::Cluster { access, .. } => access.settings.db(),
            Self::Sentinel(sentinels) => sentinels.access.settings.db(),
        }
    }
}

fn certificates(url: &mut Url<'_>) -> Result<TlsCertificates, Error> {
    let client_tls = url
        .take_identity("cert_file", "key_file")?
        .map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
    Ok(TlsCertificates { client_tls, root_cert: url.take_file("ca_file")? })
}
