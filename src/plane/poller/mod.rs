//! What a hub's core waits on: io_uring, or epoll.
//!
//! - Readiness is edge-triggered. After [`Event::Readable`], read until the source is empty, and
//!   then call [`Poller::watch_reads`].
//! - The caller reads a source itself only between those two. So its reads never race the ring's.
//! - The poller holds each source until the kernel has finished with it, so no operation can reach
//!   a descriptor that has been closed and given out again.

mod buffer_ring;
mod epoll;
mod ring;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use self::epoll::Epoll;
use self::ring::Ring;
use super::runtime::{Io, warn_of_epoll};
use crate::settings::UringFeatures;

pub use buffer_ring::BUFFER_BYTES as RECEIVE_BYTES;

/// The caller's name for a source. It has at most 62 bits.
pub type Token = u64;
pub type Source = Arc<dyn AsFd + Send + Sync>;

#[derive(Debug, PartialEq)]
pub enum Event {
    /// It may have bytes. If `ended`, a short read does not mean that there is nothing to report.
    Readable { ended: bool },
    /// The kernel has read these, and goes on reading.
    Received(BytesMut),
    /// It may have room.
    Writable,
    /// The last event of a source, after [`Poller::remove`].
    Removed,
}

/// One non-blocking write in [`Poller::send_all`].
pub struct Write {
    pub token: Token,
    pub bytes: Bytes,
    pub outcome: rustix::io::Result<usize>,
}

pub enum Poller {
    Ring(Box<Ring>),
    Epoll(Epoll),
}

/// Calls the same method of whichever it is.
macro_rules! either {
    ($poller:ident.$($call:tt)*) => {
        match $poller {
            Self::Ring(ring) => ring.$($call)*,
            Self::Epoll(epoll) => epoll.$($call)*,
        }
    };
}

impl Poller {
    /// Call on the thread that will use it. Of the `allowed` features, it uses those that the
    /// kernel has.
    pub fn new(io: Io, allowed: UringFeatures) -> io::Result<Self> {
        if io != Io::Epoll {
            match Ring::new(allowed) {
                Ok(ring) => return Ok(Self::Ring(Box::new(ring))),
                Err(cause) if io == Io::Uring => return Err(cause),
                Err(cause) => warn_of_epoll(&cause),
            }
        }
        Epoll::new().map(Self::Epoll)
    }

    /// Never [`Io::Auto`].
    pub fn io(&self) -> Io {
        match self {
            Self::Ring(_) => Io::Uring,
            Self::Epoll(_) => Io::Epoll,
        }
    }

    pub fn features(&self) -> UringFeatures {
        match self {
            Self::Ring(ring) => ring.features(),
            Self::Epoll(_) => UringFeatures::default(),
        }
    }

    /// The source must be non-blocking, and counts as readable.
    pub fn add(&mut self, token: Token, source: Source) -> io::Result<()> {
        either!(self.add(token, source))
    }

    /// Bytes that the kernel has already read are still reported, ahead of [`Event::Removed`].
    pub fn remove(&mut self, token: Token) {
        either!(self.remove(token));
    }

    /// Call once the source is empty. With `receive`, the kernel may read it for us, until it finds
    /// [`RECEIVE_BYTES`] at once.
    pub fn watch_reads(&mut self, token: Token, receive: bool) {
        if let Self::Ring(ring) = self {
            ring.watch_reads(token, receive);
        }
    }

    /// If the kernel is reading the source, it stops soon, and [`Event::Readable`] follows.
    pub fn stop_receiving(&mut self, token: Token) {
        if let Self::Ring(ring) = self {
            ring.stop_receiving(token);
        }
    }

    /// Call each time that a write has found the source full. If the peer has closed its own
    /// direction, no event may follow, so try again now and then.
    pub fn watch_writes(&mut self, token: Token) {
        if let Self::Ring(ring) = self {
            ring.watch_writes(token);
        }
    }

    /// Collects events. With `block` it waits for one, or for a signal.
    pub fn wait(&mut self, block: bool) {
        either!(self.wait(block));
    }

    /// The next event that has been collected.
    pub fn next_event(&mut self) -> Option<(Token, Event)> {
        either!(self.next_event())
    }

    /// Tries each write once, and sets its outcome. On a ring, that is one system call for all.
    pub fn send_all(&mut self, writes: &mut [Write]) {
        either!(self.send_all(writes));
    }
}

impl Write {
    pub fn new(token: Token, bytes: Bytes) -> Self {
        Self { token, bytes, outcome: Err(rustix::io::Errno::NOTCONN) }
    }

    fn send_to(&mut self, source: &Source) {
        self.outcome = rustix::net::send(source, &self.bytes, rustix::net::SendFlags::NOSIGNAL);
    }
}
