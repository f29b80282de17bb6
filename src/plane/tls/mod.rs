//! TLS for links: a hub's certificate, a dialler's trust in it, and the records between them.
//!
//! - A dialler accepts either the pinned certificate or one that an authority has signed for the
//!   name. There is no unverified mode.
//! - No session is resumed, so each link sees the current certificate.
//! - rustls does every handshake. TLS 1.3's later records are framed here, around AWS-LC's ciphers.
//! - No error quotes a PEM file, which may hold a key.

mod certificate;
mod keys;
mod protocol;
mod records;
mod session;
mod trust;

pub use certificate::{Certificate, server_config};
pub(super) use session::{Handshake, Session};
pub use trust::{Fingerprint, Trust};

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::{self, PemObject};

use crate::error::{Error, Result};

/// Named at each use, so that a program which embeds us keeps its own default.
///
/// P-384 comes last: it costs several times what the others do, and many links may dial at once.
fn provider() -> Arc<CryptoProvider> {
    let kx_groups = vec![X25519MLKEM768, X25519, SECP256R1, SECP384R1];
    Arc::new(CryptoProvider { kx_groups, ..aws_lc_rs::default_provider() })
}

/// A PEM file, and what its errors call it.
struct PemFile {
    label: String,
    text: Vec<u8>,
}

impl PemFile {
    fn read(setting: &str, path: &Path) -> Result<Self> {
        let label = format!("{setting} {}", path.display());
        let raw = std::fs::read(path)
            .map_err(|cause| Error::invalid(format!("cannot read {label}: {cause}")))?;
        // Takes off a byte-order mark, and follows it if it says UTF-16.
        let text = encoding_rs::UTF_8.decode(&raw).0.as_bytes().to_vec();
        Ok(Self { label, text })
    }

    /// At least one.
    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>> {
        let found = CertificateDer::pem_slice_iter(&self.text).collect::<Result<Vec<_>, _>>();
        let some = |all: Vec<_>| (!all.is_empty()).then_some(all).ok_or(pem::Error::NoItemsFound);
        found.and_then(some).map_err(|fault| self.lacks("certificate", &fault))
    }

    /// Never quotes the file, which may hold a secret.
    fn lacks(&self, what: &str, fault: &pem::Error) -> Error {
        self.fault(match fault {
            pem::Error::NoItemsFound => format!("holds no {what} in PEM form (-----BEGIN ...)"),
            pem::Error::MissingSectionEnd { .. } => "is cut short: an END line is missing".into(),
            _ => "is damaged: it is not valid PEM".into(),
        })
    }

    fn fault(&self, fault: String) -> Error {
        Error::invalid(format!("{} {fault}", self.label))
    }
}
