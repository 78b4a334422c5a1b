use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::server::output_of;

/// An authority, and a certificate from it that serves both ends. As a client, it is the user `cache`.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn generate() -> Self {
        Self::for_name("127.0.0.1")
    }

    pub fn for_name(name: &str) -> Self {
        Self::for_names("cache", &[name])
    }

    pub fn for_names(common: &str, alternatives: &[&str]) -> Self {
        Self::issued(CertificateParams::default(), common, alternatives)
    }

    /// One with only a common name, for which its authority may not vouch.
    pub fn beyond_its_authority(common: &str) -> Self {
        let mut authority = CertificateParams::default();
        authority.name_constraints = Some(rcgen::NameConstraints {
            permitted_subtrees: vec![rcgen::GeneralSubtree::DnsName("elsewhere.test".into())],
            excluded_subtrees: Vec::new(),
        });
        Self::issued(authority, common, &[])
    }

    fn issued(mut authority: CertificateParams, common: &str, alternatives: &[&str]) -> Self {
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "test authority");
        let authority =
            CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let mut certificate =
            CertificateParams::new(Vec::from_iter(alternatives.iter().map(|&it| it.to_owned())))
                .unwrap();
        certificate.distinguished_name.push(DnType::CommonName, common);
        let certificate = certificate.signed_by(&key, &authority).unwrap();

        let certificates = Self::empty();
        let files = [authority.pem(), certificate.pem(), key.serialize_pem()];
        for (path, pem) in certificates.paths().into_iter().zip(files) {
            fs::write(path, pem).unwrap();
        }
        certificates
    }

    /// One that is its own authority, and names no host.
    pub fn self_signed_by_openssl() -> Self {
        let certificates = Self::empty();
        certificates
            .openssl("req -new -x509 -nodes -text -subj /CN=cache -out cert.pem -keyout key.pem");
        let [authority, certificate, _] = certificates.paths();
        fs::copy(certificate, authority).unwrap();
        certificates
    }

    /// Signed without extensions, which gives X.509 version 1 before OpenSSL 3.2.
    pub fn plainly_signed_by_openssl() -> Self {
        let certificates = Self::empty();
        certificates
            .openssl("req -new -x509 -nodes -subj /CN=authority -out ca.pem -keyout ca.key");
        certificates.openssl("req -new -nodes -subj /CN=cache -out request.pem -keyout key.pem");
        certificates.openssl(
            "x509 -req -in request.pem -CA ca.pem -CAkey ca.key -CAcreateserial -out cert.pem",
        );
        certificates
    }

    fn empty() -> Self {
        let folder = TempDir::new().unwrap();
        fs::set_permissions(folder.path(), Permissions::from_mode(0o755)).unwrap();
        Self(folder)
    }

    fn openssl(&self, arguments: &str) {
        output_of(Command::new("openssl").current_dir(self.0.path()).args(arguments.split(' ')));
    }

    /// The paths of the authority, the certificate and its key.
    pub fn paths(&self) -> [String; 3] {
        ["ca.pem", "cert.pem", "key.pem"].map(|name| self.0.path().join(name).display().to_string())
    }

    /// As options of a Redis or etcd URL.
    pub fn options(&self) -> String {
        let [authority, certificate, key] = self.paths();
        format!("ca_file={authority}&cert_file={certificate}&key_file={key}")
    }
}
