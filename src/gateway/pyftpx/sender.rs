//! The sending end, with no I/O and no clock.
//!
//! It succeeds only on a FIN_ACK that repeats our digest. The reference receiver fails on any frame
//! that it does not expect, so a peer that announces no window gets no PING and no early repeat.

use std::time::{Duration, Instant};

use super::fields::Malformed;
use super::frame::{self, DATA_OVERHEAD, Frame, MAX_DATAGRAM, SAFE_DATAGRAM};
use super::messages::{Abort, Accept, Hello, Offer};
use super::rtt::RttEstimator;
use super::window::SendWindow;
use super::{DEFAULT_WINDOW, MAX_WINDOW};
use crate::Assurance;
use crate::transfer::{SILENCE_LIMIT, STALL_LIMIT, timed_out};
use crate::wire::file::{Code, Fault};

/// A gateway sends no more than it got, so this leaves it room to give its reasons in full.
const HELLO_BYTES: usize = 512;
/// And this, to say that it has forgotten the transfer.
const PING_ECHO_BYTES: usize = 64;
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// Half of the time after which the reference receiver gives up.
const FRAGILE_MIN_RTO: Duration = Duration::from_secs(1);

#[derive(Debug)]
enum State {
    HelloSent,
    OfferSent,
    Transferring(Box<SendWindow>),
    FinSent,
    Done(Result<Assurance, Fault>),
}

#[derive(Debug)]
pub struct Sender {
    transfer: u64,
    state: State,
    offer: Offer,
    /// The user's choice at first, and after HELLO the one in force.
    window: Option<u32>,
    fragile: bool,
    rtt: RttEstimator,
    /// When the HELLO, OFFER or FIN last left, and how often it has.
    asked: Option<(Instant, u32)>,
    /// The number and time of the last PING.
    ping: (u32, Instant),
    /// A PONG or an ABORT.
    reply: Option<Frame<'static>>,
    heard: Instant,
    advanced: Instant,
    skipped: u64,
}

impl Sender {
    /// `offer.chunk_bytes` is a wish, which the receiver's HELLO may lower.
    pub fn new(now: Instant, transfer: u64, offer: Offer, window: Option<u32>) -> Self {
        Self {
            transfer,
            state: State::HelloSent,
            offer,
            window,
            fragile: true,
            rtt: RttEstimator::new(),
            asked: None,
            ping: (0, now),
            reply: None,
            heard: now,
            advanced: now,
            skipped: 0,
        }
    }

    pub fn offer(&self) -> &Offer {
        &self.offer
    }

    /// The bytes that have arrived, once the offer is accepted.
    pub fn arrived(&self) -> Option<u64> {
        match &self.state {
            State::Transferring(it) => Some(self.offer.extent(it.arrived()).0.min(self.offer.size)),
            State::FinSent | State::Done(Ok(_)) => Some(self.offer.size),
            _ => None,
        }
    }

    /// The bytes that the receiver held from the start.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }

    pub fn outcome(&self) -> Option<&Result<Assurance, Fault>> {
        if let State::Done(outcome) = &self.state { Some(outcome) } else { None }
    }

    /// Gives up, and tells the receiver why.
    pub fn abort(&mut self, fault: Fault) {
        if self.outcome().is_none() {
            self.reply = Some(Frame::Abort(Abort::of(&fault)));
            self.state = State::Done(Err(fault));
        }
    }

    pub fn handle_datagram(&mut self, now: Instant, datagram: &[u8]) {
        if frame::transfer_of(datagram) != Some(self.transfer) || self.outcome().is_some() {
            return;
        }
        self.heard = now;
        let frame = Frame::decode(datagram).map_err(|Malformed(flaw)| protocol_violation(flaw));
        match frame.and_then(|frame| self.handle_frame(now, frame)) {
            Err(fault) if frame::is_abort(datagram) => self.state = State::Done(Err(fault)),
            Err(fault) => self.abort(fault),
            Ok(()) => {}
        }
    }

    fn handle_frame(&mut self, now: Instant, frame: Frame) -> Result<(), Fault> {
        match (&mut self.state, frame) {
            (_, Frame::Abort(abort)) => return Err(as_peer_fault(abort.fault())),
            (_, Frame::Ping { seq, echo }) => self.reply = Some(Frame::Pong { seq, echo }),
            (State::Transferring(send_window), Frame::Pong { seq, .. }) if seq == self.ping.0 => {
                send_window.rtt.sample(now - self.ping.1);
            }
            (State::HelloSent, Frame::Hello(hello)) => self.handle_hello(now, &hello)?,
            (State::OfferSent, Frame::Accept(accept)) => self.handle_accept(now, accept),
            (State::Transferring(send_window), Frame::Ack(spans)) => {
                let before = send_window.arrived();
                send_window.handle_ack(now, &spans);
                if send_window.arrived() > before {
                    self.advanced = now;
                }
            }
            (State::Transferring(send_window), Frame::Nack(spans)) => {
                send_window.handle_nack(now, &spans)
            }
            (State::FinSent, Frame::FinAck { verified, unchecked, digest }) => {
                let cause = "what arrived does not match the file's digest";
                let good = verified && digest == self.offer.digest;
                let assurance = if unchecked { Assurance::Delivered } else { Assurance::Verified };
                self.state = State::Done(
                    good.then_some(assurance).ok_or(Fault::new(Code::BAD_DIGEST, cause)),
                );
            }
            // Copies of earlier answers, which the network or our own repeats have made.
            (_, Frame::Hello(_) | Frame::Pong { .. })
            | (State::Transferring(_), Frame::Accept(_))
            | (State::FinSent, Frame::Accept(_) | Frame::Ack(_) | Frame::Nack(_)) => {}
            _ => return Err(protocol_violation("unexpected frame")),
        }
        if let State::Transferring(send_window) = &self.state
            && send_window.arrived() == self.offer.chunks
        {
            self.rtt = send_window.rtt;
            self.enter(now, State::FinSent);
        }
        Ok(())
    }

    fn handle_hello(&mut self, now: Instant, hello: &Hello) -> Result<(), Fault> {
        let unsupported = |cause| Fault::new(Code::UNSUPPORTED, cause);
        if !hello.has_sha256() {
            return Err(unsupported("the receiver has no SHA-256"));
        }
        let room = usize::from(hello.max_datagram).min(SAFE_DATAGRAM);
        if Frame::Offer(self.offer.clone()).datagram(0).len() > room {
            return Err(unsupported("the name and folder do not fit a datagram")
                .with_advice("shorten them"));
        }
        self.offer.chunk_bytes = self.offer.chunk_bytes.min((room - DATA_OVERHEAD) as u16);
        let chunks = self.offer.size.div_ceil(self.offer.chunk_bytes.into()).try_into();
        self.offer.chunks = chunks.map_err(|_| unsupported("the file has too many chunks"))?;
        let wanted = self.window.or(hello.window).unwrap_or(DEFAULT_WINDOW);
        self.window = Some(wanted.min(hello.window.unwrap_or(wanted)).clamp(1, MAX_WINDOW));
        self.fragile = hello.window.is_none();
        if self.fragile {
            self.rtt.min_rto = FRAGILE_MIN_RTO;
        }
        if let Some((at, 1)) = self.asked {
            self.rtt.sample(now - at);
        }
        self.enter(now, State::OfferSent);
        Ok(())
    }

    fn handle_accept(&mut self, now: Instant, accept: Accept) {
        if !accept.accepted {
            self.state = State::Done(Err(as_peer_fault(accept.fault())));
            return;
        }
        let held = accept.held.filter(|_| accept.resumable).unwrap_or_default();
        let window = self.window.unwrap_or(DEFAULT_WINDOW);
        let send_window = SendWindow::new(self.offer.chunks, held, window, self.fragile, self.rtt);
        self.enter(now, State::Transferring(Box::new(send_window)));
        self.skipped = self.arrived().unwrap_or(0);
    }

    fn enter(&mut self, now: Instant, state: State) {
        (self.state, self.asked, self.advanced) = (state, None, now);
    }

    /// The next datagram other than DATA. Call it until it gives none, and then [`Self::poll_chunk`].
    pub fn poll_control(&mut self, now: Instant) -> Option<Vec<u8>> {
        if now >= self.heard + SILENCE_LIMIT {
            let mut fault = timed_out("the receiver did not answer", SILENCE_LIMIT);
            if let State::HelloSent = self.state {
                fault.cause += ", as happens to an address that it does not allow";
            }
            self.abort(fault);
        } else if now >= self.advanced + STALL_LIMIT {
            self.abort(timed_out("the receiver took nothing", STALL_LIMIT));
        }
        if let Some(reply) = self.reply.take() {
            return reply.within(self.transfer, SAFE_DATAGRAM);
        }
        if self.ping_at().is_some_and(|at| now >= at) {
            self.ping = (self.ping.0.wrapping_add(1), now);
            let ping = Frame::Ping { seq: self.ping.0, echo: vec![0; PING_ECHO_BYTES] };
            return Some(ping.datagram(self.transfer));
        }
        let (question, length) = match &mut self.state {
            State::Transferring(send_window) => {
                send_window.handle_time(now);
                return None;
            }
            State::Done(_) => return None,
            State::HelloSent => {
                (Frame::Hello(Hello::ours(MAX_DATAGRAM, Some(MAX_WINDOW))), HELLO_BYTES)
            }
            State::OfferSent => (Frame::Offer(self.offer.clone()), 0),
            State::FinSent => {
                (Frame::Fin { last: self.offer.last(), digest: self.offer.digest.clone() }, 0)
            }
        };
        if self.repeat_at().is_some_and(|at| now < at) {
            return None;
        }
        self.asked = Some((now, self.asked.map_or(1, |(_, times)| times + 1)));
        let mut datagram = question.datagram(self.transfer);
        frame::pad(&mut datagram, length);
        Some(datagram)
    }

    /// The number of the chunk to send now.
    pub fn poll_chunk(&mut self, now: Instant) -> Option<u32> {
        if let State::Transferring(send_window) = &mut self.state {
            send_window.poll(now)
        } else {
            None
        }
    }

    /// When to poll again if nothing arrives.
    pub fn deadline(&self) -> Instant {
        let own = match &self.state {
            State::Transferring(send_window) => send_window.deadline(),
            _ => self.repeat_at(),
        };
        let limit = (self.heard + SILENCE_LIMIT).min(self.advanced + STALL_LIMIT);
        [own, self.ping_at()].into_iter().flatten().fold(limit, Instant::min)
    }

    fn repeat_at(&self) -> Option<Instant> {
        self.asked.map(|(at, times)| at + self.rtt.rto(times - 1))
    }

    fn ping_at(&self) -> Option<Instant> {
        let wanted = !self.fragile && self.outcome().is_none();
        wanted.then(|| self.heard.max(self.ping.1) + PING_INTERVAL)
    }
}

/// Only our own user can cancel, which also drops the files that were to follow.
fn as_peer_fault(fault: Fault) -> Fault {
    if fault.code == Code::CANCELLED { Fault { code: Code::CONFLICT, ..fault } } else { fault }
}

fn protocol_violation(flaw: &str) -> Fault {
    Fault::new(Code::INVALID, format!("the receiver broke the protocol: {flaw}"))
}
