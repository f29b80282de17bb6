//! Reads one link, cuts its bytes into frames and sends each on its way.
//!
//! Small frames are slices of one large read. A large payload goes into a pipe, unless it is
//! encrypted. Between frames a reader holds neither buffer nor pipe.

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};

use super::Event;
use super::arena::{self, CARRY_MAX_BYTES, READ_MAX_BYTES};
use super::batch::FrameBatch;
use super::core::{Core, SharedCore};
use super::link::{Charge, ControlGuard, Link};
use super::pipe::Pipe;
use crate::plane::runtime::{on_uring, sleep, yield_now};
use crate::plane::socket::{Socket, SocketWrite};
use crate::routing::{AuthState, Routes, Verdict};
use crate::wire::{Frame, Header, HeaderError, NodeId, SubProto};

/// Enough for any login.
const UNAUTHENTICATED_MAX_FRAME_BYTES: u32 = 8 << 10;
/// What a link may forward before the others get their turn.
const TURN_BYTES: usize = 1 << 20;
/// After a large frame: little more than the next header, so that the next payload is spliced too.
const READ_MIN_BYTES: usize = 64;
const READ_FIRST_BYTES: usize = 2 << 10;
/// A read of this size is written at once: while it is in the cache, and its receivers have work.
const FLUSH_AFTER_BYTES: usize = 16 << 10;
/// What a link may hand to the control thread before it waits for the answers.
const CONTROL_BUDGET_BYTES: usize = 256 << 10;
/// The least that one frame takes of that budget.
const CONTROL_FRAME_BYTES: usize = 4 << 10;

pub(super) async fn run(core: SharedCore, link: Link, socket: Rc<Socket>) {
    let mut reader = Reader::new(link, socket);
    let mut next = Next::Read;
    let cause = loop {
        if let Err(cause) = reader.wait(&core, next).await {
            break cause;
        }
        let core = &mut *core.borrow_mut();
        let outcome = reader.take_turn(core, next == Next::Read);
        core.flush();
        reader.link.set_unfinished(reader.unfinished());
        match outcome {
            Ok(Next::Pause) => {
                core.stats().pauses.add(1);
                next = Next::Pause;
            }
            Ok(_) => next = reader.charge_bandwidth(core).map_or(Next::Read, Next::Throttle),
            Err(cause) => break cause,
        }
    };
    core.borrow_mut().close(reader.link.id(), cause);
}

/// What a reader waits for after a turn.
#[derive(Clone, Copy, PartialEq)]
enum Next {
    Read,
    /// A destination or the control thread must catch up.
    Pause,
    /// Its device has used up its bandwidth.
    Throttle(Duration),
}

struct Reader {
    link: Link,
    socket: Rc<Socket>,
    /// Bytes read and not yet forwarded: the start of a frame, or whole ones while `held`.
    carry: BytesMut,
    /// The length of the frame that starts `carry`, if its header is there.
    carry_frame_len: usize,
    /// The frames in `carry` wait until the control thread has dealt with earlier ones.
    held: bool,
    large: Option<Box<LargeFrame>>,
    read_bytes: usize,
    control_bytes: usize,
    /// The socket's `SO_RCVLOWAT`.
    low_water: usize,
    /// How much of what the socket has received has been charged to its device.
    charged: u64,
}

/// A frame whose payload is being spliced.
struct LargeFrame {
    header: Header,
    /// The header and at least one byte of the payload.
    head: BytesMut,
    pipe: Option<Pipe>,
    /// Set once the pipe is full, or none could be had.
    tail: Option<BytesMut>,
    missing: usize,
}

/// Frames in a row that go the same way, and so travel as one batch.
struct Run {
    to: Link,
    target: NodeId,
    len: usize,
}

impl Reader {
    fn new(link: Link, socket: Rc<Socket>) -> Self {
        Self {
            link,
            socket,
            carry: BytesMut::new(),
            carry_frame_len: 0,
            held: false,
            large: None,
            read_bytes: READ_FIRST_BYTES,
            control_bytes: 0,
            low_water: 1,
            charged: 0,
        }
    }

    fn unfinished(&self) -> usize {
        self.carry.len() + self.large.as_ref().map_or(0, |it| it.header.frame_len() - it.missing)
    }

    /// Charges the device's token bucket, and gives the delay if it is overdrawn. That is done only
    /// for each sixteenth of a second's worth of bytes, so a high limit costs nothing.
    fn charge_bandwidth(&mut self, core: &Core) -> Option<Duration> {
        let (rate, owed) =
            (core.settings.limit.node_bytes_per_second, self.socket.received() - self.charged);
        let bandwidth_bucket = self.link.bandwidth_bucket().filter(|_| owed >= rate / 16)?;
        self.charged += owed;
        bandwidth_bucket.charge(owed as usize, rate);
        bandwidth_bucket.pause(Instant::now()).inspect(|_| core.stats().throttles.add(1))
    }

    async fn wait(&mut self, core: &SharedCore, next: Next) -> io::Result<()> {
        if let Next::Throttle(time) = next {
            // Marked as paused, so that it does not time out meanwhile.
            let mark =
                |paused| core.borrow_mut().links.get(&self.link).map(|open| open.paused = paused);
            mark(Some(Waker::noop().clone()));
            sleep(time).await;
            return mark(None).ok_or(io::ErrorKind::NotConnected.into());
        }
        if next == Next::Pause {
            return poll_fn(|context| {
                let mut core = core.borrow_mut();
                let open = core.links.get(&self.link).ok_or(io::ErrorKind::NotConnected)?;
                self.link.ask_for_resume();
                if !self.link.must_wait(self.held) {
                    return Poll::Ready(Ok(()));
                }
                open.paused = Some(context.waker().clone());
                Poll::Pending
            })
            .await;
        }
        // One wake-up for the rest of a frame, rather than one for each packet.
        let low_water = self.large.as_ref().map_or(1, |large| large.missing.min(TURN_BYTES));
        if low_water != self.low_water {
            self.socket.set_low_water(low_water)?;
            self.low_water = low_water;
        }
        if !on_uring() {
            // Under epoll a socket that is ready does not pass through the scheduler.
            yield_now().await;
        }
        self.socket.readable().await
    }

    /// `readable`: the socket has just said that it has bytes.
    fn take_turn(&mut self, core: &mut Core, mut readable: bool) -> io::Result<Next> {
        let mut spent = 0;
        loop {
            if self.link.must_wait(self.held) {
                return Ok(Next::Pause);
            }
            if self.held {
                self.held = false;
                let frames = std::mem::take(&mut self.carry);
                self.forward(core, frames)?;
                continue;
            }
            if spent >= TURN_BYTES {
                return Ok(Next::Read);
            }
            let (count, more) = match self.large.take() {
                Some(large) => self.continue_large(core, large, readable)?,
                None => self.read(core)?,
            };
            if !more && !self.held {
                return Ok(Next::Read);
            }
            (spent, readable) = (spent + count, false);
        }
    }

    /// Gives the number of bytes read, and whether the socket may have more.
    fn read(&mut self, core: &mut Core) -> io::Result<(usize, bool)> {
        if self.carry_frame_len > CARRY_MAX_BYTES {
            let missing = self.carry_frame_len - self.carry.len();
            let count = self.socket.read_into(&mut self.carry, missing)?;
            if count == missing {
                let frame = std::mem::take(&mut self.carry);
                self.forward(core, frame)?;
            }
            return Ok((count, count == missing));
        }
        // Always the rest of the frame that has begun; beyond it, as much as recent reads have
        // filled.
        let missing = self.carry_frame_len.saturating_sub(self.carry.len());
        let most = (missing + self.read_bytes).min(READ_MAX_BYTES);
        let room = core.arena.room(self.carry.len() + most);
        room.extend_from_slice(&self.carry);
        let count = self.socket.read_into(room, most)?;
        if count > 0 {
            if count == most {
                self.read_bytes = (self.read_bytes * 8).min(READ_MAX_BYTES);
            }
            let bytes = room.split();
            self.forward(core, bytes)?;
            if count >= FLUSH_AFTER_BYTES {
                core.flush();
            }
        }
        Ok((count, count == most))
    }

    /// Brings the core up to date with the control thread, and gives this link's state. This must
    /// follow each read: the bytes may answer a login whose route is still in the mail.
    fn catch_up(&mut self, core: &mut Core) -> io::Result<AuthState> {
        if self.control_bytes > 0 && self.link.is_control_idle() {
            self.control_bytes = 0;
        }
        core.read_mail();
        Ok(core.links.get(&self.link).ok_or(io::ErrorKind::NotConnected)?.auth_state)
    }

    /// Forwards the whole frames at the start of `bytes`, and keeps the rest.
    fn forward(&mut self, core: &mut Core, mut bytes: BytesMut) -> io::Result<()> {
        let auth_state = self.catch_up(core)?;
        let limit = match auth_state {
            AuthState::Unauthenticated => UNAUTHENTICATED_MAX_FRAME_BYTES,
            _ => core.settings.link.max_frame_bytes,
        };
        let mut run = None;
        let unfinished = self.walk(core, auth_state, limit, &mut bytes, &mut run);
        // Frames ahead of a bad header were sound, so they still go.
        self.dispatch_run(&mut core.links, &mut bytes, run);
        let unfinished =
            unfinished.map_err(|fault| io::Error::new(io::ErrorKind::InvalidData, fault))?;
        self.keep(core, auth_state, bytes, unfinished);
        Ok(())
    }

    /// Stops with the last run still at the start of `bytes`. Gives the header of an unfinished
    /// frame that follows it.
    fn walk(
        &mut self,
        core: &mut Core,
        auth_state: AuthState,
        limit: u32,
        bytes: &mut BytesMut,
        run: &mut Option<Run>,
    ) -> Result<Option<Header>, HeaderError> {
        loop {
            let at = run.as_ref().map_or(0, |run| run.len);
            // Before a login, each frame waits for the outcome of the last, which may have been
            // that login.
            let budget =
                if auth_state == AuthState::Unauthenticated { 1 } else { CONTROL_BUDGET_BYTES };
            self.held = self.control_bytes >= budget && at < bytes.len();
            if self.held {
                return Ok(None);
            }
            let Some(header) = Header::parse(&bytes[at..], limit)? else {
                return Ok(None);
            };
            let len = header.frame_len();
            let Some(frame) = bytes.get_mut(at..at + len) else {
                // A large frame does not come this way again, so it must wait its turn now.
                self.held = self.control_bytes > 0;
                return Ok(Some(header));
            };
            let (payload, stats) =
                (&frame[header.header_len.into()..], &core.all_stats[core.links.core]);
            let verdict = core.routes.decide(&self.link, auth_state, &header, payload);
            self.held = self.control_bytes > 0 && !matches!(verdict, Verdict::Control);
            if self.held {
                return Ok(None);
            }
            if let Verdict::Forward { hop_limit, .. } | Verdict::Broadcast { hop_limit } = verdict {
                Header::patch_hop_limit(frame, hop_limit);
                stats.frames.add(1);
                stats.copied_bytes.add(len);
            }
            if let (Verdict::Forward { link, .. }, Some(run)) = (&verdict, &mut *run)
                && (run.target, &run.to) == (header.target, *link)
            {
                run.len += len;
                continue;
            }
            self.dispatch_run(&mut core.links, bytes, run.take());
            match verdict {
                Verdict::Forward { link, .. } => {
                    *run = Some(Run { to: link.clone(), target: header.target, len });
                }
                Verdict::Broadcast { .. } => {
                    self.broadcast(core, header.source, bytes.split_to(len).freeze())
                }
                Verdict::Control => {
                    self.hand_to_control(core, header, bytes.split_to(len).freeze())
                }
                Verdict::Discard(reason) => {
                    stats.count_drop(reason);
                    bytes.advance(len);
                }
            }
        }
    }

    fn dispatch_run(&self, links: &mut super::core::Links, bytes: &mut BytesMut, run: Option<Run>) {
        if let Some(Run { to, target, len }) = run {
            links.dispatch(FrameBatch::of_bytes(
                bytes.split_to(len).freeze(),
                &self.link,
                &to,
                target,
            ));
        }
    }

    fn broadcast(&mut self, core: &Core, source: NodeId, mut frame: Bytes) {
        // The whole budget, so that no request overtakes a broadcast that is delayed.
        self.control_bytes += CONTROL_BUDGET_BYTES;
        arena::unpin(&mut frame);
        // Fails only when the hub is stopping.
        let _ =
            core.events.other.send(Event::Broadcast(source, frame, ControlGuard::new(&self.link)));
    }

    fn hand_to_control(&mut self, core: &Core, header: Header, frame: Bytes) {
        self.control_bytes += frame.len().max(CONTROL_FRAME_BYTES);
        let mut payload = frame.slice(usize::from(header.header_len)..);
        arena::unpin(&mut payload);
        let events = &core.events;
        let queue = if header.sub == SubProto::AUTH { &events.auth } else { &events.other };
        // Fails only when the hub is stopping.
        let _ = queue.send(Event::Frame(Frame { header, payload }, ControlGuard::new(&self.link)));
    }

    /// Keeps what could not be forwarded yet, without pinning the core's block for a slow sender.
    fn keep(&mut self, core: &Core, auth_state: AuthState, rest: BytesMut, next: Option<Header>) {
        let brief = self.held && rest.len() > CARRY_MAX_BYTES;
        let rest = if brief { rest } else { BytesMut::from(&rest[..]) };
        (self.carry, self.carry_frame_len) = (rest, 0);
        let Some(header) = next.filter(|_| !self.held) else { return };
        let large = header.payload_len as usize >= core.settings.hub.splice_min_bytes
            && auth_state != AuthState::Unauthenticated
            && self.socket.is_unencrypted();
        if large {
            self.read_bytes = READ_MIN_BYTES;
        }
        match self.carry.get(usize::from(header.header_len)) {
            None if large => {}
            Some(first) if large && Routes::<Link>::is_opaque(&header, *first) => {
                let head = std::mem::take(&mut self.carry);
                let missing = header.frame_len() - head.len();
                self.large =
                    Some(Box::new(LargeFrame { header, head, pipe: None, tail: None, missing }));
            }
            _ => self.carry_frame_len = header.frame_len(),
        }
    }

    /// Gives the number of bytes taken, and whether the socket may have more.
    fn continue_large(
        &mut self,
        core: &mut Core,
        mut large: Box<LargeFrame>,
        readable: bool,
    ) -> io::Result<(usize, bool)> {
        let mut count = 0;
        if large.tail.is_none() {
            let mut pipe = large.pipe.take().or_else(|| core.pipes.take());
            if let Some(pipe) = &mut pipe {
                count = pipe.fill(&self.socket, large.missing)?;
            }
            // If a readable socket gives a pipe nothing, the pipe is full.
            if pipe.is_none() || count == 0 && readable {
                large.tail = Some(BytesMut::new());
            }
            large.pipe = pipe.filter(|pipe| pipe.len() > 0);
        }
        if let Some(tail) = &mut large.tail {
            count = self.socket.read_into(tail, large.missing)?;
        }
        large.missing -= count;
        if large.missing > 0 {
            self.large = Some(large);
            return Ok((count, false));
        }
        let auth_state = self.catch_up(core)?;
        let LargeFrame { header, mut head, pipe, tail, .. } = *large;
        let start = &head[header.header_len.into()..];
        let stats = &core.all_stats[core.links.core];
        match core.routes.decide(&self.link, auth_state, &header, start) {
            Verdict::Forward { link, hop_limit } => {
                Header::patch_hop_limit(&mut head, hop_limit);
                let charge = Charge::new(header.frame_len(), &self.link, link, header.target);
                let (head, tail) = (head.freeze(), tail.unwrap_or_default().freeze());
                stats.frames.add(1);
                stats.copied_bytes.add(head.len() + tail.len());
                stats.spliced_bytes.add(pipe.as_ref().map_or(0, Pipe::len));
                core.links.dispatch(FrameBatch { head, pipe, tail, charge });
            }
            Verdict::Discard(reason) => stats.count_drop(reason),
            Verdict::Control | Verdict::Broadcast { .. } => {}
        }
        Ok((count, true))
    }
}
