//! P-256 keys and ES256 signatures, in the protocol's base64 of DER.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use p256::ecdsa::signature::{Signer, Verifier};
use p256::ecdsa::{Signature, SigningKey, VerifyingKey};
use p256::pkcs8::{
    DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, LineEnding,
};
use sha2::{Digest, Sha256};

use crate::wire::auth::{ALGORITHM, CHALLENGE_MARK, Login};
use crate::wire::binding::Binding;
use crate::wire::{NodeId, unix_now};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey(VerifyingKey);

impl PublicKey {
    pub fn parse(base64: &str) -> Option<Self> {
        let der = BASE64.decode(base64.trim()).ok()?;
        VerifyingKey::from_public_key_der(&der).ok().map(Self)
    }

    pub fn encode(&self) -> String {
        BASE64.encode(self.0.to_public_key_der().expect("a valid key encodes"))
    }

    /// `sha256=` and the digest of the DER, as hex.
    pub fn fingerprint(&self) -> String {
        let der = self.0.to_public_key_der().expect("a valid key encodes");
        format!("sha256={}", hex::encode(Sha256::digest(der)))
    }

    pub fn verifies(&self, text: &str, signature: &str) -> bool {
        let der = BASE64.decode(signature.trim()).unwrap_or_default();
        Signature::from_der(&der).is_ok_and(|sig| self.0.verify(text.as_bytes(), &sig).is_ok())
    }

    /// Whether this key signed `login`. That says nothing of its age.
    pub fn signed(&self, login: &Login) -> bool {
        login.alg.eq_ignore_ascii_case(ALGORITHM) && self.verifies(&login.signed_text(), &login.sig)
    }
}

#[derive(Debug, Clone)]
pub struct DeviceKey(SigningKey);

impl DeviceKey {
    pub fn generate() -> Self {
        loop {
            // About one draw in 2^32 is not below the order of the curve.
            if let Ok(key) = SigningKey::from_slice(&super::random::<32>()) {
                return Self(key);
            }
        }
    }

    pub fn from_pem(pem: &str) -> Option<Self> {
        SigningKey::from_pkcs8_pem(pem).ok().map(Self)
    }

    pub fn to_pem(&self) -> String {
        self.0.to_pkcs8_pem(LineEnding::LF).expect("a valid key encodes").to_string()
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(*self.0.verifying_key())
    }

    pub fn sign(&self, text: &str) -> String {
        let signature: Signature = self.0.sign(text.as_bytes());
        BASE64.encode(signature.to_der())
    }

    /// A fresh login of `device` as `node`, for the link that gave `challenge` if one did.
    pub fn bound_login(
        &self,
        device: &str,
        node: NodeId,
        challenge: &str,
        binding: &Binding,
    ) -> Login {
        self.sign_login(device, node, challenge, &binding.encode())
    }

    /// As older devices, and MyFlowHub's, sign it.
    #[cfg(test)]
    pub fn login(&self, device: &str, node: NodeId, challenge: &str) -> Login {
        self.sign_login(device, node, challenge, "")
    }

    fn sign_login(&self, device: &str, node: NodeId, challenge: &str, binding: &str) -> Login {
        let mark = if challenge.is_empty() { "" } else { CHALLENGE_MARK };
        let mut login = Login {
            device_id: device.into(),
            node_id: node,
            ts: unix_now(),
            nonce: format!("{}{binding}{mark}{challenge}", super::random_hex::<16>()),
            alg: ALGORITHM.into(),
            ..Login::default()
        };
        login.sig = self.sign(&login.signed_text());
        login
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_holds_for_its_key_and_its_fields_only() {
        let key = DeviceKey::generate();
        let public = PublicKey::parse(&key.public().encode()).unwrap();
        let login = key.login("laptop", NodeId(7), "link-1");
        assert_eq!(login.challenge(), Some("link-1"));
        assert!(public.signed(&login));
        assert!(!DeviceKey::generate().public().signed(&login));
        assert!(!public.signed(&Login { node_id: NodeId(8), ..login.clone() }));
        assert!(!public.signed(&Login { alg: "none".into(), ..login.clone() }));
        assert!(!public.signed(&Login { sig: String::new(), ..login }));
    }
}
