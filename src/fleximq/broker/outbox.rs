//! What waits to be written to one client. Adding never waits: a client whose queue is full loses
//! the queue, is told so, and is closed.

use std::collections::VecDeque;
use std::io;
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::Instant;

use bytes::Bytes;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::budget::Charge;
use crate::fleximq::frame;
use crate::fleximq::header::{Header, ReqRep, pack};
use crate::fleximq::message::{BROKER, Fault, Kind, status};
use crate::fleximq::transport::WriteHalf;
use crate::threads::lock;

/// Charged for each entry beside its bytes.
pub(super) const ENTRY_BYTES: usize = 64;
/// One write takes entries until it has this many, or this many bytes.
const BATCH_ENTRIES: usize = 1024;
const BATCH_BYTES: usize = 512 << 10;

pub(super) struct Outbox {
    /// Set when its client joins.
    pub id: OnceLock<u32>,
    pub closed: CancellationToken,
    /// The connection must end at once, without its last messages.
    pub aborted: CancellationToken,
    limit: usize,
    queue: Mutex<Queue>,
    filled: Notify,
}

struct Queue {
    entries: VecDeque<Bytes>,
    bytes: usize,
    /// What the writer has taken and not yet written.
    writing: usize,
    writing_since: Option<Instant>,
    /// For the list itself, which unlike its messages is not shared.
    room: Charge,
    /// For the message that the client is sending.
    unfinished: Charge,
    unfinished_since: Option<Instant>,
    closed: bool,
}

impl Queue {
    fn add(&mut self, bytes: Bytes) {
        self.bytes += bytes.len() + ENTRY_BYTES;
        self.entries.push_back(bytes);
        self.charge_room();
    }

    fn charge_room(&mut self) {
        self.room.set(self.entries.capacity().saturating_sub(BATCH_ENTRIES) * size_of::<Bytes>());
    }

    fn discard(&mut self) {
        (self.entries, self.bytes) = Default::default();
        self.charge_room();
    }
}

impl Outbox {
    pub fn new(limit: usize, room: Charge) -> Self {
        let (id, closed, aborted, filled, entries) = Default::default();
        let queue = Mutex::new(Queue {
            entries,
            bytes: 0,
            writing: 0,
            writing_since: None,
            unfinished: room.of(0),
            unfinished_since: None,
            room,
            closed: false,
        });
        Self { id, closed, aborted, limit, queue, filled }
    }

    /// `bytes` must count against the budget already. A queue below its limit takes any size.
    pub fn push(&self, bytes: Bytes) {
        let mut queue = lock(&self.queue);
        if queue.closed {
            return;
        }
        if queue.bytes >= self.limit {
            return self.too_slow(queue, "broker.queue_bytes");
        }
        queue.add(bytes);
        if queue.entries.len() == 1 {
            self.filled.notify_one();
        }
    }

    /// Pushes a message of the broker's own.
    pub fn push_own(&self, bytes: Bytes) {
        let held = lock(&self.queue).room.hold(bytes);
        self.push(held);
    }

    /// Charges what has arrived of the client's next message.
    pub fn set_unfinished(&self, bytes: usize) {
        let mut queue = lock(&self.queue);
        queue.unfinished.set(bytes);
        queue.unfinished_since =
            (bytes > 0).then(|| queue.unfinished_since.unwrap_or_else(Instant::now));
    }

    /// What it keeps in memory, shared or not, and when the write or the message that holds up
    /// most of that began.
    pub fn backlog(&self) -> (usize, Option<Instant>) {
        let queue = lock(&self.queue);
        let (out, unfinished) =
            (queue.bytes + queue.writing + queue.room.bytes, queue.unfinished.bytes);
        (
            out + unfinished,
            if unfinished > out { queue.unfinished_since } else { queue.writing_since },
        )
    }

    /// Drops the client to make room. If that was not enough, the second call cuts it off: it
    /// could be told only after the rest of the message that it is not reading.
    pub fn shed(&self) {
        let queue = lock(&self.queue);
        if queue.closed {
            self.aborted.cancel()
        } else {
            self.too_slow(queue, "broker.buffer_bytes")
        }
    }

    pub fn discard(&self) {
        lock(&self.queue).discard();
    }

    fn too_slow(&self, mut queue: MutexGuard<'_, Queue>, setting: &str) {
        let waiting = queue.bytes + queue.writing + queue.unfinished.bytes;
        let cause = format!("too slow: {waiting} bytes were waiting ({setting})");
        tracing::warn!("dropped client {}, which is {cause}", self.id.get().unwrap_or(&0));
        queue.discard();
        self.end(queue, Some(self.notice(&Fault::new(status::TOO_MANY, cause))));
    }

    /// What is queued is still written, and then `last`.
    pub fn close(&self, last: Option<Bytes>) {
        self.end(lock(&self.queue), last);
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
        self.error_message(Kind::Reply, fault, request.map(ReqRep::Correlation))
    }

    /// The NOTIF that tells a client why it is being dropped.
    pub fn notice(&self, fault: &Fault) -> Bytes {
        self.error_message(Kind::Notification, fault, None)
    }

    fn error_message(&self, kind: Kind, fault: &Fault, reqrep: Option<ReqRep>) -> Bytes {
        let routed = self.id.get().map(|id| Header::to(*id, "")).unwrap_or_default();
        let header = Header { reqrep, status: Some(fault.status), ..routed };
        frame::encode(kind, BROKER, &header, &pack([("error", Some(fault.cause.as_str().into()))]))
    }

    /// Moves the next write's worth to `batch`. `false` once there will be no more.
    fn take(&self, batch: &mut Vec<Bytes>) -> bool {
        let (mut queue, mut bytes) = (lock(&self.queue), 0);
        while batch.len() < BATCH_ENTRIES
            && bytes < BATCH_BYTES
            && let Some(entry) = queue.entries.pop_front()
        {
            bytes += entry.len() + ENTRY_BYTES;
            batch.push(entry);
        }
        (queue.bytes, queue.writing) = (queue.bytes - bytes, bytes);
        queue.writing_since = (bytes > 0).then(Instant::now);
        if queue.entries.is_empty() {
            queue.entries.shrink_to(BATCH_ENTRIES);
            queue.charge_room();
        }
        !(batch.is_empty() && queue.closed)
    }

    /// Writes until the outbox is closed and empty, or the connection fails.
    pub async fn write_to(&self, mut write_half: WriteHalf) -> io::Result<()> {
        let mut batch = Vec::new();
        while self.take(&mut batch) {
            if batch.is_empty() {
                self.filled.notified().await;
            } else {
                write_half.send(&batch).await?;
            }
            batch.clear();
        }
        write_half.close().await;
        Ok(())
    }
}
