//! Frames on their way to the link. Queuing never waits, so it cannot stall the reader.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;

use bytes::Bytes;

use super::sync::{Notify, Permit, Semaphore};
use crate::plane::Connection;
use crate::transfer::CHUNK_OVERHEAD_BYTES;
use crate::wire::Header;

/// File data that is being read or waits for the socket. Providers wait for room.
const DATA_BYTES: usize = 2 << 20;
/// Beyond this, messages are dropped: the hub has stopped reading, and their timers will say so.
const MESSAGE_BYTES: usize = 8 << 20;
/// An ACK waits behind at most this much of our own data.
const BATCH_BYTES: usize = 512 << 10;

struct Queued {
    pieces: [Bytes; 3],
    permit: Permit,
}

pub struct Outbox {
    messages: RefCell<VecDeque<Queued>>,
    chunks: RefCell<VecDeque<Queued>>,
    filled: Notify,
    closed: Cell<bool>,
    /// The bytes of the write that is under way.
    writing: Cell<usize>,
    pub message_bytes: Semaphore,
    pub data_bytes: Semaphore,
}

impl Outbox {
    pub fn new() -> Self {
        Self::with_room(Semaphore::new(DATA_BYTES))
    }

    /// One whose data counts against `data_bytes`.
    pub(super) fn with_room(data_bytes: Semaphore) -> Self {
        Self {
            messages: RefCell::default(),
            chunks: RefCell::default(),
            filled: Notify::default(),
            closed: Cell::new(false),
            writing: Cell::new(0),
            message_bytes: Semaphore::new(MESSAGE_BYTES),
            data_bytes,
        }
    }

    /// Queues anything but DATA.
    pub fn message(&self, header: Header, payload: Bytes) {
        if let Some(permit) = self.message_bytes.try_acquire(payload.len() + CHUNK_OVERHEAD_BYTES) {
            let pieces = [header.encode(payload.len()).to_vec().into(), payload, Bytes::new()];
            self.messages.borrow_mut().push_back(Queued { pieces, permit });
            self.filled.notify();
        }
    }

    /// Queues DATA, for which the caller has found room.
    pub(super) fn data(&self, header: Header, prefix: &[u8], body: Bytes, tag: Bytes) {
        let permit = self.data_bytes.acquire(body.len() + CHUNK_OVERHEAD_BYTES);
        let head = [&header.encode(prefix.len() + body.len() + tag.len())[..], prefix].concat();
        self.chunks.borrow_mut().push_back(Queued { pieces: [head.into(), body, tag], permit });
        self.filled.notify();
    }

    /// The data that has yet to be handed to the socket.
    pub(super) fn queued_bytes(&self) -> usize {
        self.writing.get() + self.chunks.borrow().iter().map(|it| it.permit.amount()).sum::<usize>()
    }

    pub fn drop_data(&self) {
        self.chunks.take();
    }

    /// Ends [`Outbox::write_to`].
    pub fn close(&self) {
        self.closed.set(true);
        self.filled.notify();
    }

    /// Writes until the link fails or the outbox is closed.
    pub async fn write_to(&self, connection: &Connection) -> io::Result<()> {
        let (mut pieces, mut permits) = (Vec::new(), Vec::new());
        let queues = [&self.messages, &self.chunks];
        let waiting = || queues.iter().any(|queue| !queue.borrow().is_empty());
        loop {
            self.filled.until(|| waiting() || self.closed.get()).await;
            if self.closed.get() {
                return Ok(());
            }
            let mut bytes = 0;
            while bytes < BATCH_BYTES
                && let Some(next) = queues.iter().find_map(|queue| queue.borrow_mut().pop_front())
            {
                bytes += next.pieces.iter().map(Bytes::len).sum::<usize>();
                pieces.extend(next.pieces);
                permits.push(next.permit);
            }
            self.writing.set(bytes);
            connection.send(&pieces).await?;
            self.writing.set(0);
            pieces.clear();
            permits.clear();
        }
    }
}
