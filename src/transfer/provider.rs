//! The end that sends a file.
//!
//! No data is kept for sending again: it is read again. So the window costs no memory here, and
//! can be as large as a long link needs.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{HEARTBEAT, SILENCE_LIMIT, STALL_LIMIT, timed_out};
use crate::wire::file::{Abilities, Ack, Chunk, Fault};

const MAX_READS_IN_FLIGHT: usize = 8;
/// Smaller chunks are read from the disk several at a time, up to this much.
const READ_BYTES: u64 = 256 << 10;
/// What a plain peer can hold out of order, and the chunk size that it is known to take.
const PLAIN_WINDOW_BYTES: u64 = 2 << 20;
const PLAIN_CHUNK_BYTES: usize = 256 << 10;
/// A plain peer cannot tell us of a loss, so we go back after a wait between these two.
const MIN_RESEND_WAIT: Duration = Duration::from_secs(1);
const MAX_RESEND_WAIT: Duration = Duration::from_secs(16);
/// Some plain peers never acknowledge a transfer with no bytes left to move.
const EMPTY_ACK_WAIT: Duration = Duration::from_secs(2);

/// What the provider wants done.
#[derive(Debug, PartialEq, Eq)]
pub enum ProviderStep {
    /// Answer with [`Provider::handle_read`], in the order asked.
    Read {
        offset: u64,
        length: usize,
    },
    Send(Chunk),
    /// The last step.
    Done(Result<Receipt, Fault>),
}

/// What the consumer's last word proves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receipt {
    /// The file is checked and durable.
    Durable,
    /// Every byte arrived. This peer says so before it checks them.
    Delivered,
    /// There was nothing to send, and the peer did not say that it has the file.
    Unconfirmed,
}

/// See the module's description.
#[derive(Debug)]
pub struct Provider {
    size: u64,
    start: u64,
    peer: Abilities,
    chunk_bytes: usize,
    /// A whole number of chunks.
    read_bytes: usize,
    window: u64,
    acked: u64,
    /// Where the next read starts.
    cursor: u64,
    /// The end of the furthest chunk sent.
    sent: u64,
    reads: usize,
    reading_bytes: usize,
    outgoing: VecDeque<Chunk>,
    /// A report of a gap counts once for each probe, so stale ones do not rewind us again.
    probing: bool,
    resend_wait: Duration,
    outcome: Option<Result<Receipt, Fault>>,
    done: bool,
    heard_at: Instant,
    advanced_at: Instant,
    /// When we last advanced, probed or went back.
    timer_from: Instant,
}

impl Provider {
    /// Sends the bytes from `start` to `size`, within our settings and what `peer` can take.
    pub fn new(
        now: Instant,
        (start, size): (u64, u64),
        peer: Abilities,
        chunk_bytes: usize,
        window: u64,
    ) -> Self {
        assert!(start <= size && chunk_bytes > 0);
        let (chunk_bytes, window) = match peer.window {
            // Any less, and we would wait for an ACK that such a peer saves for more data.
            0 => (chunk_bytes.min(PLAIN_CHUNK_BYTES), PLAIN_WINDOW_BYTES),
            granted => (chunk_bytes, window.min(granted)),
        };
        let chunks_per_read = (READ_BYTES.min(window / 4) as usize / chunk_bytes).max(1);
        let mut provider = Self {
            size,
            start,
            peer,
            chunk_bytes,
            read_bytes: chunks_per_read * chunk_bytes,
            window,
            acked: start,
            cursor: start,
            sent: start,
            reads: 0,
            reading_bytes: 0,
            outgoing: VecDeque::new(),
            probing: false,
            resend_wait: MIN_RESEND_WAIT,
            outcome: None,
            done: false,
            heard_at: now,
            advanced_at: now,
            timer_from: now,
        };
        if start == size {
            provider.send_empty();
        }
        provider
    }

    /// An empty chunk behind all that was sent: a probe, or at the end of the file a FIN.
    fn send_empty(&mut self) {
        let (offset, fin) = (self.sent, self.sent == self.size);
        self.outgoing.push_back(Chunk { offset, fin, body: Bytes::new() });
    }

    /// The oldest read has ended. It must fail if the source is no longer what was announced.
    pub fn handle_read(&mut self, offset: u64, result: Result<Bytes, Fault>) {
        self.reads -= 1;
        self.reading_bytes -= self.length_at(offset);
        let end = offset + self.length_at(offset) as u64;
        match result {
            Err(fault) => self.stop(fault),
            Ok(mut rest) if self.outcome.is_none() && end > self.acked => {
                self.sent = self.sent.max(end);
                while !rest.is_empty() {
                    let offset = end - rest.len() as u64;
                    let body = rest.split_to(self.chunk_bytes.min(rest.len()));
                    let fin = end == self.size && rest.is_empty();
                    self.outgoing.push_back(Chunk { offset, fin, body });
                }
            }
            Ok(_) => {}
        }
    }

    fn length_at(&self, offset: u64) -> usize {
        (self.size - offset).min(self.read_bytes as u64) as usize
    }

    pub fn handle_ack(&mut self, now: Instant, ack: Ack) {
        if self.outcome.is_some() || ack.offset > self.sent {
            return;
        }
        self.heard_at = now;
        if ack.offset == self.size {
            return self.complete();
        }
        if ack.offset > self.acked {
            if now < self.advanced_at + self.resend_wait / 4 {
                self.resend_wait = (self.resend_wait / 2).max(MIN_RESEND_WAIT);
            }
            self.acked = ack.offset;
            self.cursor = self.cursor.max(ack.offset);
            (self.advanced_at, self.timer_from) = (now, now);
        }
        if ack.gap && std::mem::take(&mut self.probing) {
            (self.cursor, self.timer_from) = (self.acked, now);
        }
    }

    fn complete(&mut self) {
        self.acked = self.size;
        self.outgoing.clear();
        if self.peer.durable {
            self.outcome = Some(Ok(Receipt::Durable));
        } else {
            // One plain peer forgets a FIN that overtook other chunks, and waits for another.
            self.send_empty();
            self.outcome = Some(Ok(Receipt::Delivered));
        }
    }

    /// Ends the session early.
    pub fn stop(&mut self, fault: Fault) {
        if self.outcome.is_none() {
            self.outgoing.clear();
            self.outcome = Some(Err(fault));
        }
    }

    /// The next thing to do. Call until it gives `None`. Nothing is read unless `link_has_room`.
    pub fn poll(&mut self, now: Instant, link_has_room: bool) -> Option<ProviderStep> {
        if self.outcome.is_none() {
            self.check_timers(now, link_has_room);
        }
        if let Some(chunk) = self.outgoing.pop_front() {
            return Some(ProviderStep::Send(chunk));
        }
        if let Some(outcome) = &self.outcome {
            let first = !std::mem::replace(&mut self.done, true);
            return first.then(|| ProviderStep::Done(outcome.clone()));
        }
        if !link_has_room || !self.wants_to_read() {
            return None;
        }
        let (offset, length) = (self.cursor, self.length_at(self.cursor));
        self.cursor += length as u64;
        self.reads += 1;
        self.reading_bytes += length;
        Some(ProviderStep::Read { offset, length })
    }

    fn check_timers(&mut self, now: Instant, link_has_room: bool) {
        let nothing_to_send = self.start == self.size;
        if nothing_to_send && !self.peer.durable && now >= self.heard_at + EMPTY_ACK_WAIT {
            self.outcome = Some(Ok(Receipt::Unconfirmed));
        } else if now >= self.heard_at + SILENCE_LIMIT {
            self.stop(timed_out("the receiver did not answer", SILENCE_LIMIT));
        } else if now >= self.advanced_at + STALL_LIMIT {
            self.stop(timed_out("the receiver made no progress", STALL_LIMIT));
        } else if now >= self.deadline_to_resend() {
            self.timer_from = now;
            if self.peer.probe || nothing_to_send {
                self.probing = true;
                self.send_empty();
            } else if link_has_room {
                self.cursor = self.acked;
                self.resend_wait = (self.resend_wait * 2).min(MAX_RESEND_WAIT);
            }
        }
    }

    fn deadline_to_resend(&self) -> Instant {
        self.timer_from + if self.peer.probe { HEARTBEAT } else { self.resend_wait }
    }

    /// Whether room on the link is all that the next read waits for.
    pub fn wants_to_read(&self) -> bool {
        let unacknowledged = self.cursor.saturating_sub(self.acked);
        let fits = unacknowledged + self.length_at(self.cursor) as u64 <= self.window;
        self.outcome.is_none()
            && self.cursor < self.size
            && self.reads < MAX_READS_IN_FLIGHT
            && (fits || unacknowledged == 0)
    }

    /// When to poll again if nothing else happens.
    pub fn deadline(&self) -> Instant {
        self.deadline_to_resend().min(self.heard_at + SILENCE_LIMIT)
    }

    pub fn acked(&self) -> u64 {
        self.acked
    }

    /// Whether every byte has left at least once.
    pub fn sent_all(&self) -> bool {
        self.sent == self.size
    }

    /// Memory taken by reads in flight.
    pub fn reading_bytes(&self) -> usize {
        self.reading_bytes
    }
}
