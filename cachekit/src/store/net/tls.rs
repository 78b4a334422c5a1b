//! Checking a server's certificate, for the clients that take a rustls configuration.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use rustls_native_certs::CertificateResult;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{NameConstraints, SubjectAltName};

use crate::BoxError;

/// The parser's own errors quote their input, which may hold a key.
const NOT_PEM: &str = "the certificate is not in PEM form";

type Verified<T> = Result<T, rustls::Error>;

/// What a server's certificate must show.
#[derive(Debug)]
pub(crate) enum Check {
    Nothing,
    Issuer(Roots),
    /// The name that was dialled will do, and so will any of these.
    IssuerAndName(Roots, Vec<ServerName<'static>>),
    /// The name that was dialled, which may also be the certificate's common name.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    IssuerAndLibpqName(Roots),
}

#[derive(Debug)]
pub(crate) struct Roots {
    authorities: RootCertStore,
    /// A server that shows one of these very certificates needs no other proof. That is how a
    /// self-signed one is trusted.
    pinned: Vec<CertificateDer<'static>>,
}

impl Roots {
    /// Those in a PEM file, or else the system's.
    pub(crate) fn load(file: Option<&[u8]>) -> Result<Self, BoxError> {
        Self::of(file, file.is_none().then(rustls_native_certs::load_native_certs))
    }

    /// Nobody has named that file for this server, so nothing in it is pinned.
    #[cfg(feature = "postgres")]
    pub(crate) fn of_system_and(file: Option<&[u8]>) -> Result<Self, BoxError> {
        let roots = Self::of(file, Some(rustls_native_certs::load_native_certs()))?;
        Ok(Self { pinned: Vec::new(), ..roots })
    }

    /// Whether an issuer may vouch only for some names. rustls checks that for alternative names alone.
    fn constrain(&self, own: &CertificateDer<'_>, chain: &[CertificateDer<'_>]) -> bool {
        let is_free = |der: &CertificateDer<'_>| {
            let certificate = x509_cert::Certificate::from_der(der).ok()?.tbs_certificate;
            let issuer = certificate.issuer.to_der().ok()?;
            let mut issuers =
                self.authorities.roots.iter().filter(|it| issuer.ends_with(&it.subject));
            Some(
                certificate.get::<NameConstraints>().ok()?.is_none()
                    && issuers.all(|it| it.name_constraints.is_none()),
            )
        };
        chain.iter().chain([own]).any(|der| is_free(der) != Some(true))
    }

    fn of(file: Option<&[u8]>, system: Option<CertificateResult>) -> Result<Self, BoxError> {
        let pinned = CertificateDer::pem_slice_iter(file.unwrap_or_default());
        let (mut authorities, pinned) =
            (RootCertStore::empty(), pinned.collect::<Result<Vec<_>, _>>().map_err(|_| NOT_PEM)?);
        authorities.add_parsable_certificates(pinned.iter().cloned());
        authorities.add_parsable_certificates(system.into_iter().flat_map(|it| it.certs));
        if authorities.is_empty() && pinned.is_empty() {
            return Err("no root certificate was found".into());
        }
        Ok(Self { authorities, pinned })
    }
}

#[derive(Clone)]
pub(crate) struct Tls {
    pub(crate) config: Arc<ClientConfig>,
    verifier: Arc<Verifier>,
}

impl Tls {
    /// `identity` is the client's own certificate and key, as PEM.
    pub(crate) fn new(
        check: Check,
        identity: Option<(Vec<u8>, Vec<u8>)>,
    ) -> Result<Self, BoxError> {
        let provider = CryptoProvider::get_default().cloned().unwrap_or_else(|| Arc::new(ring()));
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Arc::new(Verifier { check, algorithms, has_skipped: false.into() });
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone());
        let config = match identity {
            None => builder.with_no_client_auth(),
            Some((certificate, key)) => {
                let chain = CertificateDer::pem_slice_iter(&certificate).collect::<Result<_, _>>();
                let chain = chain.map_err(|_| NOT_PEM)?;
                let key = PrivateKeyDer::from_pem_slice(&key)
                    .map_err(|_| "it has no unencrypted key in PEM form")?;
                builder.with_client_auth_cert(chain, key)?
            }
        };
        Ok(Self { config: Arc::new(config), verifier })
    }

    /// Whether any connection has taken a certificate unchecked.
    pub(crate) fn has_skipped_a_check(&self) -> bool {
        self.verifier.has_skipped.load(Relaxed)
    }
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is what the other clients build"
)]
pub(crate) fn ring() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

#[derive(Debug)]
struct Verifier {
    check: Check,
    algorithms: WebPkiSupportedAlgorithms,
    has_skipped: AtomicBool,
}

impl Verifier {
    /// rustls reads only X.509 version 3, and `openssl x509 -req` makes version 1. Such a
    /// certificate gets this far only if it is pinned or unchecked, and then only its key matters.
    fn verify_by_key(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        let signer =
            x509_cert::Certificate::from_der(signer).map_err(|_| CertificateError::BadEncoding)?;
        let key = signer.tbs_certificate.subject_public_key_info.subject_public_key;
        let of_scheme =
            self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let is_valid = of_scheme.flat_map(|(_, algorithms)| *algorithms).any(|algorithm| {
            algorithm.verify_signature(key.raw_bytes(), message, signed.signature()).is_ok()
        });
        if !is_valid {
            return Err(CertificateError::BadSignature.into());
        }
        Ok(HandshakeSignatureValid::assertion())
    }
}

/// It counts only if the certificate has no alternative name of the kind that was dialled.
fn has_as_common_name(own: &CertificateDer<'_>, dialled: &ServerName<'_>) -> Option<bool> {
    let own = x509_cert::Certificate::from_der(own).ok()?.tbs_certificate;
    let is_alike = |name: &GeneralName| match dialled {
        ServerName::IpAddress(_) => matches!(name, GeneralName::IpAddress(_)),
        _ => matches!(name, GeneralName::DnsName(_)),
    };
    if own.get::<SubjectAltName>().ok()?.is_some_and(|(_, names)| names.0.iter().any(is_alike)) {
        return None;
    }
    let common =
        own.subject.0.iter().flat_map(|it| it.0.iter()).find(|it| it.oid == COMMON_NAME)?;
    let (common, host) = (std::str::from_utf8(common.value.value()).ok()?, dialled.to_str());
    Some(match (common.strip_prefix("*."), dialled) {
        (Some(domain), ServerName::DnsName(_)) => {
            host.split_once('.')?.1.eq_ignore_ascii_case(domain)
        }
        _ => host.eq_ignore_ascii_case(common),
    })
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        dialled: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Verified<ServerCertVerified> {
        let (Check::Issuer(roots)
        | Check::IssuerAndName(roots, _)
        | Check::IssuerAndLibpqName(roots)) = &self.check
        else {
            self.has_skipped.store(true, Relaxed);
            return Ok(ServerCertVerified::assertion());
        };
        if roots.pinned.iter().any(|pinned| pinned[..] == own[..]) {
            return Ok(ServerCertVerified::assertion());
        }

        let (parsed, algorithms) = (ParsedCertificate::try_from(own)?, self.algorithms.all);
        verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &roots.authorities,
            chain,
            now,
            algorithms,
        )?;
        let is_excused = match &self.check {
            Check::Nothing | Check::Issuer(_) => true,
            Check::IssuerAndName(_, names) => {
                names.iter().any(|it| verify_server_name(&parsed, it).is_ok())
            }
            Check::IssuerAndLibpqName(_) => {
                has_as_common_name(own, dialled) == Some(true) && !roots.constrain(own, chain)
            }
        };
        if !is_excused {
            verify_server_name(&parsed, dialled)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        match ParsedCertificate::try_from(signer) {
            Ok(_) => verify_tls12_signature(message, signer, signed, &self.algorithms),
            Err(_) => self.verify_by_key(message, signer, signed),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        match ParsedCertificate::try_from(signer) {
            Ok(_) => verify_tls13_signature(message, signer, signed, &self.algorithms),
            Err(_) => self.verify_by_key(message, signer, signed),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
