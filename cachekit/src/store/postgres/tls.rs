//! libpq's `sslmode` and certificate options, on rustls.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::store::url::Url;
use crate::{BoxError, Error};

#[derive(Debug)]
enum Check {
    Nothing,
    Issuer(RootCertStore),
    IssuerAndName(RootCertStore),
}

pub(super) fn configure(url: &mut Url<'_>) -> Result<(SslMode, MakeRustlsConnect), Error> {
    let mode = url.take("sslmode")?;
    let wants_system_roots = url.take_if("sslrootcert", "system");
    let (root_file, identity) =
        (url.take_file("sslrootcert")?, url.take_identity("sslcert", "sslkey")?);
    let roots = || {
        roots(root_file.as_deref())
            .map_err(|error| url.wrong(format!("`sslrootcert` is unusable: {error}")))
    };
    let (mode, check) = match mode.as_deref().unwrap_or(if wants_system_roots {
        "verify-full"
    } else {
        "prefer"
    }) {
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
            (SslMode::Require, Check::IssuerAndName(roots()?))
        }
        _ => {
            return Err(url.wrong(
                "`sslmode` takes disable, allow, prefer, require, verify-ca or verify-full",
            ));
        }
    };
    let config = client_config(check, identity)
        .map_err(|error| url.wrong(format!("`sslcert` or `sslkey` is unusable: {error}")))?;
    Ok((mode, MakeRustlsConnect::new(config)))
}

fn roots(file: Option<&[u8]>) -> Result<RootCertStore, BoxError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match file {
        Some(pem) => CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>()?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    if roots.is_empty() { Err("no root certificate was found".into()) } else { Ok(roots) }
}

fn client_config(
    check: Check,
    identity: Option<(Vec<u8>, Vec<u8>)>,
) -> Result<ClientConfig, BoxError> {
    let provider = crate::store::tls_provider();
    let verifier = Verifier { check, algorithms: provider.signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let Some((certificate, key)) = identity else { return Ok(builder.with_no_client_auth()) };
    let chain = CertificateDer::pem_slice_iter(&certificate).collect::<Result<_, _>>()?;
    Ok(builder.with_client_auth_cert(chain, PrivateKeyDer::from_pem_slice(&key)?)?)
}

#[derive(Debug)]
struct Verifier {
    check: Check,
    algorithms: WebPkiSupportedAlgorithms,
}

type Verified<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Verified<ServerCertVerified> {
        if let Check::Issuer(roots) | Check::IssuerAndName(roots) = &self.check {
            let own = ParsedCertificate::try_from(own)?;
            verify_server_cert_signed_by_trust_anchor(
                &own,
                roots,
                chain,
                now,
                self.algorithms.all,
            )?;
            if matches!(self.check, Check::IssuerAndName(_)) {
                verify_server_name(&own, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        verify_tls12_signature(message, signer, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        verify_tls13_signature(message, signer, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
