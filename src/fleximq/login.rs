//! The three kinds of credentials.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::error::{Error, Result};

/// What a client shows in its JOIN. `Debug` hides the secret.
///
/// It can be parsed from `token:SECRET`, `api_key:SECRET` or `basic:NAME:PASSWORD`.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Login {
    /// A bearer token.
    Token(String),
    /// A user's name, then the password.
    Basic(String, String),
    /// An API key.
    ApiKey(String),
}

impl Login {
    /// The entries of an `auth` object, `type` first.
    pub(super) fn fields(&self) -> Vec<(&'static str, &str)> {
        match self {
            Self::Token(token) => vec![("type", "token"), ("token", token)],
            Self::ApiKey(key) => vec![("type", "api_key"), ("api_key", key)],
            Self::Basic(name, password) => {
                vec![("type", "basic"), ("username", name), ("password", password)]
            }
        }
    }

    pub(super) fn digest(&self) -> [u8; 32] {
        let parts = self.fields().into_iter().map(|(_, text)| Sha256::digest(text));
        parts.fold(Sha256::new(), Sha256::chain_update).finalize().into()
    }

    pub(super) fn secret(&self) -> &str {
        let (Self::Token(secret) | Self::ApiKey(secret) | Self::Basic(_, secret)) = self;
        secret
    }

    /// Compares digests, so the time that it takes shows neither content nor length.
    pub(super) fn is_among(&self, known: &[Self]) -> bool {
        let own = self.digest();
        known.iter().fold(false, |found, other| found | bool::from(own.ct_eq(&other.digest())))
    }
}

impl FromStr for Login {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let login = match text.split_once(':') {
            Some(("token", token)) => Some(Self::Token(token.into())),
            Some(("api_key", key)) => Some(Self::ApiKey(key.into())),
            Some(("basic", both)) => {
                both.split_once(':').map(|(name, secret)| Self::Basic(name.into(), secret.into()))
            }
            _ => None,
        };
        login.filter(|login| login.fields().iter().all(|(_, text)| !text.is_empty())).ok_or_else(
            || {
                Error::invalid(
                    "write a login as token:SECRET, api_key:SECRET or basic:NAME:PASSWORD",
                )
            },
        )
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:(hidden)", self.fields()[0].1)
    }
}
