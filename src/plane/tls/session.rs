//! One link's TLS state, made to read and write as an unencrypted socket does. It owns no socket,
//! and works alike on a blocking and a non-blocking one.
//!
//! - Whatever is read from the socket is decrypted at once, so the read buffer can be shared.
//! - A write is not reported as complete while any of it is still held here.

use std::cell::RefCell;
use std::io::{self, BufRead, IoSlice, Write};
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use bytes::{Buf, BytesMut};
use rustls::{Connection, ServerConfig, ServerConnection};

use super::Trust;
use crate::plane::socket::{end_of_stream, receive, send};

/// A whole record of the largest size, with room for its overhead.
const RECORD_BYTES: usize = 17 << 10;
/// The most that is read at once. rustls holds about as much for writing.
const READ_MAX_BYTES: usize = 64 << 10;

thread_local! {
    static RECORDS: RefCell<BytesMut> = RefCell::default();
}

/// What a handshake needs next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Handshake {
    Read,
    Write,
    Done,
}

#[derive(Debug)]
pub struct Session {
    connection: Connection,
    /// Decrypted beyond what was asked for. It has no memory while it is empty.
    surplus: BytesMut,
    /// Reported once the bytes ahead of it have been taken.
    failure: Option<io::Error>,
    /// The first byte of the next write has been encrypted already.
    withheld: bool,
}

impl Session {
    pub fn client(trust: &Trust) -> io::Result<Box<Self>> {
        trust.connection().map(Self::new)
    }

    pub fn server(config: &Arc<ServerConfig>) -> io::Result<Box<Self>> {
        ServerConnection::new(config.clone()).map(Self::new).map_err(io::Error::other)
    }

    fn new(connection: impl Into<Connection>) -> Box<Self> {
        let connection = connection.into();
        Box::new(Self { connection, surplus: BytesMut::new(), failure: None, withheld: false })
    }

    /// The same at both ends of this session, and at no end of another (RFC 5705).
    pub fn exported(&self) -> String {
        let value =
            self.connection.export_keying_material([0; 32], b"EXPORTER-ringhaul-login", None);
        hex::encode(value.expect("the handshake is over"))
    }

    pub fn handshake(&self) -> Handshake {
        match (self.connection.wants_write(), self.connection.is_handshaking()) {
            (true, _) => Handshake::Write,
            (false, true) => Handshake::Read,
            (false, false) => Handshake::Done,
        }
    }

    /// Does what [`Self::handshake`] asks for, as far as the socket allows.
    pub fn step_handshake(&mut self, socket: BorrowedFd) -> io::Result<()> {
        match self.handshake() {
            Handshake::Write => self.flush(socket).map(drop),
            _ => self.receive(socket, RECORD_BYTES, &mut BytesMut::new(), 0).map(drop),
        }
    }

    /// Whether a read has something to report, although the socket may be empty.
    pub fn has_unread(&self) -> bool {
        !self.surplus.is_empty() || self.failure.is_some()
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
        self.surplus.advance(ready);
        if self.surplus.is_empty() {
            self.surplus = BytesMut::new();
        }
        // Records may hold no data, so what is taken has a limit of its own.
        while buffer.len() < end && taken < most + READ_MAX_BYTES && self.failure.is_none() {
            let ask = (end - buffer.len()).clamp(RECORD_BYTES, READ_MAX_BYTES);
            let count = self.receive(socket, ask, buffer, end).unwrap_or_else(|cause| {
                self.failure = Some(cause);
                0
            });
            taken += count;
            if count < ask {
                break;
            }
        }
        match self.failure.take_if(|_| buffer.len() == start) {
            Some(cause) => Err(cause),
            None => Ok((buffer.len() - start, taken)),
        }
    }

    /// One read of up to `ask` bytes. Their data fills `buffer` to `end`, and then the surplus.
    fn receive(
        &mut self,
        socket: BorrowedFd,
        ask: usize,
        buffer: &mut BytesMut,
        end: usize,
    ) -> io::Result<usize> {
        RECORDS.with_borrow_mut(|records| {
            records.clear();
            let count = receive(socket, records, ask)?;
            let mut rest = &records[..count];
            while !rest.is_empty() {
                self.connection.read_tls(&mut rest)?;
                let outcome = self.connection.process_new_packets();
                self.take_data(buffer, end);
                match outcome {
                    Ok(state) if state.peer_has_closed() => return Err(end_of_stream()),
                    Ok(_) => {}
                    Err(fault) => {
                        // The alert that tells the peer why.
                        let _ = self.flush(socket);
                        return Err(io::Error::new(io::ErrorKind::InvalidData, fault));
                    }
                }
            }
            Ok(count)
        })
    }

    fn take_data(&mut self, buffer: &mut BytesMut, end: usize) {
        let mut reader = self.connection.reader();
        while let Ok(data @ [_, ..]) = reader.fill_buf() {
            let length = data.len();
            let (wanted, surplus) = data.split_at(length.min(end - buffer.len()));
            buffer.extend_from_slice(wanted);
            self.surplus.extend_from_slice(surplus);
            reader.consume(length);
        }
    }

    /// Gives the number of bytes taken, which is short of all only if the socket is full. The next
    /// call must then start with the first byte that was not taken.
    ///
    /// While records wait for the socket, their last byte is withheld from the count. So the caller
    /// comes back when the socket has room, as after any short write, and needs no flush.
    pub fn write(&mut self, socket: BorrowedFd, pieces: &[IoSlice]) -> io::Result<usize> {
        if !self.flush(socket)? {
            return Ok(0);
        }
        let mut pieces = pieces.to_vec();
        let mut rest = &mut pieces[..];
        let mut count = usize::from(std::mem::take(&mut self.withheld));
        IoSlice::advance_slices(&mut rest, count);
        while !rest.is_empty() {
            let taken = self.connection.writer().write_vectored(rest)?;
            if taken == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut rest, taken);
            count += taken;
            if !self.flush(socket)? {
                self.withheld = true;
                return Ok(count - 1);
            }
        }
        Ok(count)
    }

    /// Tells the peer that the link ends here, if the socket has room.
    pub fn close(&mut self, socket: BorrowedFd) {
        self.connection.send_close_notify();
        let _ = self.flush(socket);
    }

    /// Whether every record has been written.
    fn flush(&mut self, socket: BorrowedFd) -> io::Result<bool> {
        while self.connection.wants_write() {
            if self.connection.write_tls(&mut Records(socket))? == 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// A socket as rustls writes to it.
struct Records<'a>(BorrowedFd<'a>);

impl Write for Records<'_> {
    fn write(&mut self, record: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(record)])
    }

    fn write_vectored(&mut self, records: &[IoSlice]) -> io::Result<usize> {
        send(self.0, records, false)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
