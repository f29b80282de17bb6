//! One core: its links, its copy of the routes, and its mail from other threads.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt::Display;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use rustc_hash::FxHashMap;

use super::arena::Arena;
use super::batch::FrameBatch;
use super::outbox::Outbox;
use super::pipe::Pipes;
use super::shared_outbox::OwnedLink;
use super::stats::{CoreStats, Cut};
use super::{Event, Events, Link, reader, sweep};
use crate::plane::heartbeat::{Heartbeat, HeartbeatTimer};
use crate::plane::mailbox::{Inbox, Receiver};
use crate::plane::runtime::{spawn, timeout, yield_now};
use crate::plane::socket::{Socket, Transport};
use crate::routing::{AuthState, Route, Routes};
use crate::settings::{LimitSettings, Settings};
use crate::wire::NodeId;

/// Senders that are paused stay far below this. Ones that queue a frame, leave and return do not.
const QUEUE_CUTOFF_BYTES: usize = 1 << 30;

pub(super) enum Mail {
    FrameBatch(FrameBatch),
    /// Another core has queued something, and could not write it.
    Flush(u64),
    /// Another core has filled the socket.
    Blocked(u64),
    Resume(u64),
    Start(Link, Transport, AuthState),
    AuthState(u64, AuthState),
    Heartbeat(u64, Option<Heartbeat>),
    Close(u64, &'static str),
    Route(NodeId, Option<Route<Link>>),
    Position(NodeId, Option<Link>),
    Limit(LimitSettings),
    Stop,
    #[cfg(test)]
    Panic,
}

pub(super) type SharedCore = Rc<RefCell<Core>>;

pub(super) struct Core {
    pub routes: Routes<Link>,
    pub links: Links,
    pub arena: Arena,
    pub pipes: Arc<Pipes>,
    pub settings: Settings,
    pub events: Events,
    pub all_stats: Arc<[CoreStats]>,
    inbox: Rc<Inbox<Mail>>,
    this: Weak<RefCell<Core>>,
    /// When each new link must have logged in, soonest first.
    pub deadlines: VecDeque<(Instant, u64)>,
    stopping: bool,
}

/// The open links of one core.
pub(super) struct Links {
    pub core: usize,
    pub open: FxHashMap<u64, OpenLink>,
    /// Links with batches that no flush has tried yet.
    dirty: Vec<Link>,
}

pub(super) struct OpenLink {
    pub auth_state: AuthState,
    /// The reader, while it is paused.
    pub paused: Option<Waker>,
    pub owned: OwnedLink,
    pub heartbeat_timer: Option<HeartbeatTimer>,
    pub last_sweep: sweep::SweepState,
}

impl OpenLink {
    fn set_heartbeat(&mut self, terms: Option<Heartbeat>) {
        // Links are numbered in a row, and this spreads neighbours over the whole interval.
        let phase = (self.owned.link().id() as u8).reverse_bits();
        self.heartbeat_timer = terms.map(|terms| HeartbeatTimer::new(terms, Instant::now(), phase));
    }
}

impl Links {
    pub fn get(&mut self, link: &Link) -> Option<&mut OpenLink> {
        self.open.get_mut(&link.id())
    }

    /// Queues a batch for its destination, or mails it to that link's core.
    pub fn dispatch(&mut self, batch: FrameBatch) {
        let to = batch.charge.destination().clone();
        if to.core() == self.core {
            if let Some(open) = self.open.get(&to.id()) {
                queue(&mut open.owned.state().outbox, batch, &mut self.dirty);
            }
        } else if let Some(mut state) = to.shared_outbox().try_lock_remote() {
            queue(&mut state.outbox, batch, &mut self.dirty);
        } else {
            to.mail(batch);
        }
    }
}

/// The core that queues the first batch must flush.
fn queue(outbox: &mut Outbox, batch: FrameBatch, dirty: &mut Vec<Link>) {
    let to = batch.charge.destination();
    if outbox.is_empty() {
        dirty.push(to.clone());
    } else if to.queued() > QUEUE_CUTOFF_BYTES {
        to.close("too much is queued for it");
    }
    outbox.push(batch);
}

/// Flushes a link of another core, which hears of it only if there is something left for it to do.
fn flush_elsewhere(link: &Link) {
    let Some(mut state) = link.shared_outbox().try_lock_remote() else {
        return link.post(Mail::Flush(link.id()));
    };
    if state.outbox.is_blocked() {
        return;
    }
    match state.flush_remote() {
        // Its own core will meet the error too, and close it.
        Err(_) => link.post(Mail::Flush(link.id())),
        Ok(_) if state.outbox.is_blocked() => link.post(Mail::Blocked(link.id())),
        Ok(_) => {}
    }
}

impl Core {
    pub async fn run(
        index: usize,
        inbox: Receiver<Mail>,
        settings: Settings,
        events: Events,
        (pipes, all_stats): (Arc<Pipes>, Arc<[CoreStats]>),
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
                all_stats,
                inbox: inbox.clone(),
                this: this.clone(),
                deadlines: VecDeque::new(),
                stopping: false,
            })
        });
        spawn(sweep::run(core.clone()));
        while !core.borrow().stopping {
            if !inbox.ready().await {
                yield_now().await;
            }
            let core = &mut *core.borrow_mut();
            core.read_mail();
            core.flush();
        }
        core.borrow_mut().links.open.drain().for_each(|(_, open)| open.owned.socket().shut_down());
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
            Mail::FrameBatch(batch) => {
                let to = batch.charge.destination().clone();
                self.links.dispatch(batch);
                to.shared_outbox().count_arrived();
            }
            Mail::Flush(id) => {
                let link = self.links.open.get(&id).map(|open| open.owned.link().clone());
                self.links.dirty.extend(link);
            }
            Mail::Blocked(id) => self.await_writable(id),
            Mail::Resume(id) => {
                let paused = self.links.open.get_mut(&id).and_then(|open| open.paused.take());
                paused.into_iter().for_each(Waker::wake);
            }
            Mail::Start(link, transport, auth_state) => self.start(link, transport, auth_state),
            Mail::AuthState(id, auth_state) => {
                self.links.open.entry(id).and_modify(|open| open.auth_state = auth_state);
            }
            Mail::Heartbeat(id, terms) => {
                self.links.open.entry(id).and_modify(|open| open.set_heartbeat(terms));
            }
            Mail::Close(id, cause) => {
                self.write(id, true);
                self.close(id, cause);
            }
            Mail::Route(node, route) => self.routes.set(node, route),
            Mail::Position(hub, parent) => (self.routes.hub, self.routes.parent) = (hub, parent),
            Mail::Limit(limit) => self.settings.limit = limit,
            #[cfg(test)]
            Mail::Panic => panic!("a test has asked for it"),
            Mail::Stop => {
                // A reader may have taken this mail; the main future must still see it.
                self.stopping = true;
                self.inbox.wake();
            }
        }
    }

    fn shared(&self) -> SharedCore {
        self.this.upgrade().expect("the core is running")
    }

    fn start(&mut self, link: Link, transport: Transport, auth_state: AuthState) {
        let heartbeat = transport.heartbeat;
        let socket = match Socket::attach(transport) {
            Ok(socket) => Rc::new(socket),
            Err(cause) => return self.report_closed(link, cause),
        };
        if auth_state == AuthState::Unauthenticated {
            self.deadlines.push_back((Instant::now() + self.settings.hub.login_timeout, link.id()));
        }
        spawn(reader::run(self.shared(), link.clone(), socket.clone()));
        let mut open = OpenLink {
            auth_state,
            paused: None,
            owned: OwnedLink::new(link, socket),
            heartbeat_timer: None,
            last_sweep: Default::default(),
        };
        open.set_heartbeat(heartbeat);
        self.links.open.insert(open.owned.link().id(), open);
    }

    /// Writes what was dispatched on this core since the last flush.
    pub fn flush(&mut self) {
        let mut dirty = std::mem::take(&mut self.links.dirty);
        for link in dirty.drain(..) {
            if link.core() != self.links.core {
                flush_elsewhere(&link);
            } else if self.write(link.id(), false).is_some() {
                self.await_writable(link.id());
            }
        }
        self.links.dirty = dirty;
    }

    /// Call once each time that an outbox becomes blocked.
    fn await_writable(&self, id: u64) {
        if let Some(open) = self.links.open.get(&id) {
            spawn(write_when_ready(self.shared(), id, open.owned.socket().clone()));
        }
    }

    /// If bytes are left over, gives the number written. An outbox that is already blocked has a
    /// task that waits for room, and is left to it unless `even_if_blocked`.
    fn write(&mut self, id: u64, even_if_blocked: bool) -> Option<usize> {
        let owned = &self.links.open.get(&id)?.owned;
        let mut state = owned.state();
        if state.outbox.is_blocked() && !even_if_blocked {
            return None;
        }
        match state.outbox.flush(&**owned.socket()) {
            Ok(written) => state.outbox.is_blocked().then_some(written),
            Err(cause) => {
                drop(state);
                self.close(id, cause);
                None
            }
        }
    }

    pub fn close(&mut self, id: u64, cause: impl Display) {
        if let Some(open) = self.links.open.remove(&id) {
            open.owned.socket().shut_down();
            open.paused.into_iter().for_each(Waker::wake);
            self.report_closed(open.owned.link().clone(), cause);
        }
    }

    fn report_closed(&self, link: Link, cause: impl Display) {
        tracing::debug!("closed the link to {link}: {cause}");
        link.mark_closed();
        // Fails only when the hub is stopping.
        let _ = self.events.other.send(Event::Closed(link));
    }

    /// Closes a link that has broken a limit, and says so.
    pub fn cut(&mut self, link: &Link, reason: Cut, cause: &str) {
        let name = link.peer().map_or("the parent".into(), |peer| peer.to_string());
        tracing::warn!(peer = link.origin(), "closing the link to {name}: {cause}");
        self.stats().cuts[reason as usize].add(1);
        self.close(link.id(), cause);
    }

    pub fn stats(&self) -> &CoreStats {
        &self.all_stats[self.links.core]
    }
}

/// Runs while a link's outbox is blocked, and cuts the link off if it takes no byte for too long.
async fn write_when_ready(core: SharedCore, id: u64, socket: Rc<Socket>) {
    let time_limit = core.borrow().settings.hub.stall_timeout;
    loop {
        // A socket counts as writable only when much of it is free, so try even after a time-out.
        let woken = timeout(time_limit, socket.writable()).await.is_some();
        let core = &mut *core.borrow_mut();
        match core.write(id, true) {
            None => return,
            Some(0) if !woken => {
                let link = core.links.open[&id].owned.link().clone();
                return core.cut(
                    &link,
                    Cut::Stalled,
                    &format!("it has read nothing for {time_limit:?}"),
                );
            }
            Some(_) => {}
        }
    }
}
