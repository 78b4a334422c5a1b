//! Finding the primary among a URL's hosts, and logging in to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{Client, Config, Socket};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::libpq::{self, Endpoint};
use super::{failure, ssl};
use crate::Error;
use crate::store::credentials::CredentialSource;
use crate::store::net::first_answer;
use crate::store::net::tls::Tls;
use crate::store::url::Url;
use crate::task::OwnedTask;

/// How long the host that was last the primary is tried alone.
const HEAD_START: Duration = Duration::from_millis(250);

/// What must be polled for a client to get its answers.
pub(super) type Driver =
    tokio_postgres::Connection<Socket, <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream>;

#[derive(Clone)]
pub(crate) struct Address {
    hosts: Vec<Config>,
    last_primary: Arc<AtomicUsize>,
    pub(super) tls: Tls,
    pub(crate) credentials: CredentialSource,
}

impl Address {
    /// From the URL that the application gives its own client.
    pub(crate) fn of_application(url: &str) -> Result<Self, Error> {
        let mut url = Url::parse(url)?;
        if !["postgres", "postgresql"].contains(&url.scheme.as_str()) {
            return Err(url.wrong("it does not start with postgres://"));
        }
        url.keep_last();
        // This is for sqlx, behind PgBouncer.
        url.take("statement-cache-capacity")?;
        Self::of(url)
    }

    /// The options that are left in `url` must be libpq's.
    pub(super) fn of(mut url: Url<'_>) -> Result<Self, Error> {
        let endpoints = libpq::normalize(&mut url)?;
        let (ssl_mode, tls) = ssl::configure(&mut url)?;
        let configure = |endpoint: &Endpoint| {
            let parsed = url.rest_at(&endpoint.as_in_a_url()).parse();
            let mut config: Config =
                parsed.map_err(|error| url.wrong(crate::error::chain(&error)))?;
            if let Some(address) = endpoint.address {
                config.hostaddr(address);
            }
            // A Unix socket has no TLS, whatever `sslmode` says.
            let ssl_mode = if endpoint.is_socket() { SslMode::Disable } else { ssl_mode };
            config.ssl_mode(ssl_mode).target_session_attrs(TargetSessionAttrs::ReadWrite);
            Ok(config)
        };
        let hosts = endpoints.iter().map(configure).collect::<Result<_, Error>>()?;
        Ok(Self {
            hosts,
            last_primary: Arc::default(),
            tls,
            credentials: CredentialSource::default(),
        })
    }

    pub(crate) fn database(&self) -> &str {
        self.hosts.first().and_then(Config::get_dbname).unwrap_or_default()
    }

    pub(super) fn last_primary(&self) -> Option<&Config> {
        self.hosts.get(self.last_primary.load(Relaxed))
    }

    /// The connection closes with the task.
    pub(crate) async fn connect(&self) -> Result<(Client, OwnedTask), Error> {
        let (client, driver) = self.open().await?;
        // Its error reaches the client as a closed connection.
        Ok((client, tokio::spawn(async { drop(driver.await) }).into()))
    }

    /// The other hosts are tried side by side, so that a silent one hides no primary behind it.
    pub(super) async fn open(&self) -> Result<(Client, Driver), Error> {
        let (credentials, favourite) =
            (&self.credentials.fetch().await?, self.last_primary.load(Relaxed));
        let open = |(index, mut config): (usize, Config)| async move {
            if index != favourite {
                tokio::time::sleep(HEAD_START).await;
            }
            if let Some(credentials) = credentials {
                config.password(&credentials.password);
                if let Some(user) = &credentials.user {
                    config.user(user);
                }
            }
            let opened = config.connect(connector(&self.tls)).await.map_err(failure)?;
            self.last_primary.store(index, Relaxed);
            Ok(opened)
        };
        first_answer(&mut FuturesUnordered::from_iter(
            self.hosts.clone().into_iter().enumerate().map(open),
        ))
        .await
    }
}

pub(super) fn connector(tls: &Tls) -> MakeRustlsConnect {
    MakeRustlsConnect::new((*tls.config).clone())
}
