//! A shared secret that lets its bearer in.

use std::sync::Arc;

use subtle::ConstantTimeEq;

use crate::identity::random_hex;

#[derive(Clone)]
pub struct Token(Arc<str>);

impl Token {
    /// A random one, unless one is given.
    pub fn new(given: Option<&str>) -> Self {
        Self(given.map_or_else(|| random_hex::<16>().into(), Into::into))
    }

    pub fn matches(&self, shown: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(shown).into()
    }

    /// For the link that is printed to its owner. Never log it.
    pub fn reveal(&self) -> &str {
        &self.0
    }
}
