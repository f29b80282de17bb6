//! A running digest that knows how many bytes it has seen.

use sha2::{Digest as _, Sha256};

use super::Checkpoint;
use crate::wire::file::Digest;

/// Hashes a file from its first byte on.
#[derive(Clone, Debug, Default)]
pub struct Hasher {
    state: Sha256,
    offset: u64,
}

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.state.update(bytes);
        self.offset += bytes.len() as u64;
    }

    /// How many bytes have been hashed.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The digest so far. Hashing can go on afterwards.
    pub fn digest(&self) -> Digest {
        Digest::Sha256(self.state.clone().finalize().into())
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint { offset: self.offset, prefix: self.digest() }
    }
}
