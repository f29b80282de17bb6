//! One core: a loop that waits on its poller, gives its links their turns, and takes its mail.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;

use super::coalescing::Coalescing;
use super::link::LinkMail;
use super::links::Links;
use super::open_link::{OpenLink, Waiting};
use super::pipe::Pipes;
use super::reader::Turn;
use super::stats::CoreStats;
use super::sweep::Sweeps;
use super::timer::Timer;
use super::{Events, Link, Shared};
use crate::plane::arena::Arena;
use crate::plane::mailbox::Receiver;
use crate::plane::poller::{Event, Poller, Source, Token};
use crate::plane::runtime::Io;
use crate::plane::socket::Transport;
use crate::routing::{AuthState, Route, Routes};
use crate::settings::{LimitSettings, Settings};
use crate::wire::NodeId;
use crate::wire::credit::Grant;

/// The poller's other tokens are the numbers of links.
const MAILBOX: Token = 1 << 61;
const TIMER: Token = MAILBOX + 1;

pub(super) enum Mail {
    Start(Link, Transport),
    /// From another core.
    Moved(Box<OpenLink>),
    /// That link has mail of its own.
    ForLink(u64),
    Route(NodeId, Option<Route<Link>>),
    Position(NodeId, Option<Link>),
    Limit(LimitSettings),
    Stop,
    #[cfg(test)]
    Panic,
}

pub(super) struct Core {
    pub index: usize,
    pub hub: Arc<Shared>,
    pub routes: Routes<Link>,
    pub links: Links,
    pub arena: Arena,
    pub pipes: Arc<Pipes>,
    pub settings: Settings,
    pub events: Events,
    pub poller: Poller,
    pub coalescing: Coalescing,
    pub sweeps: Sweeps,
    inbox: Receiver<Mail>,
    timer: Timer,
    run_queue: VecDeque<u64>,
    /// When links may be read again, soonest first.
    throttled: BinaryHeap<Reverse<(Instant, u64)>>,
    stopping: bool,
}

impl Core {
    /// Call on the thread that will run it.
    pub fn new(
        (index, hub): (usize, Arc<Shared>),
        inbox: Receiver<Mail>,
        io: Io,
        settings: Settings,
        events: Events,
    ) -> io::Result<Self> {
        let (mut poller, mut timer) = (Poller::new(io, settings.hub.uring)?, Timer::new()?);
        for (token, source) in [(MAILBOX, inbox.source() as Source), (TIMER, timer.source())] {
            poller.add(token, source)?;
            poller.watch_reads(token, false);
        }
        let sweeps = Sweeps::new();
        timer.ring_by(sweeps.due());
        Ok(Self {
            index,
            pipes: Pipes::new(hub.cores.len()),
            hub,
            routes: Routes::new(NodeId::NONE),
            links: Links::default(),
            arena: Arena::default(),
            settings,
            events,
            poller,
            coalescing: Coalescing::default(),
            sweeps,
            inbox,
            timer,
            run_queue: VecDeque::new(),
            throttled: BinaryHeap::new(),
            stopping: false,
        })
    }

    pub fn run(mut self) {
        while !self.stopping {
            let idle = self.run_queue.is_empty() && !self.sweeps.owes_heartbeats();
            self.poller.wait(idle && self.inbox.prepare_to_sleep());
            self.inbox.mark_awake();
            while let Some((token, event)) = self.poller.next_event() {
                self.on_event(token, event);
            }
            self.read_mail();
            self.send_heartbeats();
            // Before the busy links' turns, which may take milliseconds.
            self.flush();
            for _ in 0..self.run_queue.len() {
                let Some(id) = self.run_queue.pop_front() else { break };
                self.take_turn(id, Waiting::Turn);
                if self.links.must_flush() {
                    self.flush();
                }
            }
            self.flush();
            if self.run_queue.is_empty()
                && let Some(rest) = self.coalescing.caught_up(Instant::now)
            {
                std::thread::sleep(rest);
            }
        }
    }

    pub fn stats(&self) -> &CoreStats {
        &self.hub.stats[self.index]
    }

    fn on_event(&mut self, token: Token, event: Event) {
        match (token, event) {
            (MAILBOX, Event::Readable { .. }) => {
                self.inbox.clear_wakeup();
                self.poller.watch_reads(MAILBOX, false);
            }
            (TIMER, Event::Readable { .. }) => self.on_timer(),
            (MAILBOX | TIMER, _) => {}
            (id, Event::Received(bytes)) => self.on_received(id, bytes),
            (id, Event::Readable { ended }) => {
                let Some(open) = self.links.open.get_mut(&id) else { return };
                open.reader.set_readable(ended);
                self.wake(id, Waiting::Bytes);
            }
            (id, Event::Writable) => {
                self.links.update(id, |open| open.dirty |= open.outbox.is_blocked());
            }
            (id, Event::Removed) => {
                let Some(mut open) = self.links.open.remove(&id) else { return };
                let core = open.leaving_for.take().expect("otherwise it would be closed");
                open.link.set_core(core);
                self.hub.cores[core].post(Mail::Moved(open));
            }
        }
    }

    fn on_received(&mut self, id: u64, bytes: BytesMut) {
        let Some(open) = self.links.open.get_mut(&id) else { return };
        open.socket.count_received(bytes.len());
        open.reader.accept(bytes, open.waiting == Waiting::Bytes);
        if open.waiting == Waiting::Bytes {
            self.take_turn(id, Waiting::Bytes);
        } else {
            self.poller.stop_receiving(id);
        }
    }

    fn on_timer(&mut self) {
        self.timer.clear();
        self.poller.watch_reads(TIMER, false);
        let now = Instant::now();
        while let Some(&Reverse((due, id))) = self.throttled.peek().filter(|it| it.0.0 <= now) {
            self.throttled.pop();
            self.wake(id, Waiting::Time(due));
        }
        if self.sweeps.due() <= now {
            self.sweep(now);
        }
        let throttled = self.throttled.peek().map(|it| it.0.0);
        self.timer.ring_by(throttled.map_or(self.sweeps.due(), |it| it.min(self.sweeps.due())));
    }

    /// Puts the link in the run queue, if that is what it was waiting for.
    fn wake(&mut self, id: u64, reason: Waiting) {
        if let Some(open) = self.links.open.get_mut(&id).filter(|open| open.waiting == reason) {
            open.waiting = Waiting::Turn;
            self.run_queue.push_back(id);
        }
    }

    /// Does nothing unless the link is here, and waiting for `reason`.
    fn take_turn(&mut self, id: u64, reason: Waiting) {
        let Some(mut open) = self.links.open.remove(&id) else { return };
        if open.waiting != reason {
            return self.links.insert(open);
        }
        let OpenLink { link, socket, reader, .. } = &mut *open;
        let outcome = Turn { core: self, link, socket, reader }.run();
        open.waiting = *outcome.as_ref().unwrap_or(&Waiting::Bytes);
        match open.waiting {
            Waiting::Bytes if outcome.is_err() => {}
            Waiting::Bytes => self.poller.watch_reads(id, open.reader.may_receive(&open)),
            Waiting::Turn => self.run_queue.push_back(id),
            Waiting::Resume => self.stats().pauses.add(1),
            Waiting::Time(due) => {
                self.stats().throttles.add(1);
                self.throttled.push(Reverse((due, id)));
                self.timer.ring_by(due);
            }
        }
        if open.cannot_hear_grants() {
            open.release(|outflows| outflows.release(|_| true));
        }
        // The turn may have read the notice of this link's own mail.
        let has_mail = open.link.has_mail();
        self.links.insert(open);
        match outcome {
            Err(cause) => self.close(id, cause),
            Ok(_) if has_mail => self.read_link_mail(id),
            Ok(_) => {}
        }
    }

    /// Takes the mail that is there now.
    pub fn read_mail(&mut self) {
        for _ in 0..self.inbox.len() {
            let Some(mail) = self.inbox.try_recv() else { break };
            match mail {
                Mail::Start(link, transport) => match OpenLink::new(link.clone(), transport) {
                    Ok(open) => self.start(open),
                    Err(cause) => self.report_closed(link, cause),
                },
                Mail::Moved(open) => self.start(open),
                Mail::ForLink(id) => self.read_link_mail(id),
                Mail::Route(node, route) => self.routes.set(node, route),
                Mail::Position(hub, parent) => {
                    (self.routes.hub, self.routes.parent) = (hub, parent)
                }
                Mail::Limit(limit) => self.settings.limit = limit,
                Mail::Stop => self.stopping = true,
                #[cfg(test)]
                Mail::Panic => panic!("a test has asked for it"),
            }
        }
    }

    /// Whatever a link was waiting for on another core, it finds out again here.
    fn start(&mut self, mut open: Box<OpenLink>) {
        let id = open.link.id();
        if open.link.auth_state() == AuthState::Unauthenticated {
            self.sweeps.expect_login(id, self.settings.hub.login_timeout);
        }
        (open.waiting, open.dirty) = (Waiting::Turn, !open.outbox.is_empty());
        open.reader.set_readable(false);
        let added = self.poller.add(id, open.socket.source());
        self.links.insert(open);
        self.run_queue.push_back(id);
        match added {
            Ok(()) => self.read_link_mail(id),
            Err(cause) => self.close(id, cause),
        }
    }

    pub fn read_link_mail(&mut self, id: u64) {
        let Some(open) = self.links.open.get(&id) else { return };
        for mail in open.link.take_mail() {
            match mail {
                LinkMail::Batch(batch) => self.links.update(id, |open| open.push(batch)),
                LinkMail::Resume => self.wake(id, Waiting::Resume),
                LinkMail::Heartbeat(terms) => self.links.update(id, |it| it.set_heartbeat(terms)),
                LinkMail::Close(cause) => {
                    self.write(id);
                    self.close(id, cause);
                }
                LinkMail::Grant(flow) => self.links.update(id, |open| {
                    let grants = open.link.inflows().grant(flow);
                    open.send_grants(&grants);
                }),
                LinkMail::Granted(payload) => self.links.update(id, |open| {
                    open.release(|outflows| outflows.apply(Grant::parse_all(&payload)));
                }),
                LinkMail::ReleaseFlowsFrom(node) => self.links.update(id, |open| {
                    open.release(|outflows| outflows.release(|flow| flow.source == node));
                }),
                LinkMail::Move(core) => self.move_link(id, core),
            }
        }
    }

    /// A link that has not logged in stays, since its time limit is kept here.
    fn move_link(&mut self, id: u64, core: usize) {
        let may_move = |open: &&mut Box<OpenLink>| {
            core != self.index
                && open.leaving_for.is_none()
                && open.link.auth_state() == AuthState::LoggedIn
        };
        if let Some(open) = self.links.open.get_mut(&id).filter(may_move) {
            open.leaving_for = Some(core);
            self.poller.remove(id);
            self.stats().moves.add(1);
        }
    }
}
