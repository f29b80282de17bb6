//! Datagrams to frames and back. One datagram holds one frame.

use super::fields::{
    Fields, Malformed, SPAN_BYTES, Span, array, flag, put, put_optional, span_bytes, spans,
};
use super::messages::{Abort, Accept, Hello, Offer, PADDING, UNCHECKED};
use crate::wire::file::strip_operation;

const MAGIC: &[u8; 4] = b"PFXP";
const VERSION: u8 = 1;
const HEADER_BYTES: usize = 24;
const ABORT: u8 = 0x09;
/// What a DATA frame adds to its chunk.
pub const DATA_OVERHEAD: usize = HEADER_BYTES + 4;
/// The largest datagram that we send: the specification's size for any path.
pub const SAFE_DATAGRAM: usize = 1200;
/// The largest that we take, and announce: what Ethernet carries over IPv4.
pub const MAX_DATAGRAM: u16 = 1472;
/// The ranges that fit one ACK or NACK.
pub const MAX_SPANS: usize = (SAFE_DATAGRAM - HEADER_BYTES - 2) / SPAN_BYTES;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    Hello(Hello),
    Offer(Offer),
    Accept(Accept),
    Data {
        seq: u32,
        offset_low: u32,
        chunk: &'a [u8],
    },
    Ack(Vec<Span>),
    Nack(Vec<Span>),
    Fin {
        last: u32,
        digest: Vec<u8>,
    },
    /// `unchecked`: the file was passed on to a node that confirms before it checks.
    FinAck {
        verified: bool,
        unchecked: bool,
        digest: Vec<u8>,
    },
    Abort(Abort),
    Ping {
        seq: u32,
        echo: Vec<u8>,
    },
    Pong {
        seq: u32,
        echo: Vec<u8>,
    },
}

/// The transfer that a datagram names, even if the rest of it is malformed.
pub fn transfer_of(datagram: &[u8]) -> Option<u64> {
    datagram.get(8..)?.first_chunk().copied().map(u64::from_be_bytes)
}

/// No ABORT is ever answered, well formed or not, or two ends could keep each other busy.
pub fn is_abort(datagram: &[u8]) -> bool {
    datagram.get(5) == Some(&ABORT)
}

/// Whether it comes from a program that speaks another protocol altogether.
pub fn is_foreign(datagram: &[u8]) -> bool {
    !datagram.starts_with(MAGIC)
}

/// Lengthens a datagram of tagged fields to `length`, with a field that means nothing.
pub fn pad(datagram: &mut Vec<u8>, length: usize) {
    if let Some(room) = length.checked_sub(datagram.len() + 3) {
        put(datagram, PADDING, vec![0; room]);
        set_payload_length(datagram);
    }
}

fn set_payload_length(datagram: &mut [u8]) {
    let length = (datagram.len() - HEADER_BYTES) as u32;
    datagram[20..HEADER_BYTES].copy_from_slice(&length.to_be_bytes());
}

impl<'a> Frame<'a> {
    pub fn decode(datagram: &'a [u8]) -> Result<Self, Malformed> {
        let header: &[u8; HEADER_BYTES] = datagram.first_chunk().ok_or(Malformed("too short"))?;
        let seq = u32::from_be_bytes([header[16], header[17], header[18], header[19]]);
        let length = u32::from_be_bytes([header[20], header[21], header[22], header[23]]);
        let start = usize::from(header[7]);
        if is_foreign(header) {
            Err(Malformed("wrong magic"))
        } else if header[4] != VERSION {
            Err(Malformed("unknown version"))
        } else if datagram.len() > MAX_DATAGRAM.into() {
            Err(Malformed("the datagram is larger than HELLO allows"))
        } else if start < HEADER_BYTES || datagram.len().checked_sub(start) != Some(length as usize)
        {
            Err(Malformed("wrong length"))
        } else {
            Self::decode_payload(header[5], seq, &datagram[start..])
        }
    }

    fn decode_payload(kind: u8, seq: u32, payload: &'a [u8]) -> Result<Self, Malformed> {
        let fields = || Fields::parse(payload);
        Ok(match kind {
            0x01 => Self::Hello(Hello::decode(&fields()?)?),
            0x02 => Self::Offer(Offer::decode(&fields()?)?),
            0x03 => Self::Accept(Accept::decode(&fields()?)?),
            0x04 => {
                let (low, chunk) = payload.split_first_chunk().ok_or(Malformed("too short"))?;
                Self::Data { seq, offset_low: u32::from_be_bytes(*low), chunk }
            }
            0x05 => Self::Ack(spans(payload)?),
            0x06 => Self::Nack(spans(payload)?),
            0x07 => Self::Fin {
                last: u32::from_be_bytes(fields()?.required(0x01, array)?),
                digest: fields()?.required(0x02, Ok)?.to_vec(),
            },
            0x08 => Self::FinAck {
                verified: fields()?.required(0x01, flag)?,
                unchecked: fields()?.optional(UNCHECKED, flag)?.unwrap_or(false),
                digest: fields()?.required(0x02, Ok)?.to_vec(),
            },
            ABORT => Self::Abort(Abort::decode(&fields()?)?),
            0x0A => Self::Ping { seq, echo: payload.to_vec() },
            0x0B => Self::Pong { seq, echo: payload.to_vec() },
            _ => return Err(Malformed("unknown frame type")),
        })
    }

    /// Appends the datagram to `out`.
    pub fn encode(&self, transfer: u64, out: &mut Vec<u8>) {
        let (kind, seq) = match *self {
            Self::Hello(_) => (0x01, 0),
            Self::Offer(_) => (0x02, 0),
            Self::Accept(_) => (0x03, 0),
            Self::Data { seq, .. } => (0x04, seq),
            Self::Ack(_) => (0x05, 0),
            Self::Nack(_) => (0x06, 0),
            Self::Fin { .. } => (0x07, 0),
            Self::FinAck { .. } => (0x08, 0),
            Self::Abort(_) => (ABORT, 0),
            Self::Ping { seq, .. } => (0x0A, seq),
            Self::Pong { seq, .. } => (0x0B, seq),
        };
        let start = out.len();
        out.extend_from_slice(MAGIC);
        out.extend_from_slice(&[VERSION, kind, 0, HEADER_BYTES as u8]);
        out.extend_from_slice(&transfer.to_be_bytes());
        out.extend_from_slice(&(u64::from(seq) << 32).to_be_bytes());
        self.encode_payload(out);
        set_payload_length(&mut out[start..]);
    }

    fn encode_payload(&self, out: &mut Vec<u8>) {
        match self {
            Self::Hello(hello) => hello.encode(out),
            Self::Offer(offer) => offer.encode(out),
            Self::Accept(accept) => accept.encode(out),
            Self::Data { offset_low, chunk, .. } => {
                out.extend_from_slice(&offset_low.to_be_bytes());
                out.extend_from_slice(chunk);
            }
            Self::Ack(spans) | Self::Nack(spans) => out.extend(span_bytes(spans)),
            Self::Fin { last, digest } => {
                put(out, 0x01, last.to_be_bytes());
                put(out, 0x02, digest);
            }
            Self::FinAck { verified, unchecked, digest } => {
                put(out, 0x01, [u8::from(*verified)]);
                put(out, 0x02, digest);
                put_optional(out, UNCHECKED, unchecked.then_some([1]));
            }
            Self::Abort(abort) => abort.encode(out),
            Self::Ping { echo, .. } | Self::Pong { echo, .. } => out.extend_from_slice(echo),
        }
    }

    pub fn datagram(&self, transfer: u64) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode(transfer, &mut out);
        out
    }

    /// The datagram, less the text and ranges that do not fit `limit`. `None` if that is not enough.
    pub fn within(mut self, transfer: u64, limit: usize) -> Option<Vec<u8>> {
        let limit = limit.min(SAFE_DATAGRAM);
        let whole = self.datagram(transfer);
        let Some(mut excess @ 1..) = whole.len().checked_sub(limit) else { return Some(whole) };
        let mut shorten = |text: &mut String| {
            let kept = text.floor_char_boundary(text.len().saturating_sub(excess));
            excess = excess.saturating_sub(text.len() - kept);
            text.truncate(kept);
        };
        match &mut self {
            Self::Hello(Hello { program, version, .. }) => {
                shorten(version);
                shorten(program);
            }
            Self::Accept(Accept { reason: Some(text), .. })
            | Self::Abort(Abort { message: text, .. }) => {
                let room = text.len().saturating_sub(excess);
                let cause = strip_operation(text);
                *text = cause[..cause.floor_char_boundary(room)].into();
            }
            Self::Ack(spans) | Self::Nack(spans) => {
                spans.truncate(spans.len().saturating_sub(excess.div_ceil(SPAN_BYTES)).max(1));
            }
            _ => {}
        }
        Some(self.datagram(transfer)).filter(|datagram| datagram.len() <= limit)
    }
}
