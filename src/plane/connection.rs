//! A node's end of its link: whole frames in, pieces of frames out.
//!
//! It sends and checks the heartbeats that the login agreed on, and its user sees none of them.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};

use super::buffers;
use super::heartbeat::{Heartbeat, HeartbeatTimer};
use super::runtime::{sleep, spawn, yield_now};
use super::socket::{Socket, SocketWrite, Transport};
use crate::wire::{HEADER_BYTES, Header};

/// Smaller payloads are copied out of the read buffer, so that holding one pins no more than
/// itself. Larger ones are read straight into a buffer of their own.
const READ_BYTES: usize = 32 << 10;
/// Bytes read between two chances for the executor's other tasks.
const TURN_BYTES: usize = 1 << 20;
const PIECES_PER_WRITE: usize = 256;
/// How often the link is looked at between two heartbeats.
const CHECKS_PER_BEAT: u32 = 4;

type Admit<'a> = &'a mut dyn FnMut(usize) -> bool;

/// One task may `recv` while one other may `send`.
pub struct Connection {
    shared: Rc<Shared>,
    max_frame_bytes: u32,
    incoming: RefCell<Incoming>,
}

/// What a connection shares with its heartbeat task.
struct Shared {
    socket: Socket,
    /// A `send` is under way, so the socket may be in the middle of a frame.
    sending: Cell<bool>,
    /// What the socket has not taken of a heartbeat. It goes ahead of the next `send`.
    unsent: Cell<Bytes>,
    /// Why we closed the link, if we did so because of the hub's silence.
    silence: Cell<Option<Duration>>,
}

#[derive(Default)]
struct Incoming {
    buffer: BytesMut,
    /// A frame whose payload is still arriving. `buffer` is empty meanwhile.
    partial: Option<(Header, BytesMut)>,
    /// The last payload was large, so the next one likely is: read no further than its header.
    in_bulk: bool,
    turn_bytes: usize,
}

impl Connection {
    /// Call on the executor that will use it.
    pub fn open(transport: Transport, max_frame_bytes: u32) -> io::Result<Self> {
        let heartbeat = transport.heartbeat;
        let shared = Rc::new(Shared {
            socket: Socket::attach(transport)?,
            sending: Cell::new(false),
            unsent: Cell::default(),
            silence: Cell::new(None),
        });
        if let Some(terms) = heartbeat {
            spawn(run_heartbeats(Rc::downgrade(&shared), terms));
        }
        Ok(Self { shared, max_frame_bytes, incoming: RefCell::default() })
    }

    /// The next frame, for [`buffers::share`]. Cancel-safe. Any error, the end of the stream included, is final.
    pub async fn recv(&self) -> io::Result<(Header, BytesMut)> {
        self.recv_if(|_| true).await
    }

    /// As `recv`, but fails unless `admit` agrees to a payload's length, before it takes any memory.
    pub async fn recv_if(
        &self,
        mut admit: impl FnMut(usize) -> bool,
    ) -> io::Result<(Header, BytesMut)> {
        loop {
            if self.incoming.borrow().turn_bytes >= TURN_BYTES {
                self.incoming.borrow_mut().turn_bytes = 0;
                yield_now().await;
            }
            if let Some(frame) = self.try_recv(&mut admit)? {
                return Ok(frame);
            }
            self.shared.socket.readable().await.map_err(|cause| self.shared.explain(cause))?;
        }
    }

    /// The next frame, if all of it has arrived.
    fn try_recv(&self, admit: Admit) -> io::Result<Option<(Header, BytesMut)>> {
        let incoming = &mut *self.incoming.borrow_mut();
        loop {
            if let Some(frame) = incoming.take_frame(self.max_frame_bytes, admit)? {
                if frame.0.is_heartbeat() {
                    continue;
                }
                return Ok(Some(frame));
            }
            let (buffer, most) = match &mut incoming.partial {
                Some((header, payload)) => {
                    let missing = header.payload_len as usize - payload.len();
                    (payload, missing)
                }
                None if incoming.in_bulk => (&mut incoming.buffer, HEADER_BYTES),
                None => (&mut incoming.buffer, READ_BYTES),
            };
            let count = self.shared.socket.read_into(buffer, most);
            let count = count.map_err(|cause| self.shared.explain(cause))?;
            if count == 0 {
                return Ok(None);
            }
            incoming.turn_bytes += count;
        }
    }

    /// Writes `pieces`, which together are whole frames. If this is dropped early, close the link.
    pub async fn send(&self, pieces: &[Bytes]) -> io::Result<()> {
        self.shared.sending.set(true);
        self.write_all(pieces).await.map_err(|cause| self.shared.explain(cause))?;
        self.shared.sending.set(false);
        Ok(())
    }

    async fn write_all(&self, pieces: &[Bytes]) -> io::Result<()> {
        let (socket, unsent) = (&self.shared.socket, self.shared.unsent.take());
        let pieces = [&unsent].into_iter().chain(pieces).filter(|piece| !piece.is_empty());
        let mut slices: Vec<_> = pieces.map(|piece| IoSlice::new(piece)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match socket.write(&rest[..rest.len().min(PIECES_PER_WRITE)], false)? {
                0 => socket.writable().await?,
                count => IoSlice::advance_slices(&mut rest, count),
            }
        }
        Ok(())
    }

    /// The bytes sent that may still be on their way.
    pub fn unacknowledged(&self) -> u64 {
        self.shared.socket.unacknowledged()
    }

    /// Ends the link. A waiting `recv` or `send` returns an error.
    pub fn close(&self) {
        self.shared.socket.shut_down();
    }
}

impl Shared {
    fn explain(&self, cause: io::Error) -> io::Error {
        self.silence.get().map_or(cause, |silence| {
            io::Error::new(
                io::ErrorKind::TimedOut,
                format!("the hub has been silent for {silence:?}"),
            )
        })
    }

    fn beat(&self, heartbeat_timer: &mut HeartbeatTimer, now: Instant) -> io::Result<()> {
        let mut unsent = self.unsent.take();
        if unsent.is_empty() && heartbeat_timer.take_beat(now) {
            unsent = Heartbeat::frame();
        }
        if !unsent.is_empty() {
            unsent.advance(self.socket.write(&[IoSlice::new(&unsent)], false)?);
        }
        self.unsent.set(unsent);
        Ok(())
    }
}

/// A task of its own, so that a node which waits for its disk and reads nothing still sends
/// heartbeats.
async fn run_heartbeats(shared: Weak<Shared>, terms: Heartbeat) {
    let mut heartbeat_timer = HeartbeatTimer::new(terms, Instant::now(), 0);
    loop {
        sleep(terms.every() / CHECKS_PER_BEAT).await;
        let (Some(shared), now) = (shared.upgrade(), Instant::now()) else { return };
        // Whenever `recv` is waiting it takes every byte, so any that are left mean a pause.
        shared.silence.set(heartbeat_timer.silence(
            &shared.socket,
            shared.socket.unread() > 0,
            now,
        ));
        if shared.silence.get().is_some() {
            return shared.socket.shut_down();
        }
        // `recv` will meet a failure too, and report it.
        if !shared.sending.get() && shared.beat(&mut heartbeat_timer, now).is_err() {
            return;
        }
    }
}

impl Incoming {
    fn take_frame(&mut self, limit: u32, admit: Admit) -> io::Result<Option<(Header, BytesMut)>> {
        if self.partial.is_none() {
            let header = Header::parse(&self.buffer, limit)
                .map_err(|fault| io::Error::new(io::ErrorKind::InvalidData, fault))?;
            let Some(header) = header.filter(|h| self.buffer.len() >= h.header_len.into()) else {
                return Ok(None);
            };
            let length = header.payload_len as usize;
            self.in_bulk = length >= READ_BYTES;
            if !self.in_bulk && self.buffer.len() < header.frame_len() {
                return Ok(None);
            } else if !admit(length) {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            self.buffer.advance(header.header_len.into());
            let arrived = length.min(self.buffer.len());
            let mut payload = buffers::take(length);
            payload.extend_from_slice(&self.buffer[..arrived]);
            self.buffer.advance(arrived);
            self.partial = Some((header, payload));
        }
        Ok(self.partial.take_if(|(header, body)| body.len() == header.payload_len as usize))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plane::runtime::{Executor, Io, spawn};
    use crate::wire::{Major, NodeId, SubProto};

    #[test]
    fn frames_of_every_size_arrive_whole_and_in_order() {
        let sizes = [0, 1, 900, READ_BYTES - 1, READ_BYTES, 5, 3 << 20, 3 << 20, 0];
        let payloads = sizes.map(|size| (0..size).map(|at| (at % 251) as u8).collect::<Bytes>());
        for io in [Io::Auto, Io::Epoll] {
            let (results, result) = crossbeam_channel::unbounded();
            let sent = payloads.clone();
            let main = || async move {
                let (a, b) = Transport::pair().unwrap();
                let [a, b] = [a, b].map(|end| Connection::open(end, 4 << 20).unwrap());
                let header = Header::new(Major::Msg, SubProto::FILE, NodeId(2), NodeId(3));
                let pieces = sent.map(|body| [header.encode(body.len()).to_vec().into(), body]);
                spawn(async move { a.send(pieces.as_flattened()).await.unwrap() });
                while let Ok(frame) = b.recv().await {
                    results.send(frame.1).unwrap();
                }
            };
            Executor::start("test", io, None, main).unwrap().join();
            assert!(result.iter().eq(payloads.clone()));
        }
    }

    /// Sends signals to this thread, as fast as another can, while `work` runs.
    #[allow(unsafe_code)]
    async fn under_signals(work: impl Future<Output = ()>) {
        extern "C" fn ignore(_: libc::c_int) {}
        // SAFETY: the handler does nothing, and no other test uses this signal.
        let target = unsafe {
            libc::signal(libc::SIGURG, ignore as *const () as libc::sighandler_t);
            libc::syscall(libc::SYS_gettid)
        };
        let (running, stopped) = crossbeam_channel::bounded::<()>(0);
        std::thread::spawn(move || {
            while stopped.try_recv().is_err_and(|cause| cause.is_empty()) {
                // SAFETY: the call takes only numbers, and reaches no other process.
                unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), target, libc::SIGURG) };
                std::thread::sleep(Duration::from_micros(1));
            }
        });
        work.await;
        drop(running);
    }

    #[test]
    fn signals_do_not_end_a_link() {
        const ROUNDS: usize = 30_000;
        for io in [Io::Auto, Io::Epoll] {
            let (results, result) = crossbeam_channel::unbounded();
            let echo = || async move {
                let (a, b) = Transport::pair().unwrap();
                let [a, b] = [a, b].map(|end| Connection::open(end, 1 << 10).unwrap());
                let header = Header::new(Major::Msg, SubProto::FILE, NodeId(2), NodeId(3));
                let frame = [header.encode(0).to_vec().into()];
                let echoed = frame.clone();
                spawn(
                    async move { while b.recv().await.is_ok() && b.send(&echoed).await.is_ok() {} },
                );
                for _ in 0..ROUNDS {
                    a.send(&frame).await.unwrap();
                    results.send(a.recv().await.unwrap().1).unwrap();
                }
            };
            Executor::start("test", io, None, || under_signals(echo())).unwrap().join();
            assert_eq!(result.iter().count(), ROUNDS);
        }
    }
}
