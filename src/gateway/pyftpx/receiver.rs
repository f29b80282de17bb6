//! The receiving end of one transfer, with no I/O and no clock.
//!
//! - It never sends more bytes than it has received. The protocol has no way to prove an address,
//!   since the sender picks the transfer's number, so this holds to the end.
//! - It sends only in reply, or about a gap: the reference sender takes whatever follows its FIN
//!   for the FIN_ACK.
//! - A slow destination holds the ACKs back, and so the sender. What waits for it is bounded.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::fields::Malformed;
use super::frame::{self, DATA_OVERHEAD, Frame, MAX_DATAGRAM};
use super::messages::{Abort, Accept, Hello, Offer, SHA256};
use super::reassembly::Reassembler;
use crate::Assurance;
use crate::transfer::{SILENCE_LIMIT, STALL_LIMIT, timed_out};
use crate::wire::file::{Code, Fault};

/// The destination gets its bytes in blocks of about this size.
const BLOCK_BYTES: usize = 256 << 10;
/// With this much unwritten, ACKs wait. At twice as much, chunks are dropped.
const BACKLOG_BYTES: usize = 4 << 20;
const NACK_AFTER: Duration = Duration::from_millis(150);
/// A sender that is silent for this long when it is its turn was most likely killed.
const ABANDONED_AFTER: Duration = Duration::from_secs(2);
const MAX_QUEUED_REPLIES: usize = 16;
/// Two receivers would otherwise answer each other's HELLO for ever.
const MAX_HELLOS: u32 = 32;

/// What the destination is to do. The first three are answered through a `handle_*` call.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Open(Offer),
    Write(Vec<u8>),
    /// Check this digest and the offer's, and make the file durable under its name.
    Commit(Vec<u8>),
    /// The transfer has failed. No step follows.
    Abandon(Fault),
}

#[derive(Debug)]
enum State {
    Idle,
    Greeted,
    Opening,
    Receiving,
    Verifying,
    /// With the final frame, which is repeated to a sender that has missed it.
    Done(Option<Frame<'static>>),
}

#[derive(Debug)]
pub struct Receiver {
    transfer: u64,
    window: u32,
    state: State,
    offer: Offer,
    accept: Accept,
    reassembler: Reassembler,
    /// Bytes that were given in a step, and are not yet written.
    backlog: usize,
    /// Bytes received, less bytes sent.
    credit: usize,
    hellos: u32,
    replies: VecDeque<Frame<'static>>,
    steps: VecDeque<Step>,
    ack_owed: bool,
    nack_at: Option<Instant>,
    heard: Instant,
    advanced: Instant,
}

impl Receiver {
    /// `window` is how many datagrams the socket can hold.
    pub fn new(now: Instant, transfer: u64, window: u32) -> Self {
        Self {
            transfer,
            window,
            state: State::Idle,
            offer: Offer::default(),
            accept: Accept::default(),
            reassembler: Reassembler::default(),
            backlog: 0,
            credit: 0,
            hellos: 0,
            replies: VecDeque::new(),
            steps: VecDeque::new(),
            ack_owed: false,
            nack_at: None,
            heard: now,
            advanced: now,
        }
    }

    pub fn heard(&self) -> Instant {
        self.heard
    }

    /// Whether it holds a destination.
    pub fn is_active(&self) -> bool {
        matches!(self.state, State::Opening | State::Receiving | State::Verifying)
    }

    /// Whether a new offer may replace it. A sender that is waiting for us has cause to be silent.
    pub fn is_abandoned(&self, now: Instant) -> bool {
        let senders_turn = matches!(self.state, State::Receiving) && !self.ack_owed;
        senders_turn && now >= self.heard + ABANDONED_AFTER
    }

    /// Whether it is too late to give the file up.
    pub fn is_committing(&self) -> bool {
        matches!(self.state, State::Verifying)
    }

    /// Whether the listener may forget it.
    pub fn is_expired(&self, now: Instant) -> bool {
        let never_began = self.hellos == 0 || matches!(self.state, State::Done(None));
        !self.is_active() && (never_began || now >= self.heard + SILENCE_LIMIT)
    }

    pub fn handle_datagram(&mut self, now: Instant, datagram: &[u8]) {
        self.credit = self.credit.saturating_add(datagram.len());
        self.heard = now;
        let frame = Frame::decode(datagram).map_err(|Malformed(flaw)| invalid(flaw));
        match frame.and_then(|frame| self.handle_frame(now, frame)) {
            Err(fault) if frame::is_abort(datagram) => self.end(Some(fault), None),
            Err(fault) => self.abort(fault),
            Ok(()) => {}
        }
    }

    fn handle_frame(&mut self, now: Instant, frame: Frame) -> Result<(), Fault> {
        match (&self.state, frame) {
            (_, Frame::Abort(abort)) => return Err(abort.fault()),
            (State::Idle | State::Greeted, Frame::Hello(hello)) => self.handle_hello(&hello)?,
            (State::Idle, _) => {
                // As after a restart, so our own sender is told that it may begin again.
                let abort = Abort::of(&invalid("unknown transfer"));
                let status = Some(Code::UNAVAILABLE.0 as u16);
                self.end(None, Some(Frame::Abort(Abort { status, ..abort })));
            }
            // Two receivers would otherwise repeat their final frames to each other for ever.
            (State::Done(_), Frame::Accept(_) | Frame::FinAck { .. })
            | (State::Done(Some(Frame::FinAck { .. })), Frame::Data { .. }) => {}
            (State::Done(last), _) => last.clone().into_iter().for_each(|last| self.reply(last)),
            (_, Frame::Ping { seq, echo }) => self.reply(Frame::Pong { seq, echo }),
            (State::Greeted, Frame::Offer(offer)) => {
                check(&offer)?;
                self.steps.push_back(Step::Open(offer.clone()));
                (self.state, self.offer, self.advanced) = (State::Opening, offer, now);
            }
            (State::Receiving, Frame::Offer(offer)) if offer == self.offer => {
                self.reply(Frame::Accept(self.accept.clone()));
            }
            (State::Receiving, Frame::Data { seq, offset_low, chunk }) => {
                self.handle_data(now, seq, offset_low, chunk)?;
            }
            (State::Receiving, Frame::Fin { last, digest }) => self.handle_fin(last, digest)?,
            // Copies of what has been dealt with, or is being.
            (_, Frame::Offer(offer)) if offer == self.offer => {}
            (_, Frame::Hello(_) | Frame::Pong { .. })
            | (State::Verifying, Frame::Data { .. } | Frame::Fin { .. }) => {}
            _ => return Err(invalid("unexpected frame")),
        }
        Ok(())
    }

    fn handle_hello(&mut self, as_peer_fault: &Hello) -> Result<(), Fault> {
        if !as_peer_fault.has_sha256() {
            return Err(unsupported("only sha256"));
        }
        self.state = State::Greeted;
        self.hellos = self.hellos.saturating_add(1);
        if self.hellos <= MAX_HELLOS {
            // An empty list declines all that was proposed.
            let decline = |list: &Option<String>| list.as_ref().map(|_| String::new());
            self.reply(Frame::Hello(Hello {
                compression: decline(&as_peer_fault.compression),
                encryption: decline(&as_peer_fault.encryption),
                ..Hello::ours(MAX_DATAGRAM, as_peer_fault.window.map(|_| self.window))
            }));
        }
        Ok(())
    }

    fn handle_data(&mut self, now: Instant, seq: u32, low: u32, chunk: &[u8]) -> Result<(), Fault> {
        let (offset, length) = self.offer.extent(seq);
        if seq >= self.offer.chunks || low != offset as u32 || chunk.len() != length {
            return Err(invalid("the chunk does not fit the offer"));
        }
        self.ack_owed = true;
        if self.backlog >= 2 * BACKLOG_BYTES {
            return Ok(());
        }
        let before = self.reassembler.next();
        self.reassembler.insert(seq, chunk);
        if self.reassembler.next() > before {
            (self.advanced, self.nack_at) = (now, None);
        }
        if self.reassembler.has_gap() {
            self.nack_at.get_or_insert(now + NACK_AFTER);
        }
        if self.reassembler.ready.len() >= BLOCK_BYTES || self.is_whole() {
            self.flush();
        }
        Ok(())
    }

    fn handle_fin(&mut self, last: u32, digest: Vec<u8>) -> Result<(), Fault> {
        if !self.is_whole() || last != self.offer.last() {
            return Err(invalid("FIN does not match the chunks"));
        }
        self.steps.push_back(Step::Commit(digest));
        self.state = State::Verifying;
        Ok(())
    }

    /// The destination is open, and holds the first `held` bytes from an earlier transfer.
    pub fn handle_opened(&mut self, held: u64, resumable: bool) {
        let State::Opening = self.state else { return };
        let chunk = u64::from(self.offer.chunk_bytes);
        self.reassembler = match held < self.offer.size {
            true => Reassembler::starting_at((held / chunk) as u32, (held % chunk) as usize),
            false => Reassembler::starting_at(self.offer.chunks, 0),
        };
        let held = (resumable && self.offer.resume).then(|| self.reassembler.received());
        self.accept = Accept { accepted: true, resumable, held, ..Accept::default() };
        self.reply(Frame::Accept(self.accept.clone()));
        self.state = State::Receiving;
    }

    pub fn handle_written(&mut self, now: Instant, bytes: usize) {
        self.backlog -= bytes;
        self.advanced = now;
    }

    /// What arrived has this digest. `kept` is `None` if that is the wrong one.
    pub fn handle_checked(&mut self, kept: Option<Assurance>, digest: [u8; 32]) {
        let State::Verifying = self.state else { return };
        let (verified, unchecked) =
            (kept.is_some(), kept.is_some_and(|it| it != Assurance::Verified));
        self.end(None, Some(Frame::FinAck { verified, unchecked, digest: digest.to_vec() }));
    }

    /// Ends the transfer for a cause of this end's, and tells the sender.
    pub fn abort(&mut self, fault: Fault) {
        let last = match self.state {
            State::Done(_) => return,
            State::Opening => Frame::Accept(Accept::refusing(&fault)),
            _ => Frame::Abort(Abort::of(&fault)),
        };
        self.end(Some(fault), Some(last));
    }

    fn end(&mut self, fault: Option<Fault>, last: Option<Frame<'static>>) {
        if let Some(fault) = fault.filter(|_| self.is_active()) {
            // What has been acknowledged in order is worth keeping for a later transfer.
            self.flush();
            self.steps.push_back(Step::Abandon(fault));
        }
        self.replies = last.iter().cloned().collect();
        (self.state, self.reassembler, self.nack_at) =
            (State::Done(last), Reassembler::default(), None);
    }

    fn is_whole(&self) -> bool {
        self.reassembler.next() == self.offer.chunks
    }

    fn flush(&mut self) {
        if !self.reassembler.ready.is_empty() {
            let room = if self.is_whole() { 0 } else { BLOCK_BYTES + usize::from(MAX_DATAGRAM) };
            let block = std::mem::replace(&mut self.reassembler.ready, Vec::with_capacity(room));
            self.backlog += block.len();
            self.steps.push_back(Step::Write(block));
        }
    }

    fn reply(&mut self, frame: Frame<'static>) {
        if self.replies.len() < MAX_QUEUED_REPLIES {
            self.replies.push_back(frame);
        }
    }

    /// The next datagram. Call it whenever the socket has been read, and then [`Self::poll_step`].
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        if self.is_active() && now >= self.heard + SILENCE_LIMIT {
            self.abort(timed_out("the sender said nothing", SILENCE_LIMIT));
        } else if self.is_active() && now >= self.advanced + STALL_LIMIT {
            self.abort(timed_out("no data moved", STALL_LIMIT));
        }
        while let Some(frame) = self.replies.pop_front().or_else(|| self.report(now)) {
            if let Some(datagram) = frame.within(self.transfer, self.credit) {
                self.credit -= datagram.len();
                return Some(datagram);
            }
        }
        None
    }

    fn report(&mut self, now: Instant) -> Option<Frame<'static>> {
        let State::Receiving = self.state else { return None };
        if self.nack_at.take_if(|at| now >= *at).is_some() {
            return Some(Frame::Nack(self.reassembler.missing()));
        }
        // The reference sender is patient about an ACK but not about the FIN_ACK, so the last ACK
        // waits until only the commit is left to do.
        let allowed = if self.is_whole() { 0 } else { BACKLOG_BYTES };
        (self.backlog <= allowed && std::mem::take(&mut self.ack_owed))
            .then(|| Frame::Ack(self.reassembler.received()))
    }

    pub fn poll_step(&mut self) -> Option<Step> {
        self.steps.pop_front()
    }

    /// When to poll again if nothing happens.
    pub fn deadline(&self) -> Instant {
        let stall = self.is_active().then(|| self.advanced + STALL_LIMIT);
        [self.nack_at, stall].into_iter().flatten().fold(self.heard + SILENCE_LIMIT, Instant::min)
    }
}

fn check(offer: &Offer) -> Result<(), Fault> {
    let chunk = usize::from(offer.chunk_bytes);
    if !offer.algorithm.eq_ignore_ascii_case(SHA256) {
        Err(unsupported("only sha256"))
    } else if offer.digest.len() != 32 {
        Err(invalid("a SHA-256 digest has 32 bytes"))
    } else if chunk == 0 || chunk + DATA_OVERHEAD > MAX_DATAGRAM.into() {
        Err(invalid("the chunk size is 0, or more than HELLO allows"))
    } else if offer.size.div_ceil(chunk as u64) != u64::from(offer.chunks) {
        Err(invalid("the chunk count does not match the size"))
    } else {
        Ok(())
    }
}

fn invalid(cause: &str) -> Fault {
    Fault::new(Code::INVALID, cause)
}

fn unsupported(cause: &str) -> Fault {
    Fault::new(Code::UNSUPPORTED, cause)
}
