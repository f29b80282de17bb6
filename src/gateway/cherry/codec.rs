//! Bytes to messages and chunks, and back.
//!
//! - What is decoded does not depend on where the stream was split.
//! - A stream that opens like an HTTP POST is refused. Any web page can make a browser send one to
//!   loopback, and skipping its headers as stray bytes would let the page write files.
//! - A key that does not apply is left out: the desktop program takes even `null` for a mismatch.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::wire::file::{Code, Fault};

pub const MAX_LINE_BYTES: usize = 64 << 10;
/// Four times what the real programs use.
pub const MAX_CHUNK_BYTES: usize = 2 << 20;
pub const MAX_ID_BYTES: usize = 256;
const MAGIC: [u8; 2] = *b"CS";
/// The magic and the length of the rest.
const PREFIX_BYTES: usize = 6;
/// The type, the length of the transfer's id, and the index.
const FIELD_BYTES: usize = 7;
pub const MAX_FRAME_BYTES: usize = FIELD_BYTES + MAX_ID_BYTES + MAX_CHUNK_BYTES;
const FILE_CHUNK: u8 = 1;
/// The one request with a body that a browser sends without asking the server first.
const HTTP_POST: &[u8] = b"POST ";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case", rename_all_fields = "camelCase")]
pub enum Message {
    Handshake {
        #[serde(default)]
        device_name: String,
        version: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        platform: Option<String>,
        #[serde(skip_serializing_if = "Option::is_none")]
        app_version: Option<String>,
    },
    HandshakeAck {
        accepted: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        message: Option<String>,
    },
    Ping {
        #[serde(skip_serializing_if = "Option::is_none")]
        payload: Option<String>,
    },
    Pong {
        received: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        payload: Option<String>,
    },
    FileStart(FileStart),
    FileStartAck {
        transfer_id: String,
        accepted: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        message: Option<String>,
    },
    FileEnd {
        transfer_id: String,
    },
    FileCancel {
        transfer_id: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    },
    FileComplete(FileComplete),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FileStart {
    pub transfer_id: String,
    pub file_name: String,
    pub file_size: u64,
    pub mime_type: String,
    pub checksum: String,
    pub total_chunks: u64,
    pub chunk_size: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FileComplete {
    pub transfer_id: String,
    pub success: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file_path: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Added by the phone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub received_bytes: Option<u64>,
    /// Added by ringhaul: the checksum matched, and the file is durable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verified: Option<bool>,
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        let mut line = serde_json::to_vec(self).expect("a message has only strings and numbers");
        line.push(b'\n');
        line
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub transfer_id: Bytes,
    pub index: u32,
    pub data: Bytes,
}

impl Chunk {
    /// What goes before `length` bytes of data.
    pub fn header(transfer_id: &[u8], index: u32, length: usize) -> Vec<u8> {
        let mut header = MAGIC.to_vec();
        header.put_u32((FIELD_BYTES + transfer_id.len() + length) as u32);
        header.put_u8(FILE_CHUNK);
        header.put_u16(transfer_id.len() as u16);
        header.put_slice(transfer_id);
        header.put_u32(index);
        header
    }

    fn parse(mut frame: Bytes) -> Option<Self> {
        frame.try_get_u8().ok().filter(|kind| *kind == FILE_CHUNK)?;
        let id_bytes = usize::from(frame.try_get_u16().ok()?);
        let transfer_id = (id_bytes <= frame.len()).then(|| frame.split_to(id_bytes))?;
        Some(Self { transfer_id, index: frame.try_get_u32().ok()?, data: frame })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Message(Message),
    Chunk(Chunk),
    /// JSON with a `type` that is unknown, or whose other fields do not fit it.
    Misfit {
        kind: String,
        transfer_id: String,
        cause: String,
    },
}

impl Item {
    fn parse_line(line: &[u8]) -> Option<Self> {
        let json: Value = serde_json::from_slice(line).ok()?;
        Some(match Message::deserialize(&json) {
            Ok(message) => Self::Message(message),
            Err(error) => Self::Misfit {
                kind: json["type"].as_str()?.into(),
                transfer_id: json["transferId"].as_str().unwrap_or_default().into(),
                cause: error.to_string(),
            },
        })
    }
}

/// Holds at most one unfinished line or frame, beside what was last pushed.
#[derive(Default)]
pub struct Decoder {
    buffer: BytesMut,
    /// This many buffered bytes are known to hold no line feed.
    searched: usize,
    /// The stream's first bytes have been looked at, and are not HTTP.
    opened: bool,
}

impl Decoder {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Skips whatever is neither a message nor a chunk. After an error, nothing more can be read.
    pub fn next(&mut self) -> Result<Option<Item>, Fault> {
        if !self.opened && self.buffer.starts_with(HTTP_POST) {
            return Err(Fault::new(Code::INVALID, "this is not an HTTP server"));
        } else if !self.opened && HTTP_POST.starts_with(&self.buffer) {
            return Ok(None);
        }
        self.opened = true;
        loop {
            let item = match self.buffer[..] {
                [] | [b'C' | b'{'] => return Ok(None),
                [b'C', b'S', ..] => match self.frame()? {
                    Some(frame) => Chunk::parse(frame).map(Item::Chunk),
                    None => return Ok(None),
                },
                // Any other brace is stray, and must not swallow the message that follows it.
                [b'{', b'"' | b' ' | b'\t', ..] => match self.line()? {
                    Some(line) => Item::parse_line(&line),
                    None => return Ok(None),
                },
                _ => {
                    self.buffer.advance(1);
                    None
                }
            };
            if item.is_some() {
                return Ok(item);
            }
        }
    }

    fn frame(&mut self) -> Result<Option<Bytes>, Fault> {
        let Ok(length) = (&self.buffer[MAGIC.len()..]).try_get_u32() else { return Ok(None) };
        if length as usize > MAX_FRAME_BYTES {
            return Err(oversized("frame", MAX_FRAME_BYTES));
        }
        let end = PREFIX_BYTES + length as usize;
        let whole = self.buffer.len() >= end;
        Ok(whole.then(|| self.buffer.split_to(end).freeze().slice(PREFIX_BYTES..)))
    }

    fn line(&mut self) -> Result<Option<BytesMut>, Fault> {
        let end = self.buffer.len().min(MAX_LINE_BYTES);
        let from = std::mem::replace(&mut self.searched, end);
        match self.buffer[from..end].iter().position(|byte| *byte == b'\n') {
            Some(at) => {
                self.searched = 0;
                Ok(Some(self.buffer.split_to(from + at + 1)))
            }
            None if end == MAX_LINE_BYTES => Err(oversized("line", MAX_LINE_BYTES)),
            None => Ok(None),
        }
    }
}

fn oversized(what: &str, limit: usize) -> Fault {
    Fault::new(Code::TOO_LARGE, format!("a {what} is longer than the limit of {limit} bytes"))
}
