//! The certificate that a server shows: the operator's, or one that is generated and kept.

use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, NoServerSessionStorage, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::{Fingerprint, PemFile, provider};
use crate::error::{Error, Result};
use crate::identity::{TLS_FILE, read_or_create};
use crate::settings::TlsSettings;

/// Can be replaced while in use: each handshake takes the latest, and open links are untouched.
#[derive(Debug)]
pub struct Certificate {
    source: Source,
    current: RwLock<Arc<CertifiedKey>>,
}

#[derive(Debug)]
enum Source {
    Operator { chain: PathBuf, key: PathBuf },
    Generated(PathBuf),
}

/// For any server that shows `certificate`.
pub fn server_config(certificate: Arc<Certificate>) -> ServerConfig {
    let builder = ServerConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().expect("the provider has them all");
    let mut config = builder.with_no_client_auth().with_cert_resolver(certificate);
    // Links last long, so resumption would save little, and it would outlive a reload.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    config
}

impl Certificate {
    /// The one that `settings` name, or else the one in `folder`, made on first use.
    pub fn open(settings: &TlsSettings, folder: &Path) -> Result<Arc<Self>> {
        let source = match (settings.cert_file.clone(), settings.key_file.clone()) {
            (Some(chain), key) => Source::Operator { key: key.unwrap_or(chain.clone()), chain },
            (None, None) => Source::Generated(folder.join(TLS_FILE)),
            (None, Some(_)) => return Err(Error::invalid("tls.key_file needs tls.cert_file too")),
        };
        let current = RwLock::new(source.load()?);
        Ok(Arc::new(Self { source, current }))
    }

    /// Reads the files again. After an error the old certificate stays in use.
    pub fn reload(&self) -> Result<()> {
        let fresh = self.source.load()?;
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = fresh;
        Ok(())
    }

    /// No authority vouches for such a certificate, so its clients must pin it.
    pub fn is_self_signed(&self) -> bool {
        let current = self.current();
        let parsed = webpki::EndEntityCert::try_from(&current.cert[0]);
        parsed.is_ok_and(|parsed| parsed.issuer() == parsed.subject())
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.current().cert[0])
    }

    /// A name that the certificate is good for, if clients will check that and `host` is not one.
    pub fn name_in_place_of(&self, host: &str) -> Option<String> {
        let current = self.current();
        let parsed = webpki::EndEntityCert::try_from(&current.cert[0]).ok()?;
        let fits = |name| parsed.verify_is_valid_for_subject_name(&name).is_ok();
        if self.is_self_signed() || ServerName::try_from(host).is_ok_and(fits) {
            return None;
        }
        parsed.valid_dns_names().find(|name| !name.starts_with('*')).map(String::from)
    }

    fn current(&self) -> Arc<CertifiedKey> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

impl Source {
    fn load(&self) -> Result<Arc<CertifiedKey>> {
        match self {
            Self::Operator { chain, key } => {
                pair(&PemFile::read("tls.cert_file", chain)?, &PemFile::read("tls.key_file", key)?)
            }
            Self::Generated(path) => {
                let text = read_or_create(path, generate)?.into_bytes();
                let file = PemFile { label: path.display().to_string(), text };
                pair(&file, &file).map_err(|error| {
                    let next = "restore it, or remove it and give every device the new address";
                    Error::invalid(format!("{error}; {next}"))
                })
            }
        }
    }
}

fn generate() -> String {
    let made = rcgen::generate_simple_self_signed(["ringhaul.invalid".to_owned()]);
    let made = made.expect("the name is valid, and the kernel gives random bytes");
    made.cert.pem() + &made.signing_key.serialize_pem()
}

fn pair(chain: &PemFile, key: &PemFile) -> Result<Arc<CertifiedKey>> {
    let certificates = chain.certificates()?;
    let secret = PrivateKeyDer::from_pem_slice(&key.text)
        .map_err(|fault| key.lacks("unencrypted private key", &fault))?;
    let paired = CertifiedKey::from_der(certificates, secret, &provider());
    paired.map(Arc::new).map_err(|fault| match fault {
        rustls::Error::InconsistentKeys(_) => {
            key.fault(format!("is not the key of the first certificate in {}", chain.label))
        }
        rustls::Error::InvalidCertificate(fault) => {
            chain.fault(format!("does not start with a usable X.509 v3 certificate ({fault})"))
        }
        _ => key.fault("holds no key of RSA (2048 bits or more), P-256, P-384 or Ed25519".into()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_generated_certificate_of_version_1_opens_and_a_damaged_one_is_kept() {
        let fixture = include_str!("../../../tests/fixtures/test-only-tls.v1.pem");
        let folder = tempfile::tempdir().unwrap();
        let open = || Certificate::open(&TlsSettings::default(), folder.path());
        let path = folder.path().join("tls.v1.pem");
        std::fs::write(&path, fixture).unwrap();
        let pin = "sha256=1173661bba7966da34ee4bf87bc28da20bc9469be6f3266f3b32455336c3dd28";
        assert_eq!(open().unwrap().fingerprint().to_string(), pin);
        std::fs::write(&path, &fixture[..100]).unwrap();
        assert!(open().unwrap_err().to_string().contains("tls.v1.pem is cut short"));
        assert_eq!(std::fs::read_to_string(path).unwrap(), fixture[..100]);
    }
}
