//! The 32-byte header that opens every frame.

use std::time::SystemTime;

use bytes::Bytes;

use super::NodeId;

/// The length of a header without extensions.
pub const HEADER_BYTES: usize = 32;
const MAGIC: [u8; 2] = *b"MH";
const VERSION: u8 = 2;
const HOP_LIMIT_AT: usize = 6;
const DEFAULT_HOP_LIMIT: u8 = 16;

/// How hubs treat a frame: they inspect a `Cmd`, and forward the others by target.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Major {
    Ok = 0,
    Err = 1,
    Msg = 2,
    Cmd = 3,
}

/// The protocol that a frame's payload belongs to: six bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SubProto(pub u8);

impl SubProto {
    pub const MANAGEMENT: Self = Self(1);
    pub const AUTH: Self = Self(2);
    pub const FILE: Self = Self(5);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub major: Major,
    pub sub: SubProto,
    pub flags: u8,
    pub hop_limit: u8,
    pub route_flags: u8,
    pub msg_id: u32,
    pub source: NodeId,
    pub target: NodeId,
    pub trace_id: u32,
    pub timestamp: u32,
    /// As it was on the wire: 32 or more. Encoding drops any extension.
    pub header_len: u8,
    pub payload_len: u32,
}

/// A header after which the rest of a link's bytes mean nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    #[error("not a MyFlowHub frame (wrong magic)")]
    Magic,
    #[error("frame version {0} is not supported")]
    Version(u8),
    #[error("a frame header of {0} bytes is too short")]
    HeaderLength(u8),
    #[error("a frame of {length} bytes is above the limit of {limit}")]
    TooLarge { length: u32, limit: u32 },
}

impl Header {
    pub fn new(major: Major, sub: SubProto, source: NodeId, target: NodeId) -> Self {
        Self {
            major,
            sub,
            flags: 0,
            hop_limit: DEFAULT_HOP_LIMIT,
            route_flags: 0,
            msg_id: 0,
            source,
            target,
            trace_id: 0,
            timestamp: 0,
            header_len: HEADER_BYTES as u8,
            payload_len: 0,
        }
    }

    /// Ours: the whole of a frame that only says that its link is alive.
    pub fn heartbeat() -> Self {
        Self {
            hop_limit: 1,
            ..Self::new(Major::Msg, SubProto::MANAGEMENT, NodeId::NONE, NodeId::NONE)
        }
    }

    #[inline]
    pub fn is_heartbeat(&self) -> bool {
        self.payload_len == 0 && *self == Self::heartbeat()
    }

    /// Ours: a heartbeat with a payload, which is [credit](super::credit).
    #[inline]
    pub fn has_grants(&self) -> bool {
        self.payload_len > 0 && Self { payload_len: 0, ..*self } == Self::heartbeat()
    }

    /// The header of `responder`'s answer to this request. Failures travel as `Ok` too.
    pub fn reply(&self, responder: NodeId) -> Self {
        Self {
            msg_id: self.msg_id,
            trace_id: self.trace_id,
            timestamp: self.timestamp,
            ..Self::new(Major::Ok, self.sub, responder, self.source)
        }
    }

    /// Reads the header at the start of `bytes`, or gives `None` if more are needed. A wrong magic
    /// or version is refused as soon as it shows, and so is a payload above `limit`.
    #[inline]
    pub fn parse(bytes: &[u8], limit: u32) -> Result<Option<Self>, HeaderError> {
        match *bytes {
            [a, b, ..] if [a, b] != MAGIC => return Err(HeaderError::Magic),
            [_, _, version, ..] if version != VERSION => return Err(HeaderError::Version(version)),
            _ => {}
        }
        let Some(raw) = bytes.first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        let word = |at: usize| u32::from_be_bytes([raw[at], raw[at + 1], raw[at + 2], raw[at + 3]]);
        if usize::from(raw[3]) < HEADER_BYTES {
            return Err(HeaderError::HeaderLength(raw[3]));
        }
        let length = word(28);
        if length > limit {
            return Err(HeaderError::TooLarge { length, limit });
        }
        Ok(Some(Self {
            major: [Major::Ok, Major::Err, Major::Msg, Major::Cmd][usize::from(raw[4] & 3)],
            sub: SubProto(raw[4] >> 2),
            flags: raw[5],
            hop_limit: raw[HOP_LIMIT_AT],
            route_flags: raw[7],
            msg_id: word(8),
            source: NodeId(word(12)),
            target: NodeId(word(16)),
            trace_id: word(20),
            timestamp: word(24),
            header_len: raw[3],
            payload_len: length,
        }))
    }

    /// The header's bytes, for a payload of `payload_len`.
    pub fn encode(&self, payload_len: usize) -> [u8; HEADER_BYTES] {
        let length = u32::try_from(payload_len).expect("payloads are limited far below 4 GiB");
        let mut raw = [0; HEADER_BYTES];
        raw[..2].copy_from_slice(&MAGIC);
        raw[2..8].copy_from_slice(&[
            VERSION,
            HEADER_BYTES as u8,
            self.sub.0 << 2 | self.major as u8,
            self.flags,
            self.hop_limit,
            self.route_flags,
        ]);
        let (source, target) = (self.source.0, self.target.0);
        let words = [self.msg_id, source, target, self.trace_id, self.timestamp, length];
        for (field, word) in raw[8..].chunks_exact_mut(4).zip(words) {
            field.copy_from_slice(&word.to_be_bytes());
        }
        raw
    }

    /// The whole frame's length on the wire.
    #[inline]
    pub fn frame_len(&self) -> usize {
        usize::from(self.header_len) + self.payload_len as usize
    }

    /// The hop limit after one more forward, or `None` if the frame may go no further.
    #[inline]
    pub fn next_hop_limit(&self) -> Option<u8> {
        match self.hop_limit {
            0 => Some(DEFAULT_HOP_LIMIT - 1),
            1 => None,
            hops => Some(hops - 1),
        }
    }

    /// Rewrites the hop limit of an encoded frame in place.
    #[inline]
    pub fn patch_hop_limit(frame: &mut [u8], hop_limit: u8) {
        frame[HOP_LIMIT_AT] = hop_limit;
    }
}

/// A whole frame in memory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frame {
    pub header: Header,
    pub payload: Bytes,
}

impl Frame {
    pub fn new(header: Header, payload: impl Into<Bytes>) -> Self {
        let payload = payload.into();
        Self { header, payload }
    }

    /// Header and payload in one buffer. This copies: it is for messages, not for file data.
    pub fn encode(&self) -> Bytes {
        let header = self.header.encode(self.payload.len());
        [&header[..], &self.payload].concat().into()
    }
}

/// The time as the protocol states it: seconds since 1970.
pub fn unix_now() -> i64 {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    elapsed.as_secs() as i64
}

#[cfg(test)]
impl Frame {
    /// For scripted peers, which get no header extensions.
    pub fn read_from(link: &mut impl std::io::Read) -> Self {
        let mut head = [0; HEADER_BYTES];
        link.read_exact(&mut head).unwrap();
        let header = Header::parse(&head, u32::MAX).unwrap().unwrap();
        let mut payload = vec![0; header.payload_len as usize];
        link.read_exact(&mut payload).unwrap();
        Self::new(header, payload)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Header {
        Header {
            msg_id: 0x0102_0304,
            trace_id: 9,
            timestamp: 10,
            payload_len: 5,
            ..Header::new(Major::Msg, SubProto::FILE, NodeId(2), NodeId(3))
        }
    }

    #[test]
    fn has_the_documented_layout() {
        let expected = "4d48022016001000 01020304 00000002 00000003 00000009 0000000a 00000005";
        let raw = sample().encode(5);
        assert_eq!(hex::encode(raw), expected.replace(' ', ""));
        assert_eq!(Header::parse(&raw, 5), Ok(Some(sample())));
    }

    #[test]
    fn waits_for_a_whole_header_but_refuses_a_wrong_start_at_once() {
        assert_eq!(Header::parse(&sample().encode(5)[..31], 5), Ok(None));
        assert_eq!(Header::parse(b"GE", 5), Err(HeaderError::Magic));
        assert_eq!(Header::parse(b"MH\x01", 5), Err(HeaderError::Version(1)));
    }

    #[test]
    fn refuses_impossible_lengths() {
        let mut raw = sample().encode(6);
        let too_large = HeaderError::TooLarge { length: 6, limit: 5 };
        assert_eq!(Header::parse(&raw, 5), Err(too_large));
        raw[3] = 31;
        assert_eq!(Header::parse(&raw, 6), Err(HeaderError::HeaderLength(31)));
    }

    #[test]
    fn each_forward_takes_one_hop() {
        let after = |hop_limit| Header { hop_limit, ..sample() }.next_hop_limit();
        assert_eq!([0, 1, 2, 255].map(after), [Some(15), None, Some(1), Some(254)]);
    }
}
