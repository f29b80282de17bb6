//! A file's digest, with the algorithm that made it.

use std::fmt;

/// The digest of a file, or of its first bytes. Displays as lower-case hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Digest {
    /// SHA-256, which every peer understands.
    Sha256([u8; 32]),
}

impl Digest {
    /// Reads 64 hex digits of either case.
    pub(crate) fn parse_sha256(text: &str) -> Option<Self> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text.trim(), &mut bytes).ok()?;
        Some(Self::Sha256(bytes))
    }

    /// The algorithm's name, such as `sha256`.
    pub fn algorithm(&self) -> &'static str {
        match self {
            Self::Sha256(_) => "sha256",
        }
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Sha256(bytes) = self;
        f.write_str(&hex::encode(bytes))
    }
}
