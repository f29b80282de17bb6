//! Cutting a stream of bytes into messages, and writing them. No I/O.
//!
//! ```text
//! version 1 | type 1 | ClientID 4 | reserved 16 | length 4 | header | length 8 | payload
//! ```
//!
//! Nothing is allocated for a length that is only declared.

use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};

use super::header::Header;
use super::message::{Fault, Kind, Message, status};

const VERSION: u8 = 1;
const RESERVED: Range<usize> = 6..22;
const HEADER_AT: usize = 26;
pub(super) const FIXED_BYTES: usize = 34;
pub(super) const MAX_HEADER_BYTES: usize = 64 << 10;
/// The protocol's own limit on a whole message.
pub(super) const MAX_BYTES: usize = 1 << 30;
/// The most that is read at once.
pub(super) const BLOCK_BYTES: usize = 256 << 10;

/// One message, or several PUBs in a row that differ only in their payloads. Those are validated
/// once and queued as one slice.
#[derive(Debug)]
pub(super) struct Frame {
    /// As they came, but with the reserved bytes zeroed.
    pub bytes: Bytes,
    pub count: usize,
    header_end: usize,
}

/// Where the first message's header ends, and where the message does, once all of it is here.
pub(super) fn measure(bytes: &[u8], limit: usize) -> Result<Option<(usize, usize)>, Fault> {
    if bytes.first().is_some_and(|version| *version != VERSION) {
        return Err(Fault::bad("this is not version 1 of fleximq"));
    }
    let Some(mut length) = bytes.get(RESERVED.end..HEADER_AT) else { return Ok(None) };
    let header = length.get_u32() as usize;
    if header > MAX_HEADER_BYTES {
        let cause = format!("a header may have {MAX_HEADER_BYTES} bytes");
        return Err(Fault::new(status::TOO_LARGE, cause));
    }
    let room = limit.checked_sub(FIXED_BYTES + header).ok_or_else(|| too_large(limit))?;
    let header_end = HEADER_AT + header;
    let Some(mut length) = bytes.get(header_end..FIXED_BYTES + header) else { return Ok(None) };
    let payload = usize::try_from(length.get_u64()).ok().filter(|payload| *payload <= room);
    let end = FIXED_BYTES + header + payload.ok_or_else(|| too_large(limit))?;
    Ok((end <= bytes.len()).then_some((header_end, end)))
}

pub(super) fn too_large(limit: usize) -> Fault {
    Fault::new(status::TOO_LARGE, format!("this message may have {limit} bytes"))
}

impl Frame {
    /// Takes the first message off `buffer`, and with `runs` the like PUBs that follow it. After an
    /// error the stream cannot be read on.
    pub fn take_from(
        buffer: &mut BytesMut,
        limit: usize,
        runs: bool,
    ) -> Result<Option<Self>, Fault> {
        let Some((header_end, mut end)) = measure(buffer, limit)? else { return Ok(None) };
        buffer[RESERVED].fill(0);
        let mut count = 1;
        while runs
            && buffer[1] == Kind::Publication as u8
            && end < BLOCK_BYTES
            && buffer[end..].starts_with(&buffer[..header_end])
            && let Ok(Some((_, next))) = measure(&buffer[end..], limit)
        {
            (end, count) = (end + next, count + 1);
        }
        // A slice keeps its whole block alive, which a queue would not count. So it is copied, once
        // for all its receivers, unless it is so large that what follows it can move out instead.
        let bytes = if end <= 2 * BLOCK_BYTES {
            let copy = Bytes::copy_from_slice(&buffer[..end]);
            buffer.advance(end);
            copy
        } else {
            let rest = BytesMut::from(&buffer[end..]);
            std::mem::replace(buffer, rest).freeze().slice(..end)
        };
        Ok(Some(Self { bytes, count, header_end }))
    }

    pub fn kind(&self) -> Result<Kind, Fault> {
        let number = self.bytes[1];
        let unknown = || Fault::new(status::NOT_IMPLEMENTED, format!("there is no type {number}"));
        Kind::ALL.get(usize::from(number)).copied().ok_or_else(unknown)
    }

    pub fn sender(&self) -> u32 {
        (&self.bytes[2..]).get_u32()
    }

    pub fn header(&self) -> &[u8] {
        &self.bytes[HEADER_AT..self.header_end]
    }

    /// Of a frame that was cut without `runs`.
    pub fn payload(&self) -> Bytes {
        self.bytes.slice(self.header_end + size_of::<u64>()..)
    }

    pub fn message(&self) -> Result<Message, Fault> {
        let kind = self.kind()?;
        let header = Header::decode(kind, self.header())?;
        let header_bytes = self.header().len();
        Ok(Message { kind, sender: self.sender(), header, header_bytes, payload: self.payload() })
    }
}

pub(super) fn encode(kind: Kind, sender: u32, header: &Header, payload: &[u8]) -> Bytes {
    let header = header.encode();
    let parts: [&[u8]; 7] = [
        &[VERSION, kind as u8],
        &sender.to_be_bytes(),
        &[0; RESERVED.end - RESERVED.start],
        &(header.len() as u32).to_be_bytes(),
        &header,
        &(payload.len() as u64).to_be_bytes(),
        payload,
    ];
    parts.concat().into()
}
