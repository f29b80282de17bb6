//! A UDP socket that moves many datagrams with each system call.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{DEFAULT_WINDOW, MAX_WINDOW};

/// The reads of one call. Each is answered before the next, so an ACK follows at most this many
/// chunks, or this many runs of them that the kernel has joined.
const READS: usize = 16;
const READ_BYTES: usize = 1 << 16;
/// One write, however it is cut up, must fit a single IP packet.
const MAX_WRITE_BYTES: usize = 65_000;
/// Asked of the kernel, which grants at most `net.core.rmem_max`.
const BUFFER_BYTES: usize = 4 << 20;
/// What the kernel charges a socket for one of our datagrams.
const DATAGRAM_COST: usize = 2304;
/// A datagram that finds no room for this long is as good as lost.
const WRITE_TIMEOUT: Duration = Duration::from_millis(50);

/// The other end, and which of our addresses it knows us by: replies must come from that one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub peer: SocketAddr,
    pub local: Option<IpAddr>,
}

pub struct Socket {
    socket: UdpSocket,
    state: UdpSocketState,
}

/// Room for the reads of one call.
pub struct ReceiveBuffer(Vec<u8>);

impl ReceiveBuffer {
    pub fn new() -> Self {
        Self(vec![0; READS * READ_BYTES])
    }
}

impl Socket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        state.set_recv_buffer_size((&socket).into(), BUFFER_BYTES)?;
        state.set_send_buffer_size((&socket).into(), BUFFER_BYTES)?;
        Ok(Self { socket, state })
    }

    /// How many datagrams can wait to be read.
    pub fn window(&self) -> u32 {
        let bytes = self.state.recv_buffer_size((&self.socket).into()).unwrap_or(0);
        ((bytes / DATAGRAM_COST) as u32).clamp(DEFAULT_WINDOW, MAX_WINDOW)
    }

    /// How many datagrams of `size` one write can take.
    pub fn batch(&self, size: usize) -> usize {
        self.state.max_gso_segments().min(MAX_WRITE_BYTES / size)
    }

    /// Returns when there is something to read, when `waker` is readable, or at `deadline`.
    /// Says whether `waker` is.
    pub fn wait(&self, waker: Option<BorrowedFd>, deadline: Instant) -> bool {
        let mut fds = vec![PollFd::new(&self.socket, PollFlags::IN)];
        fds.extend(waker.map(|waker| PollFd::from_borrowed_fd(waker, PollFlags::IN)));
        wait_for(&mut fds, deadline.saturating_duration_since(Instant::now()));
        fds.get(1).is_some_and(|waker| !waker.revents().is_empty())
    }

    /// Gives `each` the datagrams of one call, which does not wait.
    pub fn read(
        &self,
        receive_buffer: &mut ReceiveBuffer,
        mut each: impl FnMut(Path, &[u8]),
    ) -> io::Result<()> {
        let mut metas = [RecvMeta::default(); READS];
        let mut buffers: Vec<_> =
            receive_buffer.0.chunks_mut(READ_BYTES).map(IoSliceMut::new).collect();
        let count = match self.state.recv((&self.socket).into(), &mut buffers, &mut metas) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            count => count?,
        };
        for (meta, buffer) in metas.iter().zip(&buffers).take(count) {
            let path = Path { peer: meta.addr, local: meta.dst_ip };
            buffer[..meta.len].chunks(meta.stride.max(1)).for_each(|datagram| each(path, datagram));
        }
        Ok(())
    }

    /// Sends `contents` as datagrams of `size`, of which only the last may be shorter.
    pub fn write(&self, path: Path, contents: &[u8], size: usize) -> io::Result<()> {
        let transmit = Transmit {
            destination: path.peer,
            ecn: None,
            contents,
            segment_size: Some(size),
            src_ip: path.local,
        };
        let send = || self.state.try_send((&self.socket).into(), &transmit);
        match send() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                wait_for(&mut [PollFd::new(&self.socket, PollFlags::OUT)], WRITE_TIMEOUT);
                send()
            }
            sent => sent,
        }
    }
}

fn wait_for(fds: &mut [PollFd], time: Duration) {
    // Every caller looks again at what it was waiting for, so an interruption needs no handling.
    let _ = poll(fds, Timespec::try_from(time).ok().as_ref());
}
