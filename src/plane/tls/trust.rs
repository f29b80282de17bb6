//! How a dialler knows its hub: by a pinned certificate, or by an authority's signature on its
//! name.

use std::sync::Arc;
use std::{fmt, io};

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, OtherError, RootCertStore,
    SignatureScheme,
};
use sha2::{Digest, Sha256};

use super::{PemFile, provider};
use crate::error::{Error, Result};
use crate::settings::TlsSettings;

const FINGERPRINT_PREFIX: &str = "sha256=";

/// The SHA-256 of a certificate's DER.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub(super) fn of(certificate: &CertificateDer) -> Self {
        Self(Sha256::digest(certificate).into())
    }

    /// Also takes the digits as OpenSSL prints them, in pairs between colons.
    pub fn parse(text: &str) -> Option<Self> {
        let digits = text.strip_prefix(FINGERPRINT_PREFIX)?.replace(':', "");
        hex::FromHex::from_hex(digits).ok().map(Self)
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{FINGERPRINT_PREFIX}{}", hex::encode(self.0))
    }
}

/// What one hub must prove.
#[derive(Debug, Clone)]
pub struct Trust {
    config: Arc<ClientConfig>,
    name: ServerName<'static>,
}

impl Trust {
    /// With a `pin`, nothing else counts: not the name, the dates or any authority.
    pub fn new(host: &str, pin: Option<Fingerprint>, settings: &TlsSettings) -> Result<Self> {
        let name = ServerName::try_from(host.to_owned())
            .map_err(|_| Error::invalid(format!("{host:?} is no host name that TLS can carry")))?;
        let algorithms = provider().signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider());
        let builder =
            builder.with_safe_default_protocol_versions().expect("the provider has them all");
        let builder = match pin.map(|pin| Arc::new(Pinned { pin, algorithms })) {
            Some(pinned) => builder.dangerous().with_custom_certificate_verifier(pinned),
            None => builder.with_root_certificates(authorities(settings)?),
        };
        let mut config = builder.with_no_client_auth();
        config.resumption = Resumption::disabled();
        Ok(Self { config: config.into(), name })
    }

    /// What rustls needs to start a connection.
    pub fn into_parts(self) -> (Arc<ClientConfig>, ServerName<'static>) {
        (self.config, self.name)
    }

    /// Describes a failed handshake for the person who dialled.
    pub fn explain(cause: &io::Error) -> String {
        const IF_UNENCRYPTED: &str = "if it listens without TLS, leave out tls://";
        let fault = cause.get_ref().and_then(|inner| inner.downcast_ref());
        match (fault, cause.kind()) {
            (Some(rustls::Error::InvalidCertificate(fault)), _) => explain_tls_failure(fault),
            (Some(rustls::Error::InvalidMessage(_)), _) => {
                format!("it speaks no TLS; {IF_UNENCRYPTED}")
            }
            (_, io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset) => {
                format!("it closed the link during the TLS handshake; {IF_UNENCRYPTED}")
            }
            (_, io::ErrorKind::WouldBlock) => "it does not finish the TLS handshake".into(),
            _ => format!("the TLS handshake failed: {cause}"),
        }
    }
}

fn explain_tls_failure(fault: &CertificateError) -> String {
    const NEXT: &str = "use the whole address that the hub prints, with its /sha256= part, \
                        or name the certificate's authority in tls.ca_file";
    match fault {
        CertificateError::Other(OtherError(other)) if other.is::<WrongPin>() => other.to_string(),
        CertificateError::UnknownIssuer => {
            format!("no trusted authority has signed its certificate; {NEXT}")
        }
        CertificateError::Other(other) => format!("its certificate is refused ({other}); {NEXT}"),
        _ => format!("its certificate is refused: {fault}"),
    }
}

/// `tls.ca_file` replaces the system's, so that no public authority can vouch for a private hub.
fn authorities(settings: &TlsSettings) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    let Some(path) = &settings.ca_file else {
        // If none can be read, each handshake says that no trusted authority has signed.
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        return Ok(roots);
    };
    let file = PemFile::read("tls.ca_file", path)?;
    for certificate in file.certificates()? {
        let added = roots.add(certificate);
        added.map_err(|fault| file.fault(format!("holds a damaged certificate ({fault})")))?;
    }
    Ok(roots)
}

#[derive(Debug, thiserror::Error)]
#[error(
    "its certificate is not the pinned one, but {0}; either the hub has a new certificate or \
     someone is posing as it, so check the address that it prints on its own machine"
)]
struct WrongPin(Fingerprint);

/// Accepts one certificate, from a server that proves that it holds the key.
#[derive(Debug)]
struct Pinned {
    pin: Fingerprint,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match Fingerprint::of(shown) {
            shown if shown == self.pin => Ok(ServerCertVerified::assertion()),
            shown => Err(CertificateError::Other(OtherError(Arc::new(WrongPin(shown)))).into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, shown, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, shown, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
