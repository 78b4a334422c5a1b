//! What a URL means to libpq and to sqlx. Where those two differ, the manual says which is followed.
//!
//! [`Parameters`] gathers the values from the URL, a service file and the environment. The other modules then
//! take theirs out of it, and what is left goes to tokio-postgres.

mod endpoints;
mod files;
mod parameters;
mod ssl;

use tokio_postgres::Config;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};

use self::endpoints::Endpoint;
use self::parameters::Parameters;
pub(super) use self::ssl::Security;
use crate::Error;
use crate::store::url::Url;

/// A configuration for each of the URL's servers. `own_options` have been taken out of it.
pub(super) fn read(url: Url<'_>, own_options: &[&str]) -> Result<(Vec<Config>, Security), Error> {
    let mut parameters = Parameters::of(url, own_options)?;
    let endpoints = endpoints::take(&mut parameters)?;
    let security = ssl::take(&mut parameters, &endpoints)?;
    let passwords = files::Passwords::take(&mut parameters);
    let mut common = parameters.finish()?;
    common.target_session_attrs(TargetSessionAttrs::ReadWrite);

    let configure = |endpoint: &Endpoint| {
        let mut config = common.clone();
        config.host(&endpoint.host).port(endpoint.port);
        endpoint.address.map(|address| config.hostaddr(address));
        passwords.find(endpoint, &common).map(|password| config.password(password));
        // A Unix socket has no TLS, whatever `sslmode` says.
        config.ssl_mode(if endpoint.is_socket() { SslMode::Disable } else { security.mode });
        config
    };
    Ok((endpoints.iter().map(configure).collect(), security))
}
