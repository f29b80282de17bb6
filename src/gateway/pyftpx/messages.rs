//! The payloads that are made of tagged fields. Tags from 0x80 on are ringhaul's own, and other
//! programs skip them.

use super::fields::{
    Fields, Malformed, Span, array, flag, put, put_optional, span_bytes, spans, text,
};
use crate::wire::file::{Code, Fault};

/// The one digest that both ends are sure to have.
pub const SHA256: &str = "sha256";
const WINDOW: u8 = 0x80;
const RESUME: u8 = 0x81;
const STATUS: u8 = 0x82;
pub const UNCHECKED: u8 = 0x83;
pub const PADDING: u8 = 0xFF;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    pub program: String,
    pub version: String,
    pub max_datagram: u16,
    /// This list and the next two are separated by commas.
    pub hashes: String,
    pub compression: Option<String>,
    pub encryption: Option<String>,
    /// How many chunks may be in flight. It also shows that the peer takes duplicates and PINGs.
    pub window: Option<u32>,
}

impl Hello {
    pub fn ours(max_datagram: u16, window: Option<u32>) -> Self {
        let (program, version) = ("ringhaul".into(), env!("CARGO_PKG_VERSION").into());
        Self { program, version, max_datagram, hashes: SHA256.into(), window, ..Self::default() }
    }

    pub fn has_sha256(&self) -> bool {
        self.hashes.split(',').any(|hash| hash.trim().eq_ignore_ascii_case(SHA256))
    }

    pub fn decode(fields: &Fields) -> Result<Self, Malformed> {
        Ok(Self {
            program: fields.required(0x01, text)?,
            version: fields.required(0x02, text)?,
            max_datagram: u16::from_be_bytes(fields.required(0x03, array)?),
            hashes: fields.required(0x04, text)?,
            compression: fields.optional(0x10, text)?,
            encryption: fields.optional(0x11, text)?,
            window: fields.optional(WINDOW, array)?.map(u32::from_be_bytes),
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        put(out, 0x01, &self.program);
        put(out, 0x02, &self.version);
        put(out, 0x03, self.max_datagram.to_be_bytes());
        put(out, 0x04, &self.hashes);
        put_optional(out, 0x10, self.compression.as_ref());
        put_optional(out, 0x11, self.encryption.as_ref());
        put_optional(out, WINDOW, self.window.map(u32::to_be_bytes));
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    pub name: String,
    pub size: u64,
    pub chunk_bytes: u16,
    pub chunks: u32,
    pub algorithm: String,
    pub digest: Vec<u8>,
    pub path: Option<String>,
    pub mtime: Option<u64>,
    /// Asks which chunks the receiver already holds.
    pub resume: bool,
}

impl Offer {
    /// Where chunk `seq` starts in the file, and its length.
    pub fn extent(&self, seq: u32) -> (u64, usize) {
        let offset = u64::from(seq) * u64::from(self.chunk_bytes);
        (offset, self.size.saturating_sub(offset).min(self.chunk_bytes.into()) as usize)
    }

    /// What a FIN gives as the last chunk: 0 for an empty file too.
    pub fn last(&self) -> u32 {
        self.chunks.saturating_sub(1)
    }

    pub fn decode(fields: &Fields) -> Result<Self, Malformed> {
        Ok(Self {
            name: fields.required(0x01, text)?,
            size: u64::from_be_bytes(fields.required(0x02, array)?),
            chunk_bytes: u16::from_be_bytes(fields.required(0x03, array)?),
            chunks: u32::from_be_bytes(fields.required(0x04, array)?),
            algorithm: fields.required(0x05, text)?,
            digest: fields.required(0x06, Ok)?.to_vec(),
            path: fields.optional(0x20, text)?,
            mtime: fields.optional(0x21, array)?.map(u64::from_be_bytes),
            resume: fields.optional(RESUME, flag)?.unwrap_or(false),
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        put(out, 0x01, &self.name);
        put(out, 0x02, self.size.to_be_bytes());
        put(out, 0x03, self.chunk_bytes.to_be_bytes());
        put(out, 0x04, self.chunks.to_be_bytes());
        put(out, 0x05, &self.algorithm);
        put(out, 0x06, &self.digest);
        put_optional(out, 0x20, self.path.as_ref());
        put_optional(out, 0x21, self.mtime.map(u64::to_be_bytes));
        put_optional(out, RESUME, self.resume.then_some([1]));
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Accept {
    pub accepted: bool,
    pub reason: Option<String>,
    pub resumable: bool,
    /// The chunks that need not be sent.
    pub held: Option<Vec<Span>>,
    /// The file protocol's code for a refusal, which tells a sender whether to try again.
    pub status: Option<u16>,
}

impl Accept {
    pub fn refusing(fault: &Fault) -> Self {
        Self { reason: Some(fault.message()), status: status(fault), ..Self::default() }
    }

    pub fn fault(&self) -> Fault {
        let code = self.status.map_or(Code::FORBIDDEN, |status| Code(status.into()));
        Fault::from_peer(code, self.reason.as_deref().unwrap_or("the receiver refused it"))
    }

    pub fn decode(fields: &Fields) -> Result<Self, Malformed> {
        Ok(Self {
            accepted: fields.required(0x01, flag)?,
            reason: fields.optional(0x02, text)?,
            resumable: fields.optional(0x03, array)?.is_some_and(|[byte]| byte != 0),
            held: fields.optional(RESUME, spans)?,
            status: fields.optional(STATUS, array)?.map(u16::from_be_bytes),
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        put(out, 0x01, [u8::from(self.accepted)]);
        put_optional(out, 0x02, self.reason.as_ref());
        put_optional(out, 0x03, self.resumable.then_some([1]));
        put_optional(out, RESUME, self.held.as_deref().map(span_bytes));
        put_optional(out, STATUS, self.status.map(u16::to_be_bytes));
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Abort {
    pub code: u16,
    pub message: String,
    /// As in [`Accept`].
    pub status: Option<u16>,
}

impl Abort {
    pub const PROTOCOL: u16 = 1001;
    pub const UNSUPPORTED: u16 = 1002;
    pub const LOCAL_IO: u16 = 1003;
    pub const INTEGRITY: u16 = 1004;
    pub const TIMEOUT: u16 = 1005;
    const CODES: [(u16, Code); 5] = [
        (Self::PROTOCOL, Code::INVALID),
        (Self::UNSUPPORTED, Code::UNSUPPORTED),
        (Self::LOCAL_IO, Code::INTERNAL),
        (Self::INTEGRITY, Code::BAD_DIGEST),
        (Self::TIMEOUT, Code::TIMED_OUT),
    ];

    pub fn of(fault: &Fault) -> Self {
        let exact = Self::CODES.iter().find(|pair| pair.1 == fault.code).map(|pair| pair.0);
        let status = status(fault).filter(|_| exact.is_none());
        Self { code: exact.unwrap_or(Self::LOCAL_IO), message: fault.message(), status }
    }

    pub fn fault(&self) -> Fault {
        let usual = Self::CODES.iter().find(|pair| pair.0 == self.code).map(|pair| pair.1);
        let code = self.status.map(|status| Code(status.into())).or(usual);
        let cause = format!("the other end aborted with {}: {}", self.code, self.message);
        Fault::from_peer(code.unwrap_or(Code::INTERNAL), cause)
    }

    pub fn decode(fields: &Fields) -> Result<Self, Malformed> {
        Ok(Self {
            code: u16::from_be_bytes(fields.required(0x01, array)?),
            message: fields.required(0x02, text)?,
            status: fields.optional(STATUS, array)?.map(u16::from_be_bytes),
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        put(out, 0x01, self.code.to_be_bytes());
        put(out, 0x02, &self.message);
        put_optional(out, STATUS, self.status.map(u16::to_be_bytes));
    }
}

fn status(fault: &Fault) -> Option<u16> {
    fault.code.0.try_into().ok()
}
