//! A connection on which no call blocks for long, so that its thread can notice a cancellation.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::codec::Decoder;
use super::{CHUNK_LIMIT, CONNECT_LIMIT};
use crate::dial::connect;
use crate::transfer::timed_out;
use crate::wire::file::{Code, Fault};

pub const TICK: Duration = Duration::from_millis(100);
const READ_BYTES: usize = 128 << 10;
/// How long a peer gets to read our final message.
const LINGER: Duration = Duration::from_secs(2);

pub struct Socket {
    stream: TcpStream,
    scratch: Vec<u8>,
    pub decoder: Decoder,
    /// A write stopped half-way, so the peer would misread anything more.
    torn: bool,
}

fn connection_lost(cause: impl std::fmt::Display) -> Fault {
    Fault::new(Code::UNAVAILABLE, format!("the connection was lost ({cause})"))
}

fn is_retryable(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

impl Socket {
    pub fn new(stream: TcpStream) -> Result<Self, Fault> {
        stream
            .set_nodelay(true)
            .and_then(|()| stream.set_nonblocking(true))
            .map_err(connection_lost)?;
        Ok(Self { stream, scratch: vec![0; READ_BYTES], decoder: Decoder::default(), torn: false })
    }

    /// Connects, unless `check` fails while that is waited for. There is at least one address.
    pub fn connect(
        addresses: &[SocketAddr],
        check: impl Fn() -> Result<(), Fault>,
    ) -> Result<Self, Fault> {
        let stream = connect(addresses, CONNECT_LIMIT, true, || check().is_err());
        check()?;
        Self::new(stream.map_err(|error| {
            let mut cause = format!("cannot connect to {}: {error}", addresses[0]);
            if error.kind() == ErrorKind::ConnectionRefused {
                cause += "; a phone stops listening after one file";
            }
            Fault::new(Code::UNAVAILABLE, cause)
        })?)
    }

    fn wait(&self, wanted: PollFlags, limit: Duration) {
        let limit = Timespec::try_from(limit).unwrap_or_default();
        // The read or write that follows reports whatever is wrong.
        let _ = poll(&mut [PollFd::new(&self.stream, wanted)], Some(&limit));
    }

    fn read(&mut self, limit: Duration) -> Result<usize, Fault> {
        self.wait(PollFlags::IN, limit);
        match self.stream.read(&mut self.scratch) {
            Ok(0) => Err(connection_lost("the other end closed it")),
            Err(error) if is_retryable(&error) => Ok(0),
            read => read.map_err(connection_lost),
        }
    }

    /// Gives the decoder what comes within `limit`.
    pub fn receive(&mut self, limit: Duration) -> Result<(), Fault> {
        let count = self.read(limit)?;
        self.decoder.push(&self.scratch[..count]);
        Ok(())
    }

    /// Writes all of `bytes`, unless the peer stalls or `check` fails while it is waited for.
    pub fn send(
        &mut self,
        mut bytes: &[u8],
        check: impl Fn() -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        if std::mem::replace(&mut self.torn, true) {
            return Err(connection_lost("a write was cut short"));
        }
        let mut moved = Instant::now();
        while !bytes.is_empty() {
            match self.stream.write(bytes) {
                Ok(count) => (bytes, moved) = (&bytes[count..], Instant::now()),
                Err(error) if !is_retryable(&error) => return Err(connection_lost(error)),
                Err(_) if moved.elapsed() >= CHUNK_LIMIT => {
                    return Err(timed_out("the other end took no data", CHUNK_LIMIT));
                }
                Err(_) => check().map(|()| self.wait(PollFlags::OUT, TICK))?,
            }
        }
        self.torn = false;
        Ok(())
    }

    /// Closing with input unread would reset the connection, and could destroy our final message.
    pub fn linger(mut self) {
        let started = Instant::now();
        let _ = self.stream.shutdown(Shutdown::Write);
        while started.elapsed() < LINGER && self.read(TICK).is_ok() {}
    }
}
