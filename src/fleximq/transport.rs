//! The two halves of a connection, whatever carries it.
//!
//! Each WebSocket message that we send is one fleximq message. Those that we receive are read as
//! a stream, so a peer may split or join its own.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::unix::pipe;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::CapacityError;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::protocol::frame::Frame as WebFrame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use tokio_tungstenite::tungstenite::{Error as WebError, Message as WebMessage};

use super::Url;
use super::frame::{self, BLOCK_BYTES, MAX_BYTES};
use super::message::{Fault, status};
use super::quota::{QUOTA_BYTES, ReadQuota};
use crate::dial::{Address, Scheme, connect};
use crate::plane::tls::Trust;
use crate::settings::TlsSettings;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// A connection reads this much at once, until a read fills it.
const FIRST_READ_BYTES: usize = 4 << 10;
/// tungstenite copies each frame that it writes, so a large message leaves in pieces.
const FRAGMENT_BYTES: usize = 64 << 10;
/// tungstenite answers each ping, and would keep the answers for a peer that does not read.
const MAX_UNWRITTEN_BYTES: usize = 8 * FRAGMENT_BYTES;
/// What a client's WebSocket control frame has beside its payload.
const CONTROL_HEADER_BYTES: usize = 6;

pub(super) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

type Web = WebSocketStream<Box<dyn Socket>>;
pub(super) type Halves = (ReadHalf, WriteHalf);

enum Source {
    Stream(Box<dyn AsyncRead + Send + Unpin>),
    /// With what is left of the last message.
    Web(SplitStream<Web>, Bytes, ReadQuota),
}

pub(super) struct ReadHalf {
    source: Source,
    pub buffer: BytesMut,
    read_bytes: usize,
}

pub(super) enum WriteHalf {
    Stream(Box<dyn AsyncWrite + Send + Unpin>),
    Web(SplitSink<Web, WebMessage>),
}

pub(super) fn stream(
    (reader, writer): (
        impl AsyncRead + Send + Unpin + 'static,
        impl AsyncWrite + Send + Unpin + 'static,
    ),
) -> Halves {
    (ReadHalf::new(Source::Stream(Box::new(reader))), WriteHalf::Stream(Box::new(writer)))
}

pub(super) fn web(socket: Web, quota: ReadQuota) -> Halves {
    let (sink, source) = socket.split();
    (ReadHalf::new(Source::Web(source, Bytes::new(), quota)), WriteHalf::Web(sink))
}

pub(super) fn web_config(limit: usize) -> Option<WebSocketConfig> {
    let config = WebSocketConfig::default().read_buffer_size(4 * FIRST_READ_BYTES);
    let config =
        config.write_buffer_size(FRAGMENT_BYTES).max_write_buffer_size(MAX_UNWRITTEN_BYTES);
    Some(config.max_message_size(Some(limit)).max_frame_size(Some(limit)))
}

pub(super) async fn dial(url: &Url, tls: &TlsSettings) -> io::Result<Halves> {
    match url {
        Url::Tcp(address) => Ok(stream(dial_tcp(address).await?.into_split())),
        Url::Ipc(path) => Ok(stream(UnixStream::connect(path).await?.into_split())),
        Url::Stdio => Ok(stream((
            pipe::Receiver::from_owned_fd(io::stdin().as_fd().try_clone_to_owned()?)?,
            pipe::Sender::from_owned_fd(io::stdout().as_fd().try_clone_to_owned()?)?,
        ))),
        Url::Web(address, path) => {
            let mut socket: Box<dyn Socket> = Box::new(dial_tcp(address).await?);
            if let Scheme::Tls { pin } = address.scheme {
                let trust =
                    Trust::new(address.host_without_zone(), pin, tls).map_err(io::Error::other)?;
                let (config, name): (Arc<_>, _) = trust.into_parts();
                socket = Box::new(
                    TlsConnector::from(config)
                        .connect(name, socket)
                        .await
                        .map_err(explain_tls_failure)?,
                );
            }
            let (host, port) = (address.host_without_zone().into(), address.port);
            let without_tls = Url::Web(Address { host, port, scheme: Scheme::Tcp }, path.clone());
            let config = web_config(MAX_BYTES);
            let handshake = tokio_tungstenite::client_async_with_config(
                without_tls.to_string(),
                socket,
                config,
            );
            Ok(web(handshake.await.map_err(io::Error::other)?.0, ReadQuota::default()))
        }
    }
}

fn explain_tls_failure(cause: io::Error) -> io::Error {
    let next = "use the whole URL that the broker prints, or set tls.ca_file";
    io::Error::other(format!("the TLS handshake failed ({cause}); {next}"))
}

async fn dial_tcp(address: &Address) -> io::Result<TcpStream> {
    let address = address.clone();
    let open = move || connect(&address.resolve()?, CONNECT_LIMIT, true, || false);
    let socket = tokio::task::spawn_blocking(open).await??;
    socket.set_nodelay(true)?;
    socket.set_nonblocking(true)?;
    TcpStream::from_std(socket)
}

impl ReadHalf {
    fn new(source: Source) -> Self {
        Self { source, buffer: BytesMut::new(), read_bytes: FIRST_READ_BYTES }
    }

    /// The peer has joined.
    pub fn lift_quota(&self) {
        if let Source::Web(.., quota) = &self.source {
            quota.lift();
        }
    }

    /// Adds at most a block to the buffer, or gives `false` if the connection has ended. It may be
    /// cancelled.
    pub async fn fill(&mut self) -> Result<bool, Fault> {
        match &mut self.source {
            Source::Stream(reader) => {
                if self.buffer.capacity() - self.buffer.len() < self.read_bytes / 2 {
                    self.buffer.reserve(self.read_bytes);
                }
                let mut block = (&mut self.buffer).limit(BLOCK_BYTES);
                let count = reader.read_buf(&mut block).await.unwrap_or(0);
                self.read_bytes = self.read_bytes.max(2 * count).min(BLOCK_BYTES);
                Ok(count > 0)
            }
            Source::Web(messages, left, quota) => {
                if left.is_empty() {
                    // Part of a message is progress too, which the caller must get to count.
                    let before = quota.gathered();
                    let next = poll_fn(|context| match messages.poll_next_unpin(context) {
                        Poll::Pending if quota.gathered() > before => Poll::Ready(None),
                        polled => polled.map(Some),
                    });
                    let Some(message) = next.await else { return Ok(true) };
                    match &message {
                        Some(Ok(WebMessage::Binary(_))) => quota.release(usize::MAX),
                        Some(Ok(other)) => quota.release(other.len() + CONTROL_HEADER_BYTES),
                        _ => {}
                    }
                    let Some(bytes) = binary(message)? else { return Ok(false) };
                    *left = bytes;
                }
                self.buffer.extend_from_slice(&left.split_to(left.len().min(BLOCK_BYTES)));
                Ok(true)
            }
        }
    }

    /// What it keeps in memory of messages that are still arriving.
    pub fn unfinished(&self) -> usize {
        match &self.source {
            Source::Stream(_) => self.buffer.len(),
            Source::Web(_, left, quota) => self.buffer.len() + left.len() + quota.gathered(),
        }
    }
}

/// No bytes for a control message, and `None` at the end.
fn binary(message: Option<Result<WebMessage, WebError>>) -> Result<Option<Bytes>, Fault> {
    match message {
        Some(Ok(WebMessage::Binary(bytes))) => Ok(Some(bytes)),
        Some(Ok(WebMessage::Text(_))) => Err(Fault::bad("WebSocket messages must be binary")),
        Some(Ok(_)) => Ok(Some(Bytes::new())),
        Some(Err(WebError::Capacity(CapacityError::MessageTooLong { max_size, .. }))) => {
            Err(frame::too_large(max_size))
        }
        Some(Err(WebError::Io(cause))) if cause.kind() == io::ErrorKind::QuotaExceeded => {
            let cause = format!("{QUOTA_BYTES} bytes may come before a JOIN is answered");
            Err(Fault::new(status::TOO_LARGE, cause))
        }
        Some(Err(_)) | None => Ok(None),
    }
}

fn fragments(message: Bytes) -> impl Iterator<Item = WebMessage> {
    (0..message.len()).step_by(FRAGMENT_BYTES).map(move |start| {
        let end = message.len().min(start + FRAGMENT_BYTES);
        let code = OpCode::Data(if start == 0 { Data::Binary } else { Data::Continue });
        WebMessage::Frame(WebFrame::message(message.slice(start..end), code, end == message.len()))
    })
}

impl WriteHalf {
    /// Each item is one or more whole messages.
    pub async fn send(&mut self, batch: &[Bytes]) -> io::Result<()> {
        match self {
            Self::Stream(writer) => {
                let mut slices: Vec<_> = batch.iter().map(|bytes| IoSlice::new(bytes)).collect();
                let mut left = &mut slices[..];
                while !left.is_empty() {
                    match writer.write_vectored(left).await? {
                        0 => return Err(io::ErrorKind::WriteZero.into()),
                        count => IoSlice::advance_slices(&mut left, count),
                    }
                }
                Ok(())
            }
            Self::Web(sink) => {
                for mut run in batch.iter().cloned() {
                    while let Ok(Some((_, end))) = frame::measure(&run, usize::MAX) {
                        for fragment in fragments(run.split_to(end)) {
                            sink.feed(fragment).await.map_err(io::Error::other)?;
                        }
                    }
                }
                sink.flush().await.map_err(io::Error::other)
            }
        }
    }

    pub async fn close(self) {
        // It fails only if the peer has gone first.
        match self {
            Self::Stream(mut writer) => drop(writer.shutdown().await),
            Self::Web(mut sink) => drop(sink.close().await),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use tokio_tungstenite::tungstenite::protocol::Role;

    use super::*;
    use crate::fleximq::Kind;

    /// Our halves, and a peer that takes no frame larger than a fragment.
    async fn pair() -> (Halves, Web) {
        let (ours, theirs) = tokio::io::duplex(1024);
        let strict = WebSocketConfig::default().max_frame_size(Some(FRAGMENT_BYTES));
        let ours = Web::from_raw_socket(Box::new(ours), Role::Server, web_config(MAX_BYTES)).await;
        let peer = Web::from_raw_socket(Box::new(theirs), Role::Client, Some(strict)).await;
        (web(ours, ReadQuota::default()), peer)
    }

    #[tokio::test]
    async fn a_large_message_is_written_and_read_in_pieces() {
        let ((mut read_half, mut write_half), mut peer) = pair().await;
        let large = [frame::encode(Kind::Broadcast, 1000, &Default::default(), &[7; 300 << 10])];
        let (sent, got) = tokio::join!(write_half.send(&large), peer.next());
        let got = sent.map(|()| got.unwrap().unwrap()).unwrap();
        let (sent, filled) = tokio::join!(peer.send(got), read_half.fill());
        assert!(sent.is_ok() && filled == Ok(true) && read_half.buffer.len() == BLOCK_BYTES);
        assert!(read_half.fill().await == Ok(true) && read_half.buffer == large[0]);
    }

    #[tokio::test]
    async fn pongs_do_not_pile_up_for_a_peer_that_does_not_read() {
        const PINGS: usize = 2 * MAX_UNWRITTEN_BYTES / 125;
        let ((mut read_half, mut write_half), mut peer) = pair().await;
        for _ in 0..PINGS {
            peer.send(WebMessage::Ping(vec![0; 125].into())).await.unwrap();
            assert_eq!(read_half.fill().await, Ok(true));
        }
        let closing = async {
            write_half.send(&[]).await.unwrap();
            write_half.close().await;
        };
        let pongs = peer.take_while(|it| ready(it.as_ref().is_ok_and(WebMessage::is_pong)));
        let ((), pongs) = tokio::join!(closing, pongs.count());
        assert!((1..PINGS * 3 / 4).contains(&pongs), "{pongs}");
    }
}
