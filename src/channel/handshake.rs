//! The three messages that open a channel: hello, reply and finish.
//!
//! Each end proves that it holds a P-256 key, as a raw public key (RFC 7250). Whether that is the
//! right key is for the caller to say. Each end's parameters are authenticated with the rest.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::aws_lc_rs::{self, cipher_suite, kx_group};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::quic::{
    ClientConnection, Connection, KeyChange, Keys, Secrets, ServerConnection, Space, Version,
};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme,
};

use super::Channel;
use crate::wire::file::ChannelId;

const PROTOCOL: &[u8] = b"ringhaul/1";

/// One device's key, ready for either end of a handshake.
#[derive(Clone, Debug)]
pub struct Credentials {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

/// A hello that awaits its reply.
pub struct Connecting(Connection);

/// A reply that awaits its finish.
pub struct Accepting {
    connection: Connection,
    id: ChannelId,
    handshake_keys: Keys,
    keys: (Keys, Secrets),
}

/// A channel, and what its other end has proved.
pub struct Established {
    pub channel: Channel,
    /// As DER.
    pub public_key: Vec<u8>,
    pub parameters: Vec<u8>,
}

impl Credentials {
    pub fn new(pkcs8: &[u8]) -> Result<Self, Error> {
        let provider = Arc::new(provider());
        let key = PrivatePkcs8KeyDer::from(pkcs8.to_vec()).into();
        let key = provider.key_provider.load_private_key(key)?;
        let public = key.public_key().ok_or(Error::NoCertificatesPresented)?.to_vec();
        let key = Arc::new(CertifiedKey::new(vec![public.into()], key));
        let verifier = Arc::new(AnyKey(provider.signature_verification_algorithms));
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                key.clone(),
            )));
        (client.resumption, client.enable_sni) = (Resumption::disabled(), false);
        client.alpn_protocols = vec![PROTOCOL.into()];
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
        server.session_storage = Arc::new(NoServerSessionStorage {});
        (server.send_tls13_tickets, server.ignore_client_order) = (0, !has_aes_instructions());
        server.alpn_protocols = vec![PROTOCOL.into()];
        Ok(Self { client: client.into(), server: server.into() })
    }

    /// Also gives the hello, in which `parameters` are not encrypted.
    pub fn connect(&self, parameters: Vec<u8>) -> Result<(Connecting, Vec<u8>), Error> {
        let name = ServerName::try_from("node").expect("it is a name");
        let connection = ClientConnection::new(self.client.clone(), Version::V1, name, parameters)?;
        let (mut connection, mut hello) = (Connection::from(connection), Vec::new());
        connection.write_hs(&mut hello);
        Ok((Connecting(connection), hello))
    }

    /// Also gives the reply. Nobody else may be able to foresee or choose `id`.
    pub fn accept(
        &self,
        hello: &[u8],
        id: ChannelId,
        parameters: &[u8],
    ) -> Result<(Accepting, Vec<u8>), Error> {
        let parameters = [&id.0.to_be_bytes(), parameters].concat();
        let connection = ServerConnection::new(self.server.clone(), Version::V1, parameters)?;
        let mut connection = Connection::from(connection);
        connection.read_hs_in_space(hello, Space::Initial)?;
        let (initial, handshake_keys) = write_initial(&mut connection)?;
        let (rest, keys) = write_handshake(&mut connection, &handshake_keys)?;
        let length = u16::try_from(initial.len()).map_err(|_| Error::EncryptError)?;
        let reply = [&length.to_be_bytes()[..], &initial, &rest].concat();
        Ok((Accepting { connection, id, handshake_keys, keys }, reply))
    }
}

impl Connecting {
    /// Also gives the finish, without which the other end can decrypt nothing.
    pub fn finish(self, reply: &[u8]) -> Result<(Established, Vec<u8>), Error> {
        let Self(mut connection) = self;
        let parts = reply
            .split_first_chunk()
            .and_then(|(length, rest)| rest.split_at_checked(u16::from_be_bytes(*length).into()));
        let (initial, rest) = parts.ok_or(Error::HandshakeNotComplete)?;
        connection.read_hs_in_space(initial, Space::Initial)?;
        let (_, handshake_keys) = write_initial(&mut connection)?;
        read_handshake(&mut connection, &handshake_keys, rest)?;
        let (finish, (keys, secrets)) = write_handshake(&mut connection, &handshake_keys)?;
        let (public_key, parameters) = proved(&connection)?;
        let (id, parameters) = parameters.split_first_chunk().ok_or(Error::HandshakeNotComplete)?;
        let channel = Channel::new(ChannelId(u64::from_be_bytes(*id)).other_end(), keys, secrets);
        Ok((Established { channel, public_key, parameters: parameters.into() }, finish))
    }
}

impl Accepting {
    pub fn finish(self, finish: &[u8]) -> Result<Established, Error> {
        let Self { mut connection, id, handshake_keys, keys: (keys, secrets) } = self;
        read_handshake(&mut connection, &handshake_keys, finish)?;
        let (public_key, parameters) = proved(&connection)?;
        let channel = Channel::new(id, keys, secrets);
        Ok(Established { channel, public_key, parameters: parameters.into() })
    }
}

fn write_initial(connection: &mut Connection) -> Result<(Vec<u8>, Keys), Error> {
    let mut messages = Vec::new();
    match connection.write_hs(&mut messages) {
        Some(KeyChange::Handshake { keys }) => Ok((messages, keys)),
        _ => Err(Error::HandshakeNotComplete),
    }
}

/// Each handshake key encrypts this one packet, so its number is 0.
fn write_handshake(
    connection: &mut Connection,
    handshake_keys: &Keys,
) -> Result<(Vec<u8>, (Keys, Secrets)), Error> {
    let mut messages = Vec::new();
    let Some(KeyChange::OneRtt { keys, next }) = connection.write_hs(&mut messages) else {
        return Err(Error::HandshakeNotComplete);
    };
    let tag = handshake_keys.local.packet.encrypt_in_place(0, &[], &mut messages)?;
    messages.extend_from_slice(tag.as_ref());
    Ok((messages, (keys, next)))
}

fn read_handshake(connection: &mut Connection, keys: &Keys, packet: &[u8]) -> Result<(), Error> {
    let mut packet = packet.to_vec();
    let messages = keys.remote.packet.decrypt_in_place(0, &[], &mut packet)?;
    connection.read_hs_in_space(messages, Space::Handshake)
}

/// The peer's key and parameters, once the handshake has proved them.
fn proved(connection: &Connection) -> Result<(Vec<u8>, &[u8]), Error> {
    let is_done = !connection.is_handshaking() && connection.alpn_protocol() == Some(PROTOCOL);
    match (connection.peer_certificates(), connection.quic_transport_parameters()) {
        (Some([key]), Some(parameters)) if is_done => Ok((key.to_vec(), parameters)),
        _ => Err(Error::HandshakeNotComplete),
    }
}

/// There is one group, so that no hello needs to be sent again.
fn provider() -> CryptoProvider {
    let mut cipher_suites =
        vec![cipher_suite::TLS13_AES_128_GCM_SHA256, cipher_suite::TLS13_CHACHA20_POLY1305_SHA256];
    if !has_aes_instructions() {
        cipher_suites.reverse();
    }
    let kx_groups = vec![kx_group::X25519MLKEM768];
    CryptoProvider { cipher_suites, kx_groups, ..aws_lc_rs::default_provider() }
}

/// Without them ChaCha20 is several times as fast, so an end that lacks them has its way.
fn has_aes_instructions() -> bool {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    return std::arch::is_x86_feature_detected!("aes");
    #[cfg(target_arch = "aarch64")]
    return std::arch::is_aarch64_feature_detected!("aes");
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
    false
}

/// Accepts any P-256 key whose holder has signed the handshake.
#[derive(Debug)]
struct AnyKey(WebPkiSupportedAlgorithms);

/// The methods that the verifiers of both ends have in common.
macro_rules! verifies_raw_keys {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature_with_raw_key(message, &key[..].into(), signature, &self.0)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ECDSA_NISTP256_SHA256]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for AnyKey {
    verifies_raw_keys!();

    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for AnyKey {
    verifies_raw_keys!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }
}
