//! TLS 1.3's traffic keys: taken over from rustls after its handshake, used through AWS-LC's AEAD,
//! and updated as RFC 8446 section 7.2 says.
//!
//! rustls's `kernel` interface would do the updates, but only for a kind of connection that cannot
//! export the value to which a login is bound. So the secrets come through its key log.

use std::fmt;
use std::sync::Mutex;

use aws_lc_rs::aead::{self, Aad, LessSafeKey, NONCE_LEN, Tag, UnboundKey};
use rustls::crypto::cipher::{Iv, Nonce};
use rustls::crypto::tls13::OkmBlock;
use rustls::{CipherSuite, Connection, Error, KeyLog, Side, Tls13CipherSuite};

use crate::threads::lock;

/// The key log's names for the client's and the server's first secret.
const LABELS: [&str; 2] = ["CLIENT_TRAFFIC_SECRET_0", "SERVER_TRAFFIC_SECRET_0"];

/// Takes the traffic secrets of one handshake. They go nowhere else, and are wiped when dropped.
#[derive(Default)]
pub struct Secrets(Mutex<[Option<OkmBlock>; 2]>);

impl KeyLog for Secrets {
    fn will_log(&self, label: &str) -> bool {
        LABELS.contains(&label)
    }

    fn log(&self, label: &str, _client_random: &[u8], secret: &[u8]) {
        if let Some(index) = LABELS.iter().position(|it| *it == label) {
            lock(&self.0)[index] = Some(OkmBlock::new(secret));
        }
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secrets")
    }
}

impl Secrets {
    /// The keys for sending and for receiving, at the records where `connection` has stopped.
    pub fn take_keys(
        &self,
        connection: Connection,
        suite: &'static Tls13CipherSuite,
    ) -> Result<(TrafficKey, TrafficKey), Error> {
        let side = side_of(&connection);
        let counts = connection.dangerous_extract_secrets()?;
        let [Some(client), Some(server)] = std::mem::take(&mut *lock(&self.0)) else {
            return Err(Error::HandshakeNotComplete);
        };
        let (own, peers) = if side == Side::Client { (client, server) } else { (server, client) };
        Ok((TrafficKey::new(suite, own, counts.tx.0)?, TrafficKey::new(suite, peers, counts.rx.0)?))
    }
}

pub fn side_of(connection: &Connection) -> Side {
    match connection {
        Connection::Client(_) => Side::Client,
        Connection::Server(_) => Side::Server,
    }
}

/// The key of one direction. Each record takes the next sequence number, so no nonce is used twice.
pub struct TrafficKey {
    suite: &'static Tls13CipherSuite,
    secret: OkmBlock,
    key: LessSafeKey,
    iv: Iv,
    sequence: u64,
}

impl TrafficKey {
    fn new(
        suite: &'static Tls13CipherSuite,
        secret: OkmBlock,
        sequence: u64,
    ) -> Result<Self, Error> {
        let algorithm = match suite.common.suite {
            CipherSuite::TLS13_AES_128_GCM_SHA256 => &aead::AES_128_GCM,
            CipherSuite::TLS13_AES_256_GCM_SHA384 => &aead::AES_256_GCM,
            CipherSuite::TLS13_CHACHA20_POLY1305_SHA256 => &aead::CHACHA20_POLY1305,
            other => return Err(Error::General(format!("there is no cipher for {other:?}"))),
        };
        let key = expand_label(suite, &secret, b"key", algorithm.key_len());
        let key = UnboundKey::new(algorithm, key.as_ref()).expect("it has the cipher's length");
        let iv = Iv::copy(expand_label(suite, &secret, b"iv", NONCE_LEN).as_ref());
        Ok(Self { suite, secret, key: LessSafeKey::new(key), iv, sequence })
    }

    /// Moves on to the next key.
    pub fn update(&mut self) {
        let length = self.secret.as_ref().len();
        let secret = expand_label(self.suite, &self.secret, b"traffic upd", length);
        *self = Self::new(self.suite, secret, 0).expect("the suite has not changed");
    }

    /// Whether the cipher is safe for only one more record, which must announce the next key.
    pub fn is_at_limit(&self) -> bool {
        self.sequence >= self.suite.common.confidentiality_limit - 1
    }

    pub fn seal(&mut self, header: &[u8], content: &mut [u8]) -> Tag {
        let nonce = self.next_nonce();
        let sealed = self.key.seal_in_place_separate_tag(nonce, Aad::from(header), content);
        sealed.expect("a record is far below the cipher's largest message")
    }

    /// Decrypts `bytes[from..]` to the start of `bytes`.
    pub fn open<'a>(
        &mut self,
        header: &[u8],
        bytes: &'a mut [u8],
        from: usize,
    ) -> Option<&'a mut [u8]> {
        let nonce = self.next_nonce();
        self.key.open_within(nonce, Aad::from(header), bytes, from..).ok()
    }

    fn next_nonce(&mut self) -> aead::Nonce {
        let nonce = Nonce::new(&self.iv, self.sequence);
        self.sequence += 1;
        aead::Nonce::assume_unique_for_key(nonce.0)
    }

    /// As if all but `left` of the records that the cipher allows had passed.
    #[cfg(test)]
    pub fn skip_to_last(&mut self, left: u64) {
        self.sequence = self.suite.common.confidentiality_limit - left;
    }
}

/// HKDF-Expand-Label with no context (RFC 8446 section 7.1).
fn expand_label(
    suite: &Tls13CipherSuite,
    secret: &OkmBlock,
    label: &[u8],
    length: usize,
) -> OkmBlock {
    const PREFIX: &[u8] = b"tls13 ";
    let label_length = [(PREFIX.len() + label.len()) as u8];
    let info = [&(length as u16).to_be_bytes()[..], &label_length, PREFIX, label, &[0]];
    // A shorter output of HKDF is the start of a longer one.
    let block = suite.hkdf_provider.expander_for_okm(secret).expand_block(&info);
    OkmBlock::new(&block.as_ref()[..length])
}
