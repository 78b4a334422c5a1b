//! libpq's `sslmode` and certificate options.

use tokio_postgres::config::SslMode;

use crate::Error;
use crate::store::net::tls::{Check, Roots, Tls};
use crate::store::url::Url;

pub(super) fn configure(url: &mut Url<'_>) -> Result<(SslMode, Tls), Error> {
    let mode = url.take("sslmode")?;
    let wants_system_roots = url.take_if("sslrootcert", "system");
    let (root_file, identity) =
        (url.take_file("sslrootcert")?, url.take_identity("sslcert", "sslkey")?);
    let roots = || {
        Roots::load(root_file.as_deref())
            .map_err(|error| url.wrong(format!("`sslrootcert` is unusable: {error}")))
    };
    let default_mode = if wants_system_roots { "verify-full" } else { "prefer" };
    let (mode, check) = match mode.as_deref().unwrap_or(default_mode) {
        "disable" | "allow" | "prefer" if wants_system_roots => {
            return Err(url.wrong("with `sslrootcert=system`, `sslmode` must be verify-full"));
        }
        "disable" => (SslMode::Disable, Check::Nothing),
        "allow" | "prefer" => (SslMode::Prefer, Check::Nothing),
        "require" if root_file.is_none() && !wants_system_roots => {
            (SslMode::Require, Check::Nothing)
        }
        // Anyone can get a certificate from the system's authorities, so there the name must match.
        "require" | "verify-ca" if root_file.is_some() => {
            (SslMode::Require, Check::Issuer(roots()?))
        }
        "require" | "verify-ca" | "verify-full" => {
            (SslMode::Require, Check::IssuerAndName(roots()?, Vec::new()))
        }
        _ => {
            return Err(url.wrong(
                "`sslmode` takes disable, allow, prefer, require, verify-ca or verify-full",
            ));
        }
    };
    let tls = Tls::new(check, identity)
        .map_err(|error| url.wrong(format!("`sslcert` or `sslkey` is unusable: {error}")))?;
    Ok((mode, tls))
}
