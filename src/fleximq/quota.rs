//! Limits what a WebSocket peer may send before it has joined. tungstenite gathers a whole message
//! before we see any of it, and its own limit cannot be raised later. This also counts what it has
//! gathered.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, ReadBuf};

use super::transport::Socket;

/// Room for the largest HTTP request and the largest JOIN, with what is read along with them.
pub(super) const QUOTA_BYTES: usize = 256 << 10;

#[derive(Clone, Default)]
pub(super) struct ReadQuota {
    lifted: Arc<AtomicBool>,
    gathered: Arc<AtomicUsize>,
}

impl ReadQuota {
    /// Beyond the quota, reading fails with [`io::ErrorKind::QuotaExceeded`].
    pub fn wrap(&self, socket: Box<dyn Socket>) -> Box<dyn Socket> {
        let (reader, writer) = tokio::io::split(socket);
        Box::new(tokio::io::join(QuotaReader { reader, taken: 0, quota: self.clone() }, writer))
    }

    /// Bytes that have been read and have not come out as a message yet.
    pub fn gathered(&self) -> usize {
        self.gathered.load(Relaxed)
    }

    /// Only the reader's own task calls this.
    pub fn release(&self, bytes: usize) {
        self.gathered.store(self.gathered().saturating_sub(bytes), Relaxed);
    }

    pub fn lift(&self) {
        self.lifted.store(true, Relaxed);
    }
}

struct QuotaReader<R> {
    reader: R,
    taken: usize,
    quota: ReadQuota,
}

impl<R: AsyncRead + Unpin> AsyncRead for QuotaReader<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.taken >= QUOTA_BYTES && !self.quota.lifted.load(Relaxed) {
            return Poll::Ready(Err(io::ErrorKind::QuotaExceeded.into()));
        }
        let before = buffer.filled().len();
        let outcome = Pin::new(&mut self.reader).poll_read(context, buffer);
        let count = buffer.filled().len() - before;
        self.taken = self.taken.saturating_add(count);
        self.quota.gathered.fetch_add(count, Relaxed);
        outcome
    }
}
