//! One link's TLS state, made to read and write as an unencrypted socket does. It owns no socket,
//! and works alike on a blocking and a non-blocking one.
//!
//! - A large read goes straight into the caller's buffer, and is decrypted there. A write is copied
//!   once, into a buffer that the thread's links share, and is encrypted there.
//! - A read is short only if the socket is empty or [`Session::has_unread`], and a write only if the
//!   socket is full. So callers may wait for edges.
//! - A write is not reported as complete while any of it is still held here.
//! - An idle session holds no buffer.

use std::cell::RefCell;
use std::fmt;
use std::io::{self, IoSlice};
use std::os::fd::BorrowedFd;

use bytes::{Buf, BytesMut};
use rustls::{InvalidMessage, ServerConfig};

use super::Trust;
use super::protocol::Protocol;
use super::records::{FRAGMENT_BYTES, HEADER_BYTES, invalid};
use crate::plane::socket::{receive, send};

/// The largest record that any version allows.
const RECORD_BYTES: usize = HEADER_BYTES + FRAGMENT_BYTES + 2048;
/// The most that is read at once, so that it is still in the cache when it is decrypted.
const READ_MAX_BYTES: usize = 256 << 10;
/// About the most that is sealed ahead of the socket, and so held for one that is full.
const WRITE_MAX_BYTES: usize = 128 << 10;

thread_local! {
    /// Holds nothing between two calls.
    static SCRATCH: RefCell<BytesMut> = RefCell::default();
}

/// What a handshake needs next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Handshake {
    Read,
    Write,
    Done,
}

pub struct Session {
    protocol: Protocol,
    /// The start of a record.
    partial: Vec<u8>,
    /// Decrypted beyond what was asked for.
    surplus: BytesMut,
    /// The last read stopped before the socket was empty.
    undrained: bool,
    /// Reported once the bytes ahead of it have been taken, and from then on.
    failure: Option<io::Error>,
    /// Records that the socket has not taken.
    unsent: BytesMut,
    /// The first byte of the next write has been encrypted already.
    withheld: bool,
}

impl Session {
    pub fn client(trust: &Trust) -> io::Result<Box<Self>> {
        let mut hello = BytesMut::new();
        Ok(Self::new(Protocol::client(trust, &mut hello)?, hello))
    }

    pub fn server(config: &ServerConfig) -> io::Result<Box<Self>> {
        Ok(Self::new(Protocol::server(config)?, BytesMut::new()))
    }

    fn new(protocol: Protocol, unsent: BytesMut) -> Box<Self> {
        Box::new(Self {
            protocol,
            partial: Vec::new(),
            surplus: BytesMut::new(),
            undrained: false,
            failure: None,
            unsent,
            withheld: false,
        })
    }

    /// The same at both ends of this session, and at no end of another (RFC 5705).
    pub fn exported(&self) -> String {
        hex::encode(self.protocol.exported().expect("the handshake is over"))
    }

    pub fn handshake(&self) -> Handshake {
        match (self.unsent.is_empty(), self.protocol.exported()) {
            (false, _) => Handshake::Write,
            (true, None) => Handshake::Read,
            (true, Some(_)) => Handshake::Done,
        }
    }

    /// Does what [`Self::handshake`] asks for, as far as the socket allows. Data that has come with
    /// the handshake's end is left for [`Self::has_unread`] to report.
    pub fn step_handshake(&mut self, socket: BorrowedFd) -> io::Result<()> {
        match self.handshake() {
            Handshake::Write => self.flush(socket).map(drop),
            _ => self.receive_little(socket, &mut BytesMut::new(), 0).map(drop),
        }
    }

    /// Whether to read again without waiting for the socket.
    pub fn has_unread(&self) -> bool {
        !self.surplus.is_empty() || self.undrained || self.failure.is_some()
    }

    /// Appends up to `most` bytes to `buffer`. Gives their number, and that of the bytes which
    /// were taken from the socket: half a record makes only the second above zero.
    pub fn read_into(
        &mut self,
        socket: BorrowedFd,
        buffer: &mut BytesMut,
        most: usize,
    ) -> io::Result<(usize, usize)> {
        let (start, mut taken) = (buffer.len(), 0);
        let (end, ready) = (start + most, most.min(self.surplus.len()));
        buffer.extend_from_slice(&self.surplus[..ready]);
        consume(&mut self.surplus, ready);
        self.undrained = false;
        while buffer.len() < end && self.failure.is_none() {
            // Records may hold little or no data, so what is taken has a limit of its own.
            if taken >= most + READ_MAX_BYTES {
                self.undrained = true;
                break;
            }
            let (room, held) = (end - buffer.len(), self.partial.len());
            let size = room.clamp(RECORD_BYTES, READ_MAX_BYTES);
            let received = if size <= room {
                self.receive(socket, buffer, size)
            } else {
                self.receive_little(socket, buffer, room)
            };
            let count = received.unwrap_or_else(|cause| {
                self.failure = Some(cause);
                0
            });
            taken += count;
            if held + count < size {
                break;
            }
        }
        match &mut self.failure {
            Some(cause) if buffer.len() == start && self.surplus.is_empty() => {
                Err(std::mem::replace(cause, cause.kind().into()))
            }
            _ => Ok((buffer.len() - start, taken)),
        }
    }

    /// For a `buffer` whose `room` may not hold a record. The rest becomes the surplus.
    fn receive_little(
        &mut self,
        socket: BorrowedFd,
        buffer: &mut BytesMut,
        room: usize,
    ) -> io::Result<usize> {
        SCRATCH.with_borrow_mut(|data| {
            data.clear();
            let received = self.receive(socket, data, RECORD_BYTES);
            let (wanted, surplus) = data.split_at(room.min(data.len()));
            buffer.extend_from_slice(wanted);
            self.surplus.extend_from_slice(surplus);
            received
        })
    }

    /// One read, which with the partial record takes up to `size` bytes at the end of `buffer`. Leaves
    /// only data there, even on an error, and gives the number of bytes read.
    fn receive(
        &mut self,
        socket: BorrowedFd,
        buffer: &mut BytesMut,
        size: usize,
    ) -> io::Result<usize> {
        let start = buffer.len();
        buffer.extend_from_slice(&self.partial);
        let mut data_bytes = 0;
        let received = receive(socket, buffer, size - self.partial.len()).and_then(|count| {
            if count > 0 {
                self.open_records(&mut buffer[start..], &mut data_bytes).inspect_err(|_| {
                    // The alert that tells the peer why.
                    let _ = self.flush(socket);
                })?;
            }
            Ok(count)
        });
        buffer.truncate(start + data_bytes);
        received
    }

    /// Gathers the data of the whole records in `bytes[..data_bytes]`, and keeps the last one's start.
    fn open_records(&mut self, bytes: &mut [u8], data_bytes: &mut usize) -> io::Result<()> {
        let mut next = 0;
        while let Some(header) = bytes[next..].first_chunk() {
            // A bad header goes to the protocol alone, which then has the fitting error and alert.
            let length = record_length(header);
            let end = next + length.unwrap_or(HEADER_BYTES);
            let Some(span) = bytes.get_mut(*data_bytes..end) else { break };
            *data_bytes += self.protocol.open(span, next - *data_bytes, &mut self.unsent)?;
            length.ok_or_else(|| invalid(InvalidMessage::UnknownProtocolVersion))?;
            next = end;
        }
        self.partial = bytes[next..].to_vec();
        Ok(())
    }

    /// Gives the number of bytes taken, which is short of all only if the socket is full. The next
    /// call must then start with the first byte that was not taken.
    ///
    /// While records wait for the socket, their last byte is withheld from the count. So the caller
    /// comes back when the socket has room, as after any short write, and needs no flush.
    pub fn write(&mut self, socket: BorrowedFd, pieces: &[IoSlice]) -> io::Result<usize> {
        let mut data = Pieces::new(pieces);
        let offered = data.remaining();
        if offered == 0 || !self.flush(socket)? {
            return Ok(0);
        }
        data.advance(std::mem::take(&mut self.withheld).into());
        SCRATCH.with_borrow_mut(|records| {
            while data.has_remaining() {
                records.clear();
                // A last record is not worth a call of its own.
                while data.has_remaining()
                    && (records.len() < WRITE_MAX_BYTES || data.remaining() < FRAGMENT_BYTES)
                {
                    self.protocol.seal((&mut data).take(FRAGMENT_BYTES), records)?;
                }
                let sent = send(socket, &[IoSlice::new(records)], data.has_remaining())?;
                if sent < records.len() {
                    (self.unsent, self.withheld) = (records[sent..].into(), true);
                    return Ok(offered - data.remaining() - 1);
                }
            }
            Ok(offered)
        })
    }

    /// Tells the peer that the link ends here, if the socket has room.
    pub fn close(&mut self, socket: BorrowedFd) {
        self.protocol.close(&mut self.unsent);
        let _ = self.flush(socket);
    }

    /// Whether every record has been written.
    fn flush(&mut self, socket: BorrowedFd) -> io::Result<bool> {
        // A signal can cut a blocking write short, so only a write of nothing means a full socket.
        while !self.unsent.is_empty() {
            match send(socket, &[IoSlice::new(&self.unsent)], false)? {
                0 => return Ok(false),
                sent => consume(&mut self.unsent, sent),
            }
        }
        Ok(true)
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}

/// With the header. `None` if this starts no record, so that nobody waits for the rest.
fn record_length(&[kind, major, _, high, low]: &[u8; HEADER_BYTES]) -> Option<usize> {
    let length = HEADER_BYTES + usize::from(u16::from_be_bytes([high, low]));
    ((20..=23).contains(&kind) && major == 3 && length <= RECORD_BYTES).then_some(length)
}

/// Drops the first `count` bytes, and with the last of them the memory.
fn consume(bytes: &mut BytesMut, count: usize) {
    bytes.advance(count);
    if bytes.is_empty() {
        *bytes = BytesMut::new();
    }
}

/// What is left of a vectored write.
struct Pieces<'a> {
    first: &'a [u8],
    others: &'a [IoSlice<'a>],
    remaining: usize,
}

impl<'a> Pieces<'a> {
    fn new(pieces: &'a [IoSlice<'a>]) -> Self {
        let remaining = pieces.iter().map(|piece| piece.len()).sum();
        let mut pieces = Self { first: &[], others: pieces, remaining };
        pieces.advance(0);
        pieces
    }
}

impl Buf for Pieces<'_> {
    fn remaining(&self) -> usize {
        self.remaining
    }

    fn chunk(&self) -> &[u8] {
        self.first
    }

    fn advance(&mut self, mut count: usize) {
        self.remaining -= count;
        while count >= self.first.len()
            && let Some(next) = self.others.split_off_first()
        {
            count -= self.first.len();
            self.first = next;
        }
        self.first = &self.first[count..];
    }
}

#[cfg(test)]
mod tests;
