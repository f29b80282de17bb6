//! One core: its links, its copy of the routes, and its mail from other threads.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt::Display;
use std::net::TcpListener;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::arena::Arena;
use super::outbox::Outbox;
use super::parcel::Parcel;
use super::pipe::Pipes;
use super::{Event, Events, Link, Relay, accept, reader};
use crate::plane::heartbeat::{Heartbeat, Pulse};
use crate::plane::mailbox::{Inbox, Receiver};
use crate::plane::runtime::{sleep, spawn, timeout, yield_now};
use crate::plane::socket::{Socket, Transport};
use crate::routing::{Route, Routes, Standing};
use crate::settings::{LEAST_HEARTBEAT, Settings};
use crate::wire::NodeId;

const SWEEP_EVERY: Duration = LEAST_HEARTBEAT;
/// Each is a system call, and thousands may be due at once.
const HEARTBEATS_PER_TURN: usize = 32;
/// Senders that are paused stay far below this. Ones that queue a frame, leave and return do not.
const QUEUE_CUTOFF_BYTES: usize = 1 << 30;

pub(super) enum Mail {
    Parcel(Parcel),
    Resume(u64),
    Start(Link, Transport, Standing),
    Standing(u64, Standing),
    Heartbeat(u64, Option<Heartbeat>),
    Close(u64, &'static str),
    Route(NodeId, Option<Route<Link>>),
    Place(NodeId, Option<Link>),
    Listen(TcpListener, Relay),
    Stop,
}

pub(super) type SharedCore = Rc<RefCell<Core>>;

pub(super) struct Core {
    pub routes: Routes<Link>,
    pub links: Links,
    pub arena: Arena,
    pub pipes: Arc<Pipes>,
    pub settings: Settings,
    pub events: Events,
    inbox: Rc<Inbox<Mail>>,
    this: Weak<RefCell<Core>>,
    /// When each new link must have logged in, soonest first.
    deadlines: VecDeque<(Instant, u64)>,
    stopping: bool,
}

/// The open links of one core.
pub(super) struct Links {
    core: usize,
    open: FxHashMap<u64, Open>,
    /// Links with parcels that no flush has tried yet.
    dirty: Vec<u64>,
}

pub(super) struct Open {
    pub standing: Standing,
    /// The reader, while it is paused.
    pub paused: Option<Waker>,
    link: Link,
    socket: Rc<Socket>,
    outbox: Outbox,
    pulse: Option<Pulse>,
}

impl Open {
    fn set_heartbeat(&mut self, terms: Option<Heartbeat>) {
        // Links are numbered in a row, and this spreads neighbours over the whole interval.
        let phase = (self.link.id() as u8).reverse_bits();
        self.pulse = terms.map(|terms| Pulse::new(terms, Instant::now(), phase));
    }
}

impl Links {
    pub fn get(&mut self, link: &Link) -> Option<&mut Open> {
        self.open.get_mut(&link.id())
    }

    /// Queues a parcel on this core, or posts it to its destination's.
    pub fn dispatch(&mut self, parcel: Parcel) {
        let to = parcel.charge.destination();
        if to.core() != self.core {
            to.clone().post(Mail::Parcel(parcel));
        } else if let Some(open) = self.open.get_mut(&to.id()) {
            if open.outbox.is_empty() {
                self.dirty.push(to.id());
            } else if to.queued() > QUEUE_CUTOFF_BYTES {
                to.close("too much is queued for it");
            }
            open.outbox.push(parcel);
        }
    }
}

impl Core {
    pub async fn run(
        index: usize,
        inbox: Receiver<Mail>,
        settings: Settings,
        events: Events,
        pipes: Arc<Pipes>,
    ) {
        let inbox = Rc::new(inbox.attach());
        let core = Rc::new_cyclic(|this| {
            RefCell::new(Self {
                routes: Routes::new(NodeId::NONE),
                links: Links { core: index, open: FxHashMap::default(), dirty: Vec::new() },
                arena: Arena::default(),
                pipes,
                settings,
                events,
                inbox: inbox.clone(),
                this: this.clone(),
                deadlines: VecDeque::new(),
                stopping: false,
            })
        });
        spawn(sweep_for_ever(core.clone()));
        while !core.borrow().stopping {
            if !inbox.ready().await {
                yield_now().await;
            }
            let core = &mut *core.borrow_mut();
            core.read_mail();
            core.flush();
        }
        core.borrow_mut().links.open.drain().for_each(|(_, open)| open.socket.shut_down());
    }

    /// Takes the mail that is there now. Call [`Self::flush`] before the next wait.
    pub fn read_mail(&mut self) {
        for _ in 0..self.inbox.len() {
            let Some(mail) = self.inbox.try_recv() else { break };
            self.handle(mail);
        }
    }

    fn handle(&mut self, mail: Mail) {
        match mail {
            Mail::Parcel(parcel) => self.links.dispatch(parcel),
            Mail::Resume(id) => {
                let paused = self.links.open.get_mut(&id).and_then(|open| open.paused.take());
                paused.into_iter().for_each(Waker::wake);
            }
            Mail::Start(link, transport, standing) => self.start(link, transport, standing),
            Mail::Standing(id, standing) => {
                self.links.open.entry(id).and_modify(|open| open.standing = standing);
            }
            Mail::Heartbeat(id, terms) => {
                self.links.open.entry(id).and_modify(|open| open.set_heartbeat(terms));
            }
            Mail::Close(id, cause) => {
                self.write(id);
                self.close(id, cause);
            }
            Mail::Route(node, route) => self.routes.set(node, route),
            Mail::Place(hub, parent) => (self.routes.hub, self.routes.parent) = (hub, parent),
            Mail::Listen(listener, relay) => {
                spawn(accept::run(listener, move |transport, peer| relay.admit(transport, peer)))
            }
            Mail::Stop => {
                // A reader may have taken this mail; the main future must still see it.
                self.stopping = true;
                self.inbox.ring();
            }
        }
    }

    fn shared(&self) -> SharedCore {
        self.this.upgrade().expect("the core is running")
    }

    fn start(&mut self, link: Link, transport: Transport, standing: Standing) {
        let heartbeat = transport.heartbeat;
        let socket = match Socket::attach(transport) {
            Ok(socket) => Rc::new(socket),
            Err(cause) => return self.report_closed(link, cause),
        };
        if standing == Standing::Stranger {
            self.deadlines.push_back((Instant::now() + self.settings.hub.login_timeout, link.id()));
        }
        spawn(reader::run(self.shared(), link.clone(), socket.clone()));
        let mut open =
            Open { standing, paused: None, link, socket, outbox: Outbox::default(), pulse: None };
        open.set_heartbeat(heartbeat);
        self.links.open.insert(open.link.id(), open);
    }

    /// Writes what was dispatched on this core since the last flush.
    pub fn flush(&mut self) {
        let mut dirty = std::mem::take(&mut self.links.dirty);
        for id in dirty.drain(..) {
            if let Some((_, socket)) = self.write(id) {
                spawn(write_when_ready(self.shared(), id, socket));
            }
        }
        self.links.dirty = dirty;
    }

    /// If bytes are left over, gives the number written and the socket to wait for.
    fn write(&mut self, id: u64) -> Option<(usize, Rc<Socket>)> {
        let open = self.links.open.get_mut(&id)?;
        match open.outbox.flush(&open.socket) {
            Ok(written) => open.outbox.is_blocked().then(|| (written, open.socket.clone())),
            Err(cause) => {
                self.close(id, cause);
                None
            }
        }
    }

    pub fn close(&mut self, id: u64, cause: impl Display) {
        if let Some(open) = self.links.open.remove(&id) {
            open.socket.shut_down();
            open.paused.into_iter().for_each(Waker::wake);
            self.report_closed(open.link, cause);
        }
    }

    fn report_closed(&self, link: Link, cause: impl Display) {
        tracing::debug!("closed the link to {link}: {cause}");
        link.mark_closed();
        // Fails only when the hub is stopping.
        let _ = self.events.other.send(Event::Closed(link));
    }

    /// All of a core's timekeeping, so that no link needs a timer. Gives the links that are owed a
    /// heartbeat.
    fn sweep(&mut self) -> Vec<Link> {
        let now = Instant::now();
        while let Some(&(_, id)) = self.deadlines.front().filter(|(due, _)| *due <= now) {
            self.deadlines.pop_front();
            if self.links.open.get(&id).is_some_and(|open| open.standing == Standing::Stranger) {
                self.close(id, "it did not log in in time");
            }
        }
        if self.links.core == 0 {
            self.pipes.trim();
        }
        let (mut owed, mut dead) = (Vec::new(), Vec::new());
        for open in self.links.open.values_mut() {
            open.outbox.shrink();
            let Some(pulse) = &mut open.pulse else { continue };
            if let Some(silence) = pulse.silence(&open.socket, open.paused.is_some(), now) {
                dead.push((open.link.clone(), silence));
            } else if open.outbox.is_empty() && pulse.take_beat(now) {
                owed.push(open.link.clone());
            }
        }
        for (link, silence) in dead {
            let peer = link.peer().map_or("the parent".into(), |peer| peer.to_string());
            tracing::warn!("closing the link to {peer}: it has been silent for {silence:?}");
            self.close(link.id(), "it was silent");
        }
        owed
    }

    fn send_heartbeats(&mut self, links: &[Link]) {
        let frame = Heartbeat::frame();
        for link in links {
            self.links.dispatch(Parcel::of_bytes(frame.clone(), link, link, NodeId::NONE));
        }
        self.flush();
    }
}

async fn sweep_for_ever(core: SharedCore) {
    loop {
        sleep(SWEEP_EVERY).await;
        let owed = core.borrow_mut().sweep();
        for links in owed.chunks(HEARTBEATS_PER_TURN) {
            core.borrow_mut().send_heartbeats(links);
            yield_now().await;
        }
    }
}

/// Runs while a link's outbox is blocked, and cuts the link off if it takes no byte for too long.
async fn write_when_ready(core: SharedCore, id: u64, socket: Rc<Socket>) {
    let patience = core.borrow().settings.hub.stall_timeout;
    loop {
        // A socket counts as writable only when much of it is free, so try even after a time-out.
        let woken = timeout(patience, socket.writable()).await.is_some();
        let core = &mut *core.borrow_mut();
        match core.write(id) {
            None => return,
            Some((0, _)) if !woken => {
                let link = &core.links.open[&id].link;
                tracing::warn!("cutting off {link}: it has read nothing for {patience:?}");
                return core.close(id, "it stalled");
            }
            Some(_) => {}
        }
    }
}
