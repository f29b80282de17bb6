//! How a node proves to another that its key has replaced earlier ones, with no hub's word in it:
//! each earlier key signs the present one.

use super::{DeviceKey, PublicKey};
use crate::wire::auth::FormerKey;

/// Every former key travels with the device's record, and in its handshakes.
pub const MAX_FORMER_KEYS: usize = 64;

fn signed_text(successor: &str) -> String {
    format!("successor\n{successor}")
}

impl DeviceKey {
    /// Its word that `successor` has replaced it.
    pub fn hand_over_to(&self, successor: &PublicKey) -> FormerKey {
        let sig = self.sign(&signed_text(&successor.fingerprint()));
        FormerKey { pubkey: self.public().encode(), sig }
    }
}

/// The keys that a peer has proved, as fingerprints.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ProvenKeys {
    pub current: String,
    pub former: Vec<String>,
}

impl ProvenKeys {
    /// A claim whose signature is false is left out.
    pub fn new(current: &PublicKey, claims: &[FormerKey]) -> Self {
        let current = current.fingerprint();
        let proven = |claim: &FormerKey| {
            let key = PublicKey::parse(&claim.pubkey)?;
            key.verifies(&signed_text(&current), &claim.sig).then(|| key.fingerprint())
        };
        Self { former: claims.iter().take(MAX_FORMER_KEYS).filter_map(proven).collect(), current }
    }

    /// Whether it has `key`, or had it and replaced it.
    pub fn has_held(&self, key: &str) -> bool {
        self.current == key || self.former.iter().any(|former| former == key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_former_key_counts_only_for_the_key_that_it_signed() {
        let [old, new, thief] = [(); 3].map(|()| DeviceKey::generate());
        let (claims, wanted) = ([old.hand_over_to(&new.public())], old.public().fingerprint());
        assert!(ProvenKeys::new(&new.public(), &claims).has_held(&wanted));
        assert!(!ProvenKeys::new(&thief.public(), &claims).has_held(&wanted));
    }
}
