//! The kind byte, and the binary header that DATA and ACK share.

use std::fmt;

use bytes::{Buf, BufMut, Bytes};
use uuid::Uuid;

pub(super) const KIND_CONTROL: u8 = 1;
const KIND_DATA: u8 = 2;
const KIND_ACK: u8 = 3;
const VERSION: u8 = 1;
/// On DATA: this chunk ends the file.
const FLAG_FIN: u8 = 1;
/// On ACK: a probe showed that data is missing. Only for peers that announced `probe`.
const FLAG_GAP: u8 = 2;
/// Kind, version, flags, two reserved bytes, session and offset.
const PREFIX_BYTES: usize = 29;

/// Names one transfer. The provider chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(Uuid);

impl SessionId {
    /// A MyFlowHub hub keeps an empty file's session open for an hour, and has room for four. An
    /// offer under a known identifier replaces that session, so these take one place between them.
    pub const EMPTY_FILE: Self = Self(Uuid::from_u128(0x72696e67_6861_4000_8000_000000000000));

    /// An identifier that no third node can guess.
    pub fn random() -> Self {
        Self(Uuid::new_v4())
    }

    /// Reads the text form used in CTRL messages.
    pub fn parse(text: &str) -> Option<Self> {
        Uuid::try_parse(text.trim()).ok().map(Self)
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A piece of a file on its way to the consumer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub offset: u64,
    pub fin: bool,
    pub body: Bytes,
}

impl Chunk {
    /// The bytes that go before the body, kept apart so that the body is never copied.
    pub fn prefix(&self, session: SessionId) -> Bytes {
        let flags = if self.fin { FLAG_FIN } else { 0 };
        prefix(KIND_DATA, flags, session, self.offset)
    }
}

/// The consumer has written everything before `offset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ack {
    pub offset: u64,
    /// Asks the provider to go back to `offset`.
    pub gap: bool,
}

impl Ack {
    /// The whole payload.
    pub fn encode(self, session: SessionId) -> Bytes {
        let flags = if self.gap { FLAG_GAP } else { 0 };
        prefix(KIND_ACK, flags, session, self.offset)
    }
}

fn prefix(kind: u8, flags: u8, session: SessionId, offset: u64) -> Bytes {
    let mut bytes = Vec::with_capacity(PREFIX_BYTES);
    bytes.put_slice(&[kind, VERSION, flags, 0, 0]);
    bytes.put_slice(session.0.as_bytes());
    bytes.put_u64(offset);
    bytes.into()
}

/// A payload of the file sub-protocol, told apart by its first byte.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Payload {
    /// JSON, not yet parsed.
    Control(Bytes),
    Data(SessionId, Chunk),
    Ack(SessionId, Ack),
}

impl Payload {
    /// `None` for an unknown kind or version, or a header cut short.
    pub fn decode(mut bytes: Bytes) -> Option<Self> {
        let kind = bytes.try_get_u8().ok()?;
        if kind == KIND_CONTROL {
            return Some(Self::Control(bytes));
        }
        if bytes.len() < PREFIX_BYTES - 1 || bytes.get_u8() != VERSION {
            return None;
        }
        let flags = bytes.get_u8();
        bytes.advance(2);
        let session = SessionId(Uuid::from_u128(bytes.get_u128()));
        let offset = bytes.get_u64();
        let (fin, gap, body) = (flags & FLAG_FIN != 0, flags & FLAG_GAP != 0, bytes);
        match kind {
            KIND_DATA => Some(Self::Data(session, Chunk { offset, fin, body })),
            KIND_ACK => Some(Self::Ack(session, Ack { offset, gap })),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn session() -> SessionId {
        SessionId::parse("00010203-0405-0607-0809-0a0b0c0d0e0f").unwrap()
    }

    #[test]
    fn data_has_the_specified_layout_beyond_four_gibibytes() {
        let chunk = Chunk { offset: 0x01_0000_0002, fin: true, body: "hi".into() };
        let bytes = [chunk.prefix(session()), chunk.body.clone()].concat();
        assert_eq!(
            hex::encode(&bytes),
            "0201010000000102030405060708090a0b0c0d0e0f00000001000000026869"
        );
        assert_eq!(Payload::decode(bytes.into()), Some(Payload::Data(session(), chunk)));
    }

    #[test]
    fn an_ack_decodes_only_when_whole_and_of_our_version() {
        let ack = Ack { offset: u64::MAX, gap: true };
        let bytes = ack.encode(session());
        assert_eq!(Payload::decode(bytes.clone()), Some(Payload::Ack(session(), ack)));
        for length in 0..bytes.len() {
            assert_eq!(Payload::decode(bytes.slice(..length)), None);
        }
        let mut later = bytes.to_vec();
        later[1] = 2;
        assert_eq!(Payload::decode(later.into()), None);
    }
}
