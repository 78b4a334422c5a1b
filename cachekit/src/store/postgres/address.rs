//! Finding the primary among a URL's hosts, and logging in to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{Client, Config, Socket};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::failure;
use super::libpq::{self, Security};
use crate::Error;
use crate::store::credentials::CredentialSource;
use crate::store::net::first_answer;
use crate::store::net::tls::Tls;
use crate::store::url::Url;
use crate::task::OwnedTask;

/// How long the host that was last the primary is tried alone.
const HEAD_START: Duration = Duration::from_millis(250);

/// What must be polled for a client to get its answers.
pub(crate) type Driver =
    tokio_postgres::Connection<Socket, <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream>;

#[derive(Clone)]
pub(crate) struct Address {
    hosts: Vec<Config>,
    last_primary: Arc<AtomicUsize>,
    pub(super) security: Security,
    pub(crate) credentials: CredentialSource,
}

impl Address {
    /// From the URL that the application gives its own client.
    pub(crate) fn of_application(url: &str) -> Result<Self, Error> {
        let url = Url::parse(url)?;
        if !["postgres", "postgresql"].contains(&url.scheme.as_str()) {
            return Err(url.wrong("it does not start with postgres://"));
        }
        Self::of(url, &[])
    }

    /// `own_options` have been taken out of `url`.
    pub(super) fn of(url: Url<'_>, own_options: &[&str]) -> Result<Self, Error> {
        let (hosts, security) = libpq::read(url, own_options)?;
        Ok(Self {
            hosts,
            last_primary: Arc::default(),
            security,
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
    pub(super) async fn connect(&self) -> Result<(Client, OwnedTask), Error> {
        let (client, driver) = self.open().await?;
        // Its error reaches the client as a closed connection.
        Ok((client, tokio::spawn(async { drop(driver.await) }).into()))
    }

    /// The other hosts are tried side by side, so that a silent one hides no primary behind it.
    pub(crate) async fn open(&self) -> Result<(Client, Driver), Error> {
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
            let opened = self.log_in(config).await?;
            self.last_primary.store(index, Relaxed);
            Ok(opened)
        };
        first_answer(&mut FuturesUnordered::from_iter(
            self.hosts.clone().into_iter().enumerate().map(open),
        ))
        .await
    }

    /// A server's rules may want a certificate, or no TLS. libpq would meet those, so each is tried in turn.
    async fn log_in(&self, mut config: Config) -> Result<(Client, Driver), Error> {
        let Security { tls, with_own_certificate, .. } = &self.security;
        let error = match config.connect(connector(tls)).await {
            Ok(opened) => return Ok(opened),
            Err(error) => error,
        };
        let mode = config.get_ssl_mode();
        // Not after a wrong password, which must not be sent again in the clear.
        if error.as_db_error().is_some_and(|it| it.routine() == Some("ClientAuthentication")) {
            let without_tls = (mode == SslMode::Prefer).then_some((SslMode::Disable, tls));
            for (mode, tls) in with_own_certificate.iter().map(|tls| (mode, tls)).chain(without_tls)
            {
                if let Ok(opened) = config.ssl_mode(mode).connect(connector(tls)).await {
                    return Ok(opened);
                }
            }
        }
        if config.get_ssl_negotiation() == SslNegotiation::Direct && error.code().is_none() {
            let cause = crate::error::chain(&error);
            return Err(Error::unavailable(format!(
                "{cause}; `sslnegotiation=direct` needs PostgreSQL 17"
            )));
        }
        Err(failure(error))
    }
}

pub(super) fn connector(tls: &Tls) -> MakeRustlsConnect {
    MakeRustlsConnect::new((*tls.config).clone())
}
