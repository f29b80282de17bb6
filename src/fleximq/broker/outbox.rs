//! What waits to be written to one client. Adding never waits: a client whose queue is full loses
//! the queue, is told so, and is closed.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use bytes::Bytes;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::fleximq::frame;
use crate::fleximq::header::{Header, ReqRep, pack};
use crate::fleximq::message::{BROKER, Fault, Kind, status};
use crate::fleximq::transport::Outlet;

/// Charged for each entry beside its bytes.
const ENTRY_BYTES: usize = 64;
/// One write takes entries until it has this many, or this many bytes.
const BATCH_ENTRIES: usize = 1024;
const BATCH_BYTES: usize = 512 << 10;

#[derive(Default)]
pub(super) struct Outbox {
    /// Set when its client joins.
    pub id: OnceLock<u32>,
    pub closed: CancellationToken,
    limit: usize,
    queue: Mutex<Queue>,
    filled: Notify,
}

#[derive(Default)]
struct Queue {
    entries: VecDeque<Bytes>,
    bytes: usize,
    closed: bool,
}

impl Queue {
    fn add(&mut self, bytes: Bytes) {
        self.bytes += bytes.len() + ENTRY_BYTES;
        self.entries.push_back(bytes);
    }
}

impl Outbox {
    pub fn new(limit: usize) -> Self {
        Self { limit, ..Self::default() }
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A queue below its limit takes a message of any size.
    pub fn push(&self, bytes: Bytes) {
        let mut queue = self.queue();
        if queue.closed {
            return;
        }
        if queue.bytes >= self.limit {
            *queue = Queue::default();
            let cause = format!("too slow: {} bytes were waiting (broker.queue_bytes)", self.limit);
            tracing::warn!("dropped client {}, which is {cause}", self.id.get().unwrap_or(&0));
            return self.end(queue, Some(self.notice(&Fault::new(status::TOO_MANY, cause))));
        }
        queue.add(bytes);
        if queue.entries.len() == 1 {
            self.filled.notify_one();
        }
    }

    /// What is queued is still written, and then `last`.
    pub fn close(&self, last: Option<Bytes>) {
        self.end(self.queue(), last);
    }

    fn end(&self, mut queue: MutexGuard<'_, Queue>, last: Option<Bytes>) {
        if !std::mem::replace(&mut queue.closed, true) {
            last.into_iter().for_each(|last| queue.add(last));
            drop(queue);
            self.filled.notify_one();
            self.closed.cancel();
        }
    }

    /// The REP to a message that broke a rule. The one to a JOIN has no routing.
    pub fn refusal(&self, fault: &Fault, request: Option<String>) -> Bytes {
        let request = request.or(self.id.get().map(|_| String::new()));
        self.bad_news(Kind::Reply, fault, request.map(ReqRep::Correlation))
    }

    /// The NOTIF that tells a client why it is being dropped.
    pub fn notice(&self, fault: &Fault) -> Bytes {
        self.bad_news(Kind::Notification, fault, None)
    }

    fn bad_news(&self, kind: Kind, fault: &Fault, reqrep: Option<ReqRep>) -> Bytes {
        let routed = self.id.get().map(|id| Header::to(*id, "")).unwrap_or_default();
        let header = Header { reqrep, status: Some(fault.status), ..routed };
        frame::encode(kind, BROKER, &header, &pack([("error", Some(fault.cause.as_str().into()))]))
    }

    /// Moves the next write's worth to `batch`. `false` once there will be no more.
    fn take(&self, batch: &mut Vec<Bytes>) -> bool {
        let (mut queue, mut bytes) = (self.queue(), 0);
        while batch.len() < BATCH_ENTRIES
            && bytes < BATCH_BYTES
            && let Some(entry) = queue.entries.pop_front()
        {
            bytes += entry.len() + ENTRY_BYTES;
            batch.push(entry);
        }
        queue.bytes -= bytes;
        !(batch.is_empty() && queue.closed)
    }

    /// Writes until the outbox is closed and empty, or the connection fails.
    pub async fn write_to(&self, mut outlet: Outlet) {
        let mut batch = Vec::new();
        while self.take(&mut batch) {
            if batch.is_empty() {
                self.filled.notified().await;
            } else if outlet.send(&batch).await.is_err() {
                return;
            }
            batch.clear();
        }
        outlet.close().await;
    }
}
