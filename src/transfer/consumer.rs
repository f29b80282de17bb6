//! The end that receives a file.
//!
//! Bytes are hashed and handed to the disk in file order, exactly once, so the digest describes
//! what was written. Throughout, `acked <= written <= issued <= received <= size`.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

use super::reorder::Reorder;
use super::steps::{ConsumerStep, DiskStep};
use super::{
    CHUNK_OVERHEAD_BYTES, Checkpoint, CheckpointSchedule, Content, HEARTBEAT, Hasher, OPEN_ENDED,
    Proof, STALL_LIMIT, timed_out,
};
use crate::wire::file::{Abilities, Ack, Chunk, Code, Digest, Fault, Seal};

const MAX_WRITES_IN_FLIGHT: usize = 8;
/// Chunks below this size are gathered: copying them costs less than a write each.
const SMALL_CHUNK_BYTES: usize = 32 << 10;
const GATHERED_BYTES: usize = 256 << 10;

#[derive(Debug)]
enum State {
    Receiving,
    /// Writing what has arrived, to keep it for a later session.
    Stopping(Fault),
    /// Running the last disk steps; the outcome stands unless one of them fails.
    Closing(Result<Digest, Fault>),
    Done,
}

#[derive(Debug)]
struct InFlight {
    offset: u64,
    length: usize,
    finished: bool,
}

/// See the module's description.
#[derive(Debug)]
pub struct Consumer {
    /// A seal turns this into what an announced digest would have made it.
    content: Content,
    peer: Abilities,
    silence_limit: Duration,
    state: State,
    early: Reorder,
    /// In order, between the hasher's offset and `received`.
    queue: VecDeque<Bytes>,
    received: u64,
    hasher: Hasher,
    writes: VecDeque<InFlight>,
    written: u64,
    acked: u64,
    ack_due: Option<Ack>,
    /// How far a provider that knows grants may send.
    granted: u64,
    plan: VecDeque<DiskStep>,
    running: Option<DiskStep>,
    /// Waits here until the writes that it covers have finished.
    next_checkpoint: Option<Checkpoint>,
    recorded: u64,
    /// After a failed write or sync, nothing newer than the last checkpoint can be vouched for.
    disk_failed: bool,
    heard_at: Instant,
    advanced_at: Instant,
    acked_at: Instant,
    schedule: CheckpointSchedule,
}

impl Consumer {
    /// Starts where `resumed` stands: it has hashed what the partial file already holds.
    pub fn new(
        now: Instant,
        content: Content,
        resumed: Hasher,
        peer: Abilities,
        silence_limit: Duration,
    ) -> Self {
        let start = resumed.offset();
        assert!(start <= content.size);
        Self {
            content,
            peer,
            silence_limit,
            state: State::Receiving,
            early: Reorder::default(),
            queue: VecDeque::new(),
            received: start,
            hasher: resumed,
            writes: VecDeque::new(),
            written: start,
            acked: start,
            ack_due: None,
            granted: start,
            plan: VecDeque::new(),
            running: None,
            next_checkpoint: None,
            recorded: start,
            disk_failed: false,
            heard_at: now,
            advanced_at: now,
            acked_at: now,
            schedule: CheckpointSchedule::concurrent(now, start),
        }
    }

    /// Takes DATA. A chunk before its turn is kept if it fits in `reorder_room` more bytes.
    pub fn handle_chunk(&mut self, now: Instant, chunk: Chunk, reorder_room: usize) {
        let end = chunk.offset.checked_add(chunk.body.len() as u64);
        if !self.expects_data() || end.is_none_or(|end| end > self.content.size) {
            return;
        }
        self.heard_at = now;
        if chunk.body.is_empty() {
            // A probe travels behind the data, so whatever has not come before it is lost.
            let gap = self.peer.probe && chunk.offset > self.received;
            self.ack_due = self.interim_ack(gap);
        } else if self.peer.window > 0 && end > Some(self.granted) {
            // Nothing else bounds what such a provider makes us hold.
        } else if chunk.offset > self.received {
            self.early.hold(chunk.offset, chunk.body, reorder_room);
        } else if end <= Some(self.received) {
            // The provider is repeating itself, so our ACK may have been lost.
            self.ack_due = self.ack_due.or(self.interim_ack(false));
        } else {
            self.advanced_at = now;
            self.append(chunk.offset, chunk.body);
            while let Some((offset, body)) = self.early.release(self.received) {
                self.append(offset, body);
            }
        }
    }

    /// Whether DATA that ends at `end` would be taken.
    pub fn has_granted(&self, end: u64) -> bool {
        self.expects_data() && end <= self.granted
    }

    pub fn handle_seal(&mut self, now: Instant, seal: Seal) {
        if !self.awaits_seal() {
            return;
        }
        self.heard_at = now;
        let fits = [seal.size, OPEN_ENDED].contains(&self.content.size);
        if fits && (self.received..OPEN_ENDED).contains(&seal.size) {
            self.content = Content { size: seal.size, proof: Proof::Digest(seal.digest) };
        } else {
            self.stop(Fault::new(Code::INVALID, "the sender's digest is for another size"));
        }
    }

    /// Lets the provider send `window` bytes beyond what is written. No grant is taken back. Call
    /// this before the first chunk, with no less than the window that we announced.
    pub fn grant(&mut self, window: u64) {
        let granted = self.written.saturating_add(window).min(self.content.size);
        if self.peer.window > 0 && granted > self.granted {
            self.granted = granted;
            self.ack_due = self.ack_due.or(self.interim_ack(false));
        }
    }

    /// The memory that our grants have promised.
    pub fn granted_bytes(&self) -> u64 {
        self.granted.min(self.content.size).saturating_sub(self.written)
    }

    fn append(&mut self, offset: u64, body: Bytes) {
        let known = self.received - offset;
        // A chunk that was held may pass an end that was not known then.
        if known < body.len() as u64 && offset + body.len() as u64 <= self.content.size {
            self.received = offset + body.len() as u64;
            // A slice would keep the repeated part in memory too, uncounted.
            let new = if known == 0 { body } else { body[known as usize..].to_vec().into() };
            self.queue.push_back(new);
        }
    }

    /// The write at `offset` has ended.
    pub fn handle_written(&mut self, offset: u64, result: Result<(), Fault>) {
        if let Err(fault) = result {
            self.fail_disk(fault);
        }
        let write = self.writes.iter_mut().find(|write| write.offset == offset);
        write.expect("only our own writes are answered").finished = true;
        while let Some(write) = self.writes.front().filter(|write| write.finished) {
            if !self.disk_failed {
                self.written += write.length as u64;
            }
            self.writes.pop_front();
        }
    }

    /// The running [`DiskStep`] has ended.
    pub fn handle_disk(&mut self, result: Result<(), Fault>) {
        let step = self.running.take().expect("only our own steps are answered");
        match (step, result) {
            (DiskStep::Record(checkpoint), Ok(())) => self.recorded = checkpoint.offset,
            (_, Ok(())) | (DiskStep::Discard, Err(_)) => {}
            (_, Err(fault)) => self.fail_disk(fault),
        }
    }

    fn fail_disk(&mut self, fault: Fault) {
        self.disk_failed = true;
        self.plan.clear();
        self.queue.clear();
        self.next_checkpoint = None;
        self.early = Reorder::default();
        self.state = match std::mem::replace(&mut self.state, State::Done) {
            State::Stopping(first) | State::Closing(Err(first)) => State::Stopping(first),
            _ => State::Stopping(fault),
        };
    }

    /// Ends the session early, keeping what has arrived. A file that is all here is still
    /// committed: it needs nothing more from the provider.
    pub fn stop(&mut self, fault: Fault) {
        if self.expects_data() {
            self.early = Reorder::default();
            self.state = State::Stopping(fault);
        }
    }

    /// The next thing to do. Call until it gives `None`.
    pub fn poll(&mut self, now: Instant) -> Option<ConsumerStep> {
        self.check_timers(now);
        if let Some(write) = self.next_write() {
            return Some(write);
        }
        self.plan_disk(now);
        if self.running.is_none() {
            self.running = self.plan.pop_front();
            if let Some(step) = self.running {
                return Some(ConsumerStep::Disk(step));
            }
            if matches!(self.state, State::Closing(_)) {
                return self.finish();
            }
        }
        self.next_ack(now).map(ConsumerStep::Ack)
    }

    fn check_timers(&mut self, now: Instant) {
        if self.unwritten_bytes() > 0 {
            // While the disk is behind, it may be we who hold the provider back.
            self.heard_at = now;
        }
        if now >= self.heard_at + self.silence_limit {
            self.stop(timed_out("the sender sent nothing", self.silence_limit));
        } else if self.content.size == OPEN_ENDED || self.received == self.content.size {
            // A stream may pause, and a resumed file be hashed, for any time while its provider lives.
            self.advanced_at = now;
        } else if now >= self.advanced_at + STALL_LIMIT {
            self.stop(timed_out("no new data arrived", STALL_LIMIT));
        }
    }

    fn next_write(&mut self) -> Option<ConsumerStep> {
        if self.writes.len() == MAX_WRITES_IN_FLIGHT {
            return None;
        }
        let body = self.gather()?;
        let offset = self.hasher.offset();
        self.hasher.update(&body);
        self.writes.push_back(InFlight { offset, length: body.len(), finished: false });
        Some(ConsumerStep::Write { offset, body })
    }

    fn gather(&mut self) -> Option<Bytes> {
        let small = |body: &Bytes| body.len() < SMALL_CHUNK_BYTES;
        let first = self.queue.pop_front()?;
        if !small(&first) || !self.queue.front().is_some_and(small) {
            return Some(first);
        }
        let mut gathered = BytesMut::from(&first[..]);
        while gathered.len() < GATHERED_BYTES && self.queue.front().is_some_and(small) {
            gathered.extend_from_slice(&self.queue.pop_front()?);
        }
        Some(gathered.freeze())
    }

    fn plan_disk(&mut self, now: Instant) {
        if self.running.is_some() || !self.plan.is_empty() {
            return;
        }
        let settled = self.queue.is_empty() && self.writes.is_empty();
        match &self.state {
            State::Receiving if self.written == self.content.size && !self.awaits_seal() => {
                self.plan_commit()
            }
            State::Receiving => self.plan_checkpoint(now),
            State::Stopping(fault) if settled => self.plan_stop(fault.clone()),
            _ => {}
        }
    }

    fn plan_commit(&mut self) {
        let digest = self.hasher.digest();
        if self.content.digest().is_some_and(|expected| expected != digest) {
            let cause = "the data that arrived does not match its digest, and was discarded";
            self.plan.push_back(DiskStep::Discard);
            self.state = State::Closing(Err(Fault::new(Code::BAD_DIGEST, cause)));
        } else {
            self.plan.extend(DiskStep::commit(self.content.size));
            self.state = State::Closing(Ok(digest));
        }
    }

    fn plan_checkpoint(&mut self, now: Instant) {
        let due = self.schedule.is_due(now, self.hasher.offset());
        if due && self.next_checkpoint.is_none() && self.worth_a_checkpoint() {
            self.next_checkpoint = Some(self.hasher.checkpoint());
        }
        if let Some(checkpoint) = self.next_checkpoint.take_if(|next| next.offset <= self.written) {
            self.schedule.restart(now, checkpoint.offset);
            self.plan.extend(DiskStep::checkpoint(checkpoint));
        }
    }

    fn plan_stop(&mut self, fault: Fault) {
        if self.worth_a_checkpoint() {
            self.plan.extend(DiskStep::checkpoint(self.hasher.checkpoint()));
        } else if self.recorded == 0 {
            self.plan.push_back(DiskStep::Discard);
        }
        self.state = State::Closing(Err(fault));
    }

    fn worth_a_checkpoint(&self) -> bool {
        self.content.proof != Proof::Size
            && !self.disk_failed
            && self.hasher.offset() > self.recorded
    }

    fn finish(&mut self) -> Option<ConsumerStep> {
        let State::Closing(outcome) = std::mem::replace(&mut self.state, State::Done) else {
            return None;
        };
        let last = self.final_ack();
        if outcome.is_ok() && self.ack_due.replace(last) != Some(last) {
            self.state = State::Closing(outcome);
            return Some(ConsumerStep::Ack(last));
        }
        Some(ConsumerStep::Done(outcome))
    }

    pub fn final_ack(&self) -> Ack {
        Ack { done: self.peer.durable, ..Ack::without_flags(self.content.size) }
    }

    fn next_ack(&mut self, now: Instant) -> Option<Ack> {
        if matches!(self.state, State::Done) {
            return None;
        }
        let advanced = self.written > self.acked && self.written < self.content.size;
        let heartbeat = self.peer.probe && now >= self.acked_at + HEARTBEAT;
        let due = self.ack_due.take();
        if !advanced && !heartbeat && due.is_none() {
            return None;
        }
        (self.acked, self.acked_at) = (self.written, now);
        self.interim_ack(due.is_some_and(|ack| ack.gap))
    }

    /// Stops short of the size, which only the final ACK may name.
    fn interim_ack(&self, gap: bool) -> Option<Ack> {
        let offset = self.written.min(self.content.size.checked_sub(1)?);
        Some(Ack {
            offset,
            gap,
            done: false,
            grant: (self.peer.window > 0).then_some(self.granted),
        })
    }

    /// When to poll again if nothing else happens.
    pub fn deadline(&self, now: Instant) -> Instant {
        // Every other timer is a whole number of heartbeats, and may be one late.
        if self.peer.probe { self.acked_at + HEARTBEAT } else { now + HEARTBEAT }
    }

    /// Whether the provider still owes us bytes.
    pub fn expects_data(&self) -> bool {
        self.awaits_seal()
            || matches!(self.state, State::Receiving) && self.received < self.content.size
    }

    fn awaits_seal(&self) -> bool {
        matches!((&self.state, self.content.proof), (State::Receiving, Proof::Seal { .. }))
    }

    /// Since when we have been waiting for the provider, if we are.
    pub fn silent_since(&self) -> Option<Instant> {
        (self.expects_data() && self.unwritten_bytes() == 0).then_some(self.heard_at)
    }

    pub fn written(&self) -> u64 {
        self.written
    }

    /// It has seen every byte that was handed to the disk.
    pub fn hasher(&self) -> &Hasher {
        &self.hasher
    }

    /// Memory that no grant accounts for, and that only not reading the link can bound.
    pub fn ungranted_bytes(&self) -> usize {
        match self.peer.window {
            0 => self.unwritten_bytes(),
            _ => self.queue.len() * CHUNK_OVERHEAD_BYTES,
        }
    }

    /// Memory that the disk will free without any more being read from the link.
    fn unwritten_bytes(&self) -> usize {
        let queued = if self.disk_failed { 0 } else { self.received - self.hasher.offset() };
        let writing: usize = self.writes.iter().map(|write| write.length).sum();
        queued as usize + self.queue.len() * CHUNK_OVERHEAD_BYTES + writing
    }

    /// Memory held by chunks that wait for an earlier one.
    pub fn reordered_bytes(&self) -> usize {
        self.early.bytes()
    }
}
