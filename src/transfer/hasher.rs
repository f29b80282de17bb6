//! A running digest that knows how many bytes it has seen.

use sha2::{Digest as _, Sha256};

use super::Checkpoint;
use crate::wire::file::{Algorithm, Digest};

#[derive(Clone, Debug)]
enum State {
    Idle,
    Sha256(Sha256),
    Blake3(Box<blake3::Hasher>),
}

/// Hashes a file from its first byte on.
#[derive(Clone, Debug)]
pub struct Hasher {
    state: State,
    offset: u64,
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let state = match algorithm {
            Algorithm::Sha256 => State::Sha256(Sha256::new()),
            Algorithm::Blake3 => State::Blake3(Box::default()),
        };
        Self { state, offset: 0 }
    }

    /// One that only counts, for data that nobody will keep. Its digest is all zeros.
    pub fn idle() -> Self {
        Self { state: State::Idle, offset: 0 }
    }

    pub fn digest_of(algorithm: Algorithm, bytes: &[u8]) -> Digest {
        let mut hasher = Self::new(algorithm);
        hasher.update(bytes);
        hasher.digest()
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.state {
            State::Idle => {}
            State::Sha256(state) => state.update(bytes),
            State::Blake3(state) => _ = state.update(bytes),
        }
        self.offset += bytes.len() as u64;
    }

    /// How many bytes have been hashed.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The digest so far. Hashing can go on afterwards.
    pub fn digest(&self) -> Digest {
        match &self.state {
            State::Idle => Digest::Sha256([0; 32]),
            State::Sha256(state) => Digest::Sha256(state.clone().finalize().into()),
            State::Blake3(state) => Digest::Blake3(state.finalize().into()),
        }
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint { offset: self.offset, prefix: self.digest() }
    }
}
