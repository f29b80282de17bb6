//! P-256 keys and ES256 signatures, in the protocol's base64 of DER.
//!
//! `p256` reads and writes keys and signatures, and so decides which encodings are accepted. AWS-LC
//! does the arithmetic, at which it is several times as fast.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_ASN1_SIGNING, ECDSA_P256_SHA256_FIXED, EcdsaKeyPair, UnparsedPublicKey,
};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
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
        Self::from_der(&BASE64.decode(base64.trim()).ok()?)
    }

    pub fn from_der(der: &[u8]) -> Option<Self> {
        VerifyingKey::from_public_key_der(der).ok().map(Self)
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
        let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, self.0.to_sec1_point(false));
        Signature::from_der(&der)
            .is_ok_and(|it| key.verify(text.as_bytes(), &it.to_bytes()).is_ok())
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

    /// As PKCS #8.
    pub fn to_der(&self) -> Vec<u8> {
        self.0.to_pkcs8_der().expect("a valid key encodes").as_bytes().into()
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(*self.0.verifying_key())
    }

    pub fn sign(&self, text: &str) -> String {
        let (public, random) = (self.0.verifying_key().to_sec1_point(false), SystemRandom::new());
        let pair = EcdsaKeyPair::from_private_key_and_public_key(
            &ECDSA_P256_SHA256_ASN1_SIGNING,
            &self.0.to_bytes(),
            public.as_bytes(),
        );
        let signature = pair.expect("the key is valid").sign(&random, text.as_bytes());
        BASE64.encode(signature.expect("the kernel gives random bytes"))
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
    use p256::ecdsa::signature::{Signer, Verifier};

    use super::*;
    use crate::identity::Verdicts;

    #[test]
    fn a_login_holds_for_its_key_and_its_fields_only() {
        let (key, mut verdicts) = (DeviceKey::generate(), Verdicts::default());
        let public = key.public().encode();
        let login = key.login("laptop", NodeId(7), "link-1");
        assert_eq!(login.challenge(), Some("link-1"));
        assert!(verdicts.signed(&public, &login));
        assert!(!verdicts.signed(&DeviceKey::generate().public().encode(), &login));
        assert!(!verdicts.signed(&public, &Login { node_id: NodeId(8), ..login.clone() }));
        assert!(!verdicts.signed(&public, &Login { alg: "none".into(), ..login.clone() }));
        assert!(!verdicts.signed(&public, &Login { sig: String::new(), ..login }));
    }

    /// Earlier releases sign and verify with `p256`.
    #[test]
    fn the_same_signatures_are_accepted_as_by_p256() {
        let key = DeviceKey::generate();
        let verdict = |der: &[u8]| {
            let theirs = Signature::from_der(der)
                .is_ok_and(|it| key.0.verifying_key().verify(b"text", &it).is_ok());
            assert_eq!(key.public().verifies("text", &BASE64.encode(der)), theirs, "{der:x?}");
            theirs
        };
        let signature: Signature = key.0.sign(b"text");
        let (r, s) = signature.split_scalars();
        let mirrored = Signature::from_scalars(r, -s).unwrap();
        let der = signature.to_der().as_bytes().to_vec();
        assert!(verdict(&der) && verdict(mirrored.to_der().as_bytes()));
        assert!(verdict(&BASE64.decode(key.sign("text")).unwrap()));
        assert!(!verdict(&signature.to_bytes()) && !verdict(&[0x30, 6, 2, 1, 0, 2, 1, 0]));
        for at in 0..der.len() {
            let (before, after) = der.split_at(at);
            assert!(!verdict(before) && !verdict(&[before, &[0], after].concat()));
            assert!(!verdict(&[before, &[after[0] ^ 0x80], &after[1..]].concat()));
        }
    }

    #[test]
    fn a_key_with_a_compressed_point_verifies() {
        let key = DeviceKey::generate();
        let header = hex::decode("3039301306072a8648ce3d020106082a8648ce3d030107032200").unwrap();
        let der = [&header, key.0.verifying_key().to_sec1_point(true).as_bytes()].concat();
        assert!(PublicKey::parse(&BASE64.encode(der)).unwrap().verifies("text", &key.sign("text")));
    }
}
