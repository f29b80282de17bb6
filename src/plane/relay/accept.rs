//! Accepts connections, and closes them at once while there are no descriptors for them.

use std::fs::File;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use crate::pace::LogThrottle;
use crate::plane::Transport;
use crate::plane::runtime::{sleep, yield_now};

const ACCEPTS_PER_TURN: usize = 32;
/// After an error that may last, so that the core does not spin on it.
const PAUSE: Duration = Duration::from_millis(20);
/// At the limit, each link that ends lets one more in, so refusals and successes alternate.
const WARN_EVERY: Duration = Duration::from_secs(60);

pub async fn run(listener: TcpListener, take: impl Fn(Transport, SocketAddr)) {
    if let Err(cause) = accept(listener, take).await {
        tracing::error!("cannot accept connections any more: {cause}");
    }
}

async fn accept(listener: TcpListener, take: impl Fn(Transport, SocketAddr)) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let readiness = monoio::net::TcpListener::from_std(listener.try_clone()?)?;
    // Given up when descriptors run out, to accept and close a client rather than leave it hanging.
    let mut reserve = File::open("/dev/null").ok();
    let warnings = LogThrottle::default();
    loop {
        readiness.readable(false).await?;
        for _ in 0..ACCEPTS_PER_TURN {
            match listener.accept() {
                Ok((socket, peer)) => {
                    if let Ok(transport) = Transport::tcp(socket) {
                        take(transport, peer);
                    }
                }
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => break,
                Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
                // It has been shut down, because the hub is draining.
                Err(cause) if cause.kind() == io::ErrorKind::InvalidInput => return Ok(()),
                Err(cause) => {
                    if warnings.allows((), Instant::now(), WARN_EVERY) {
                        tracing::warn!("refusing new links: {cause}; see `ulimit -n`");
                    }
                    drop(reserve.take());
                    let refused = listener.accept().map(drop);
                    reserve = File::open("/dev/null").ok();
                    if refused.is_err() {
                        sleep(PAUSE).await;
                        break;
                    }
                }
            }
        }
        yield_now().await;
    }
}
