//! The broker's listeners, and the handshakes that come before a JOIN.

use std::net::IpAddr;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use futures_util::future::{BoxFuture, FutureExt, ready};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::tungstenite::handshake::server::{
    Callback, ErrorResponse, Request, Response,
};
use tokio_tungstenite::tungstenite::http::StatusCode;

use super::{Shared, session};
use crate::dial::{Address, Scheme};
use crate::error::{Error, Result};
use crate::fleximq::Url;
use crate::fleximq::quota::ReadQuota;
use crate::fleximq::transport::{self, Halves, Socket};
use crate::identity::host_name;
use crate::plane::AcceptBackoff;
use crate::plane::tls::{Certificate, server_config};

pub(super) enum Listener {
    Tcp(TcpListener, Option<WebSocketAcceptor>),
    /// The file goes first: while the listener is open, no other file can have its inode.
    Ipc(SocketFile, UnixListener),
}

/// Removed when dropped, unless another file has taken its name.
pub(super) struct SocketFile {
    path: PathBuf,
    inode: u64,
}

/// Does a WebSocket client's TLS and HTTP handshakes.
#[derive(Clone)]
pub(super) struct WebSocketAcceptor {
    tls: Option<TlsAcceptor>,
    path: String,
    has_logins: bool,
    limit: usize,
}

impl Listener {
    /// Also gives the URL for clients. It must be called within the runtime.
    pub fn bind(
        url: &Url,
        shared: &Shared,
        certificate: impl FnOnce() -> Result<Arc<Certificate>>,
    ) -> Result<(Self, Url)> {
        let failed = |cause| Error::io(format!("cannot listen on {url}"), cause);
        let (address, path) = match url {
            Url::Tcp(address) => (address, None),
            Url::Web(address, path) => (address, Some(path.clone())),
            Url::Ipc(path) => return Ok((bind_ipc(path).map_err(failed)?, url.clone())),
            Url::Stdio => return Err(Error::invalid("stdio:// clients come from --spawn")),
        };
        let (addresses, has_logins) =
            (address.resolve().map_err(failed)?, shared.authenticator.has_logins());
        if !has_logins && !addresses.iter().all(|address| address.ip().is_loopback()) {
            let next = "set broker.logins, for instance as RINGHAUL_BROKER_LOGINS=token:SECRET";
            return Err(Error::invalid(format!("{url} is open to other machines: {next}")));
        }
        let socket = std::net::TcpListener::bind(&addresses[..]).map_err(failed)?;
        let socket = socket.set_nonblocking(true).and_then(|()| TcpListener::from_std(socket));
        let (local, socket) = socket.and_then(|it| Ok((it.local_addr()?, it))).map_err(failed)?;
        let host = if local.ip().is_unspecified() { host_name() } else { address.host.clone() };
        let mut address = Address { host, port: local.port(), scheme: address.scheme };
        let Some(path) = path else { return Ok((Self::Tcp(socket, None), Url::Tcp(address))) };
        let tls = address.is_tls().then(certificate).transpose()?.map(|certificate| {
            let pin = certificate.is_self_signed().then(|| certificate.fingerprint());
            address.scheme = Scheme::Tls { pin };
            address.host =
                certificate.name_in_place_of(&address.host).unwrap_or(address.host.clone());
            TlsAcceptor::from(Arc::new(server_config(certificate)))
        });
        let acceptor = WebSocketAcceptor {
            tls,
            path: path.clone(),
            has_logins,
            limit: shared.settings.max_message_bytes,
        };
        Ok((Self::Tcp(socket, Some(acceptor)), Url::Web(address, path)))
    }

    /// A peer's address, if it has one, and what is left to do before it can speak.
    async fn accept(&self) -> io::Result<(Option<IpAddr>, BoxFuture<'static, Option<Halves>>)> {
        let done = |halves| ready(Some(halves)).boxed();
        match self {
            Self::Ipc(_, listener) => {
                let halves = transport::stream(listener.accept().await?.0.into_split());
                Ok((None, done(halves)))
            }
            Self::Tcp(listener, acceptor) => {
                let (socket, peer) = listener.accept().await?;
                socket.set_nodelay(true)?;
                let opening = match acceptor.clone() {
                    Some(acceptor) => acceptor.open(socket).boxed(),
                    None => done(transport::stream(socket.into_split())),
                };
                Ok((Some(peer.ip()), opening))
            }
        }
    }

    pub async fn run(self, shared: Arc<Shared>) {
        let mut backoff = AcceptBackoff::default();
        loop {
            let (address, opening) = match self.accept().await {
                Ok(accepted) => accepted,
                Err(cause) => {
                    backoff.pause_after(cause).await;
                    continue;
                }
            };
            let peer = match &self {
                Self::Ipc(file, _) => file.path.display().to_string(),
                Self::Tcp(..) => address.iter().map(IpAddr::to_string).collect(),
            };
            let Some(unauthenticated) = shared.authenticator.enter(address) else {
                tracing::warn!(peer, "closed a connection: too many from {peer} have not joined");
                continue;
            };
            let (slot, shared) = (shared.slots.clone().acquire_owned().await, shared.clone());
            shared.clone().spawn(async move {
                match tokio::time::timeout(shared.settings.join_timeout, opening).await {
                    Ok(Some(halves)) => {
                        session::serve(&shared, halves, &peer, Some(unauthenticated)).await
                    }
                    _ => tracing::debug!("{peer} did not open a WebSocket"),
                }
                drop(slot);
            });
        }
    }
}

/// Makes the socket's own folder but none above it, and replaces only a socket that is dead.
fn bind_ipc(path: &Path) -> io::Result<Listener> {
    path.parent().filter(|folder| !folder.exists()).map(fs::create_dir).transpose()?;
    let refused = |cause: io::Error| cause.kind() == io::ErrorKind::ConnectionRefused;
    if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket())
        && std::os::unix::net::UnixStream::connect(path).is_err_and(refused)
    {
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    let file = SocketFile { path: path.into(), inode: fs::symlink_metadata(path)?.ino() };
    Ok(Listener::Ipc(file, listener))
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            // If it stays, the next broker replaces it.
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl WebSocketAcceptor {
    async fn open(self, socket: TcpStream) -> Option<Halves> {
        let socket: Box<dyn Socket> = match &self.tls {
            Some(tls) => Box::new(tls.accept(socket).await.ok()?),
            None => Box::new(socket),
        };
        let (config, quota) = (transport::web_config(self.limit), ReadQuota::default());
        let socket = quota.wrap(socket);
        let opened = tokio_tungstenite::accept_hdr_async_with_config(socket, self, config).await;
        opened.ok().map(|socket| transport::web(socket, quota))
    }
}

impl Callback for WebSocketAcceptor {
    fn on_request(self, request: &Request, response: Response) -> Result<Response, ErrorResponse> {
        // Any page in a browser can reach loopback, so being there proves nothing for it.
        let from_page = request.headers().contains_key("origin");
        let (status, cause) = if request.uri().path() != self.path {
            (StatusCode::NOT_FOUND, "the broker is not at this path")
        } else if from_page && !self.has_logins {
            (StatusCode::FORBIDDEN, "web pages may connect only once broker.logins is set")
        } else {
            return Ok(response);
        };
        let mut refusal = ErrorResponse::new(Some(cause.into()));
        *refusal.status_mut() = status;
        Err(refusal)
    }
}
