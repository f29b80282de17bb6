//! A link's socket.
//!
//! The executor only says when a socket is ready; reads and writes are ordinary non-blocking calls.
//! So an idle link needs no buffer, and a wait can be dropped without losing a byte.

use std::cell::{Cell, OnceCell, RefCell};
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use rustix::io::retry_on_intr;
use rustix::net::{RecvFlags, SendAncillaryBuffer, SendFlags, Shutdown};
use rustls::ServerConfig;
use socket2::{Domain, TcpKeepalive, Type};

use super::Heartbeat;
use super::runtime::yield_now;
use super::tls::{Handshake, Session, Trust};
use crate::wire::binding::Channel;

/// Finds peers that vanish and send no heartbeat of their own, in about a minute.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(30))
    .with_interval(Duration::from_secs(10))
    .with_retries(3);

/// A TCP socket to bind or connect to `address`.
///
/// BBR paces with a timer for every packet, which can cost as much CPU as all the rest, and on
/// loopback there is no network for it to spare. A connection that has started under BBR stays
/// paced, so the choice must be made this early. Accepted connections inherit it.
pub fn tcp_socket(address: SocketAddr, pace_loopback: bool) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.ip().is_loopback() && !pace_loopback {
        // Every user may choose reno. Should a sandbox refuse, the link is only slower.
        let _ = socket.set_tcp_congestion(b"reno");
    }
    Ok(socket)
}

/// A connected socket that belongs to no executor yet.
#[derive(Debug)]
pub struct Transport {
    socket: socket2::Socket,
    tls: Option<Box<Session>>,
    /// What the login agreed on, for the link's next owner to keep to.
    pub heartbeat: Option<Heartbeat>,
}

impl Transport {
    fn unencrypted(socket: socket2::Socket) -> Self {
        Self { socket, tls: None, heartbeat: None }
    }

    pub fn tcp(socket: impl Into<socket2::Socket>) -> io::Result<Self> {
        let socket = socket.into();
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(&KEEPALIVE)?;
        Ok(Self::unencrypted(socket))
    }

    /// Two ends within this process.
    pub fn pair() -> io::Result<(Self, Self)> {
        let (a, b) = socket2::Socket::pair(Domain::UNIX, Type::STREAM, None)?;
        for end in [&a, &b] {
            // Unix sockets do not grow their buffers as TCP does. The kernel caps this.
            end.set_send_buffer_size(2 << 20)?;
        }
        Ok((Self::unencrypted(a), Self::unencrypted(b)))
    }

    /// The dialler's side of a handshake. It blocks, and fails with `WouldBlock` after `limit`.
    pub fn connect_tls(self, trust: &Trust, limit: Duration) -> io::Result<Self> {
        let (mut session, deadline) = (Session::client(trust)?, Instant::now() + limit);
        while session.handshake() != Handshake::Done {
            let left = deadline.saturating_duration_since(Instant::now());
            // The kernel reads a time that rounds to zero as no limit.
            if left.as_millis() == 0 {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            self.set_timeout(left)?;
            session.step_handshake(self.socket.as_fd())?;
        }
        Ok(Self { tls: Some(session), ..self })
    }

    pub(super) fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Whether these are the first bytes that have arrived. It takes none of them.
    pub(super) fn starts_with(&self, bytes: &[u8]) -> bool {
        let mut start = vec![0; bytes.len()];
        let flags = RecvFlags::PEEK | RecvFlags::DONTWAIT;
        rustix::net::recv(&self.socket, &mut start[..], flags)
            .is_ok_and(|(count, _)| start[..count] == *bytes)
    }

    pub fn peer_address(&self) -> Option<SocketAddr> {
        self.socket.peer_addr().ok()?.as_socket()
    }

    /// Starts the listener's side of a handshake, which [`Self::step_handshake`] carries out.
    pub(super) fn accept_tls(self, config: &Arc<ServerConfig>) -> io::Result<Self> {
        self.socket.set_nonblocking(true)?;
        Ok(Self { tls: Some(Session::server(config)?), ..self })
    }

    /// Goes as far as the socket allows, and says what to wait for.
    pub(super) fn step_handshake(&mut self) -> io::Result<Handshake> {
        let Some(session) = &mut self.tls else { return Ok(Handshake::Done) };
        session.step_handshake(self.socket.as_fd())?;
        Ok(session.handshake())
    }

    /// As the dialler sees it.
    pub fn channel_to_hub(&self) -> Channel {
        self.channel(self.socket.peer_addr())
    }

    /// As the listener sees it.
    pub(super) fn channel_to_device(&self) -> Channel {
        self.channel(self.socket.local_addr())
    }

    fn channel(&self, hub: io::Result<socket2::SockAddr>) -> Channel {
        let hub = hub.ok().and_then(|address| address.as_socket());
        let hub = hub.map(|it| SocketAddr::new(it.ip().to_canonical(), it.port()).to_string());
        let session = self.tls.as_ref().map(|session| session.exported());
        Channel { address: hub.unwrap_or_default(), session: session.unwrap_or_default() }
    }

    /// Limits each blocking read and write, for the login that precedes [`Socket::attach`].
    pub fn set_timeout(&self, limit: Duration) -> io::Result<()> {
        self.socket.set_read_timeout(Some(limit))?;
        self.socket.set_write_timeout(Some(limit))
    }
}

impl AsFd for Transport {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl io::Read for Transport {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(session) = &mut self.tls else { return self.socket.read(buffer) };
        let mut data = BytesMut::new();
        match session.read_into(self.socket.as_fd(), &mut data, buffer.len())? {
            (0, 0) if !buffer.is_empty() => Err(io::ErrorKind::WouldBlock.into()),
            // Part of a record.
            (0, 1..) => Err(io::ErrorKind::Interrupted.into()),
            _ => (&data[..]).read(buffer),
        }
    }
}

impl io::Write for Transport {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(session) => session.write(self.socket.as_fd(), &[IoSlice::new(bytes)]),
            None => self.socket.send_with_flags(bytes, libc::MSG_NOSIGNAL),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A non-blocking socket. By default it is on this thread's executor, where one task may wait to
/// read it, and one to write it.
pub(super) struct Socket<S = Attached> {
    stream: S,
    tls: Option<RefCell<Box<Session>>>,
    received: Cell<u64>,
    paced: OnceCell<bool>,
}

pub(super) struct Attached(monoio::net::TcpStream);

/// One for a [poller](super::poller) to watch. It may move between threads.
pub(super) type PolledSocket = Socket<Arc<socket2::Socket>>;

impl PolledSocket {
    pub fn new(transport: Transport) -> io::Result<Self> {
        Self::wrap(transport, |socket| Ok(socket.into()))
    }

    pub fn source(&self) -> Arc<socket2::Socket> {
        self.stream.clone()
    }
}

impl Socket {
    pub fn attach(transport: Transport) -> io::Result<Self> {
        Self::wrap(transport, |it| monoio::net::TcpStream::from_std(it.into()).map(Attached))
    }

    pub async fn readable(&self) -> io::Result<()> {
        if self.has_unread() {
            // Callers count on this wait to give other tasks their turn.
            yield_now().await;
            return Ok(());
        }
        uninterrupted(|| self.stream.0.readable(false)).await
    }

    pub async fn writable(&self) -> io::Result<()> {
        uninterrupted(|| self.stream.0.writable(false)).await
    }
}

impl<S: AsFd> Socket<S> {
    fn wrap(
        transport: Transport,
        wrap: impl FnOnce(socket2::Socket) -> io::Result<S>,
    ) -> io::Result<Self> {
        transport.socket.set_nonblocking(true)?;
        let (stream, tls) = (wrap(transport.socket)?, transport.tls.map(RefCell::new));
        Ok(Self { stream, tls, received: Cell::new(0), paced: OnceCell::new() })
    }

    /// Whether a read has something to report, although the kernel may have nothing.
    pub fn has_unread(&self) -> bool {
        self.tls.as_ref().is_some_and(|session| session.borrow().has_unread())
    }

    /// Whether its congestion control spaces out what it sends.
    pub fn is_paced(&self) -> bool {
        let is_bbr = |name: Vec<u8>| name.starts_with(b"bbr");
        *self.paced.get_or_init(|| socket2::SockRef::from(self).tcp_congestion().is_ok_and(is_bbr))
    }

    /// How many bytes have been taken from the kernel.
    pub fn received(&self) -> u64 {
        self.received.get()
    }

    pub fn count_received(&self, bytes: usize) {
        self.received.set(self.received.get() + bytes as u64);
    }

    /// How many bytes wait in the kernel.
    pub fn unread(&self) -> u64 {
        rustix::io::ioctl_fionread(self).unwrap_or(0)
    }

    /// How many of the bytes written the peer's kernel has yet to acknowledge.
    #[allow(unsafe_code)]
    pub fn unacknowledged(&self) -> u64 {
        let mut bytes: libc::c_int = 0;
        // SAFETY: for this request the kernel writes one `c_int`, and `bytes` is one.
        unsafe { libc::ioctl(self.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        u64::try_from(bytes).unwrap_or(0)
    }

    /// Appends up to `most` bytes to `buffer`. Gives 0 if none are there; the end is an error.
    pub fn read_into(&self, buffer: &mut BytesMut, most: usize) -> io::Result<usize> {
        buffer.reserve(most);
        if let Some(session) = &self.tls {
            let (count, taken) = session.borrow_mut().read_into(self.as_fd(), buffer, most)?;
            self.count_received(taken);
            return Ok(count);
        }
        let count = receive(self.as_fd(), buffer, most)?;
        self.count_received(count);
        Ok(count)
    }

    /// The socket counts as readable only once `bytes` are there, or it is closed or short of memory.
    #[allow(unsafe_code)]
    pub fn set_low_water(&self, bytes: usize) -> io::Result<()> {
        let value = libc::c_int::try_from(bytes).unwrap_or(libc::c_int::MAX);
        let (fd, size) = (self.as_fd().as_raw_fd(), size_of_val(&value) as libc::socklen_t);
        let value = (&raw const value).cast();
        // SAFETY: `value` points to a live `c_int` of `size` bytes, which the kernel only reads.
        match unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_RCVLOWAT, value, size) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Ends both directions, which wakes the tasks that wait on them.
    pub fn shut_down(&self) {
        if let Some(session) = &self.tls {
            session.borrow_mut().close(self.as_fd());
        }
        // Fails only if the peer has closed first.
        let _ = rustix::net::shutdown(self, Shutdown::Both);
    }
}

/// The writing side of a socket.
pub(super) trait SocketWrite: AsFd {
    /// Only an unencrypted socket's bytes can be spliced.
    fn is_unencrypted(&self) -> bool;

    /// Gives 0 if the socket is full. `more` holds back a last short segment for the next write.
    /// After a short write, the next one must start with the first byte that was left over.
    fn write(&self, pieces: &[IoSlice], more: bool) -> io::Result<usize>;
}

impl<S: AsFd> SocketWrite for Socket<S> {
    fn is_unencrypted(&self) -> bool {
        self.tls.is_none()
    }

    fn write(&self, pieces: &[IoSlice], more: bool) -> io::Result<usize> {
        match &self.tls {
            Some(session) => session.borrow_mut().write(self.as_fd(), pieces),
            None => send(self.as_fd(), pieces, more),
        }
    }
}

impl<S: AsFd> AsFd for Socket<S> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

impl AsFd for Attached {
    #[allow(unsafe_code)]
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the stream owns the descriptor and keeps it open for as long as it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.0.as_raw_fd()) }
    }
}

/// Under epoll each wait ends with a `poll(2)`, which a signal can interrupt.
async fn uninterrupted<F: Future<Output = io::Result<()>>>(wait: impl Fn() -> F) -> io::Result<()> {
    loop {
        match wait().await {
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

/// One read of up to `most` bytes, onto the end of `buffer`. Gives 0 if the socket is empty.
#[allow(unsafe_code)]
pub(super) fn receive(socket: BorrowedFd, buffer: &mut BytesMut, most: usize) -> io::Result<usize> {
    buffer.reserve(most);
    let spare = &mut buffer.spare_capacity_mut()[..most];
    let count = some_or_end(retry_on_intr(|| {
        let ((filled, _), _) = rustix::net::recv(socket, &mut *spare, RecvFlags::empty())?;
        Ok(filled.len())
    }))?;
    // SAFETY: the kernel has written the first `count` bytes of the spare capacity.
    unsafe { buffer.set_len(buffer.len() + count) };
    Ok(count)
}

/// One write. Gives 0 if the socket is full.
pub(super) fn send(socket: BorrowedFd, pieces: &[IoSlice], more: bool) -> io::Result<usize> {
    let mut flags = SendFlags::NOSIGNAL;
    flags.set(SendFlags::MORE, more);
    some_or_end(retry_on_intr(|| {
        rustix::net::sendmsg(socket, pieces, &mut SendAncillaryBuffer::default(), flags)
    }))
}

/// Turns "not now" into 0 bytes, and the end of the stream into an error.
pub(super) fn some_or_end(outcome: rustix::io::Result<usize>) -> io::Result<usize> {
    match outcome {
        Ok(0) => Err(end_of_stream()),
        Ok(count) => Ok(count),
        Err(rustix::io::Errno::AGAIN) => Ok(0),
        Err(cause) => Err(cause.into()),
    }
}

pub(super) fn end_of_stream() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the peer closed the link")
}
