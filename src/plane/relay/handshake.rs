//! The thread that accepts a TLS listener's connections. A core gets a link only once its
//! handshake is over, so neither a slow client nor a flood of signatures holds up any frame.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::ServerConfig;

use super::{Relay, accept};
use crate::error::{Error, Result};
use crate::pace::LogThrottle;
use crate::plane::Transport;
use crate::plane::mailbox::{self, Sender};
use crate::plane::runtime::{Executor, Io, spawn, timeout};

/// Anyone can fail a handshake, so only one failure in this time is worth a warning.
const WARN_EVERY: Duration = Duration::from_secs(1);

/// Dropping this closes the listener, and the connections that have not become links.
pub(super) struct Handshakes {
    pub stop: Sender<()>,
    executor: Option<Executor>,
}

struct TlsAcceptor {
    config: Arc<ServerConfig>,
    time_limit: Duration,
    relay: Relay,
    warnings: LogThrottle,
}

impl Handshakes {
    pub fn start(
        listener: TcpListener,
        config: Arc<ServerConfig>,
        time_limit: Duration,
        relay: Relay,
        io: Io,
    ) -> Result<Self> {
        let (stop, stopped) = mailbox::new().map_err(|e| Error::io("cannot listen with TLS", e))?;
        let main = move || async move {
            let acceptor = Rc::new(TlsAcceptor {
                config,
                time_limit,
                relay,
                warnings: LogThrottle::default(),
            });
            let handshake =
                move |transport, peer| spawn(acceptor.clone().handshake(transport, peer));
            spawn(accept::run(listener, handshake));
            stopped.attach().recv().await;
        };
        Ok(Self { stop, executor: Some(Executor::start("handshakes", io, None, main)?) })
    }
}

impl Drop for Handshakes {
    fn drop(&mut self) {
        self.stop.post(());
        self.executor.take().into_iter().for_each(Executor::join);
    }
}

impl TlsAcceptor {
    async fn handshake(self: Rc<Self>, transport: Transport, peer: SocketAddr) {
        let outcome = timeout(self.time_limit, transport.accept_tls(self.config.clone())).await;
        let cause = match outcome {
            Some(Ok(transport)) => return self.relay.admit(transport, peer),
            // What a port scan or a health check does.
            Some(Err(cause)) if cause.kind() == io::ErrorKind::UnexpectedEof => return,
            Some(Err(cause)) => match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(rustls::Error::InvalidMessage(_)) => "it must dial with tls://".into(),
                _ => cause.to_string(),
            },
            None => "it took longer than hub.login_timeout_sec".into(),
        };
        if !self.warnings.allows((), Instant::now(), WARN_EVERY) {
            return tracing::debug!("the TLS handshake of {peer} failed: {cause}");
        }
        tracing::warn!("the TLS handshake of {peer} failed: {cause}");
    }
}
