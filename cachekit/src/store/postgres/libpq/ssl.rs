//! `sslmode`, the certificates, and the other demands for security.

use std::path::PathBuf;
use std::sync::Arc;

use tokio_postgres::config::SslMode;

use super::endpoints::Endpoint;
use super::files;
use super::parameters::Parameters;
use crate::Error;
use crate::store::net::tls::{Check, Roots, Tls};

type Pem = Vec<u8>;

#[derive(Clone)]
pub(in crate::store::postgres) struct Security {
    pub(super) mode: SslMode,
    pub(in crate::store::postgres) tls: Tls,
    /// With the certificate in `~/.postgresql`. libpq always shows that, and sqlx never does. So it is for a
    /// server that has refused a connection without it.
    pub(in crate::store::postgres) with_own_certificate: Option<Tls>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

pub(super) fn take(
    parameters: &mut Parameters<'_>,
    endpoints: &[Endpoint],
) -> Result<Security, Error> {
    let (mode, root) = (take_mode(parameters)?, parameters.take("sslrootcert"));
    let mode = if endpoints.iter().all(Endpoint::is_socket) { Mode::Disable } else { mode };
    let may_show_certificate =
        mode > Mode::Disable && parameters.get("sslcertmode") != Some("disable");
    refuse_unmet_demands(parameters, mode, endpoints)?;
    let (certificate, key) = (parameters.take("sslcert"), parameters.take("sslkey"));

    let parameters = &*parameters;
    let tls = |identity| {
        let tls = Tls::new(check(parameters, mode, root.as_deref())?, identity);
        let mut tls = tls.map_err(|error| {
            parameters.wrong(format!("`sslcert` or `sslkey` is unusable: {error}"))
        })?;
        if parameters.get("sslnegotiation") == Some("direct") {
            Arc::make_mut(&mut tls.config).alpn_protocols = vec![b"postgresql".to_vec()];
        }
        Ok::<_, Error>(tls)
    };
    let identity = || {
        let read = |option, given: &Option<String>, default| match given {
            Some(given) => pem(parameters, option, given),
            None => of_user(default)
                .and_then(|path| std::fs::read(path).ok())
                .ok_or_else(|| parameters.wrong("`sslcert` and `sslkey` go together")),
        };
        Ok((
            read("sslcert", &certificate, "postgresql.crt")?,
            read("sslkey", &key, "postgresql.key")?,
        ))
    };
    let (tls, with_own_certificate) = match (&certificate, &key) {
        _ if !may_show_certificate => (tls(None)?, None),
        (None, None) => (tls(None)?, identity().and_then(|it| tls(Some(it))).ok()),
        _ => (tls(Some(identity()?))?, None),
    };
    let mode = match mode {
        Mode::Disable => SslMode::Disable,
        Mode::Prefer => SslMode::Prefer,
        Mode::Require | Mode::VerifyCa | Mode::VerifyFull => SslMode::Require,
    };
    Ok(Security { mode, tls, with_own_certificate })
}

fn take_mode(parameters: &mut Parameters<'_>) -> Result<Mode, Error> {
    let wants_system_roots = parameters.get("sslrootcert") == Some("system");
    let mode = match parameters.take("sslmode").map(|mode| mode.to_ascii_lowercase()).as_deref() {
        None if wants_system_roots => Mode::VerifyFull,
        Some("disable") => Mode::Disable,
        None | Some("allow" | "prefer") => Mode::Prefer,
        Some("require") => Mode::Require,
        Some("verify-ca") => Mode::VerifyCa,
        Some("verify-full") => Mode::VerifyFull,
        Some(_) => {
            return Err(parameters.wrong(
                "`sslmode` takes disable, allow, prefer, require, verify-ca or verify-full",
            ));
        }
    };
    let mode = if parameters.demands_tls { mode.max(Mode::Require) } else { mode };
    if mode < Mode::Require && wants_system_roots {
        return Err(parameters.wrong("with `sslrootcert=system`, `sslmode` must be verify-full"));
    }
    if mode == Mode::Prefer && parameters.get("sslnegotiation") == Some("direct") {
        parameters.take("sslnegotiation");
        parameters.warn("`sslnegotiation=direct` is ignored; make `sslmode` at least require");
    }
    Ok(mode)
}

fn check(parameters: &Parameters<'_>, mode: Mode, root: Option<&str>) -> Result<Check, Error> {
    let unusable = |error| parameters.wrong(format!("`sslrootcert` is unusable: {error}"));
    let own_root = || {
        // cachekit could not tell which of that one's certificates are revoked.
        let path = of_user("root.crt").filter(|_| of_user("root.crl").is_none())?;
        std::fs::read(path).ok()
    };
    Ok(match (mode, root) {
        (Mode::Disable | Mode::Prefer, _) => Check::Nothing,
        (Mode::Require, None) => {
            if own_root().is_some() {
                parameters.warn(
                    "the certificate is not checked, as in sqlx, where psql would check it against \
                     ~/.postgresql/root.crt; give that as `sslrootcert`",
                );
            }
            Check::Nothing
        }
        // Anyone can get a certificate from the system's authorities, so there the name must match.
        (_, Some("system")) => Check::IssuerAndLibpqName(Roots::load(None).map_err(unusable)?),
        (_, None) => Check::IssuerAndLibpqName(
            Roots::of_system_and(own_root().as_deref()).map_err(unusable)?,
        ),
        (mode, Some(file)) => {
            let roots =
                Roots::load(Some(&pem(parameters, "sslrootcert", file)?)).map_err(unusable)?;
            if mode == Mode::VerifyFull {
                Check::IssuerAndLibpqName(roots)
            } else {
                Check::Issuer(roots)
            }
        }
    })
}

/// sqlx takes the text itself in place of a file's name.
fn pem(parameters: &Parameters<'_>, option: &str, given: &str) -> Result<Pem, Error> {
    if given.contains("-----BEGIN") {
        return Ok(given.into());
    }
    // It may be a key in some other form.
    let shown =
        if option == "sslkey" || given.len() > 255 { String::new() } else { format!(" {given:?}") };
    std::fs::read(given)
        .map_err(|error| parameters.wrong(format!("cannot read `{option}`{shown}: {error}")))
}

fn of_user(name: &str) -> Option<PathBuf> {
    files::of_user(&format!(".postgresql/{name}"), name)
}

/// Takes the parameters for security that cachekit lacks. Each is refused where libpq would act on it.
fn refuse_unmet_demands(
    parameters: &mut Parameters<'_>,
    mode: Mode,
    endpoints: &[Endpoint],
) -> Result<(), Error> {
    let uses_tls = mode > Mode::Disable;
    let demands: [(&str, bool, &[&str]); 7] = [
        // The parameter, whether it applies, and the values that are met in any case.
        ("gssencmode", true, &["disable", "prefer"]),
        ("require_auth", true, &[]),
        ("requirepeer", endpoints.iter().any(Endpoint::is_socket), &[]),
        ("sslcertmode", uses_tls, &["allow", "disable"]),
        ("sslcrl", uses_tls, &[]),
        ("sslcrldir", uses_tls, &[]),
        ("ssl_min_protocol_version", uses_tls, &["TLSv1", "TLSv1.1", "TLSv1.2"]),
    ];
    for (name, applies, met) in demands {
        let is_met = |value: String| met.iter().any(|met| met.eq_ignore_ascii_case(&value));
        if !parameters.take(name).is_none_or(is_met) && applies {
            return Err(parameters.refusal(name));
        }
    }
    Ok(())
}
