//! Serves an axum router on a thread of its own, within limits.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::Runtime;
use tokio_rustls::TlsAcceptor;

use super::slots::ConnectionLimiter;
use crate::error::{Error, Result};
use crate::plane::AcceptBackoff;

/// For a TLS handshake, and for the head of each request.
const HEAD_LIMIT: Duration = Duration::from_secs(10);
/// A peer that takes none of what is written for this long loses its connection, and so its slot.
const STALL_LIMIT: Duration = Duration::from_secs(60);

/// Stops when dropped.
pub struct Server {
    pub address: SocketAddr,
    runtime: Option<Runtime>,
}

pub fn bind(address: &str) -> Result<TcpListener> {
    let bound = listen(address, STALL_LIMIT);
    bound.map_err(|cause| Error::io(format!("cannot listen on {address}"), cause))
}

fn listen(address: &str, stall_limit: Duration) -> std::io::Result<TcpListener> {
    let listener = TcpListener::bind(address)?;
    // Its connections inherit this. hyper has no time limit on writing.
    SockRef::from(&listener).set_tcp_user_timeout(Some(stall_limit))?;
    listener.set_nonblocking(true).map(|()| listener)
}

impl Server {
    /// A connection beyond `most` displaces one that is not protected, or else waits.
    pub fn start(
        listener: TcpListener,
        tls: Option<ServerConfig>,
        router: Router,
        most: usize,
    ) -> Result<Self> {
        let start = || {
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            let runtime = builder.worker_threads(1).thread_name("http").enable_all().build()?;
            let (address, _entered) = (listener.local_addr()?, runtime.enter());
            let tls = tls.map(|config| TlsAcceptor::from(Arc::new(config)));
            runtime.spawn(accept(tokio::net::TcpListener::from_std(listener)?, tls, router, most));
            Ok(Self { address, runtime: Some(runtime) })
        };
        start().map_err(|cause: std::io::Error| Error::io("cannot start the HTTP server", cause))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(|it| it.shutdown_timeout(Duration::from_secs(5)));
    }
}

async fn accept(
    listener: tokio::net::TcpListener,
    tls: Option<TlsAcceptor>,
    router: Router,
    most: usize,
) {
    let (mut limiter, mut backoff) = (ConnectionLimiter::new(most), AcceptBackoff::default());
    loop {
        let (socket, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(cause) => {
                backoff.pause_after(cause).await;
                continue;
            }
        };
        // Without it, answers only come a little later.
        let _ = socket.set_nodelay(true);
        let slot = limiter.take(peer.ip()).await;
        let (router, tls) = (router.clone().layer(Extension(slot.clone())), tls.clone());
        let serve = async move {
            let Some(tls) = tls else { return serve_connection(socket, router).await };
            if let Ok(Ok(socket)) = tokio::time::timeout(HEAD_LIMIT, tls.accept(socket)).await {
                serve_connection(socket, router).await;
            }
        };
        tokio::spawn(async move { slot.until_evicted(serve).await });
    }
}

async fn serve_connection(
    socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
) {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_LIMIT);
    let connection =
        builder.serve_connection(TokioIo::new(socket), TowerToHyperService::new(router));
    if let Err(cause) = connection.with_upgrades().await {
        tracing::debug!("an HTTP connection ended: {cause}");
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::TcpStream;

    use axum::routing::get;

    use super::*;

    #[test]
    fn a_peer_that_does_not_read_loses_its_slot() {
        let listener = listen("127.0.0.1:0", Duration::from_millis(500)).unwrap();
        let large = async |Extension(slot): Extension<crate::http::ConnectionSlot>| {
            slot.protect();
            vec![0_u8; 64 << 20]
        };
        let router = Router::new().route("/", get(large));
        let server = Server::start(listener, None, router, 1).unwrap();
        let [_stalled, mut next] = [(); 2].map(|()| {
            let mut socket = TcpStream::connect(server.address).unwrap();
            socket.write_all(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").map(|()| socket).unwrap()
        });
        let mut start = [0; 12];
        next.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        next.read_exact(&mut start).unwrap();
        assert_eq!(&start, b"HTTP/1.1 200");
    }
}
