//! One core: its links, its copy of the routes, and its mail from other threads.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt::Display;
use std::net::TcpListener;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use rustc_hash::FxHashMap;

use super::arena::Arena;
use super::outbox::Outbox;
use super::outlet::Home;
use super::parcel::Parcel;
use super::pipe::Pipes;
use super::stats::{CoreStats, Cut};
use super::{Event, Events, Link, Relay, accept, reader, sweep};
use crate::plane::heartbeat::{Heartbeat, Pulse};
use crate::plane::mailbox::{Inbox, Receiver};
use crate::plane::runtime::{spawn, timeout, yield_now};
use crate::plane::socket::{Socket, Transport};
use crate::routing::{Route, Routes, Standing};
use crate::settings::{LimitSettings, Settings};
use crate::wire::NodeId;

/// Senders that are paused stay far below this. Ones that queue a frame, leave and return do not.
const QUEUE_CUTOFF_BYTES: usize = 1 << 30;

pub(super) enum Mail {
    Parcel(Parcel),
    /// Another core has queued something, and could not write it.
    Flush(u64),
    /// Another core has filled the socket.
    Blocked(u64),
    Resume(u64),
    Start(Link, Transport, Standing),
    Standing(u64, Standing),
    Heartbeat(u64, Option<Heartbeat>),
    Close(u64, &'static str),
    Route(NodeId, Option<Route<Link>>),
    Place(NodeId, Option<Link>),
    Limit(LimitSettings),
    Listen(TcpListener, Relay),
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
    pub open: FxHashMap<u64, Open>,
    /// Links with parcels that no flush has tried yet.
    dirty: Vec<Link>,
}

pub(super) struct Open {
    pub standing: Standing,
    /// The reader, while it is paused.
    pub paused: Option<Waker>,
    pub home: Home,
    pub pulse: Option<Pulse>,
    pub seen: sweep::Seen,
}

impl Open {
    fn set_heartbeat(&mut self, terms: Option<Heartbeat>) {
        // Links are numbered in a row, and this spreads neighbours over the whole interval.
        let phase = (self.home.link().id() as u8).reverse_bits();
        self.pulse = terms.map(|terms| Pulse::new(terms, Instant::now(), phase));
    }
}

impl Links {
    pub fn get(&mut self, link: &Link) -> Option<&mut Open> {
        self.open.get_mut(&link.id())
    }

    /// Queues a parcel for its destination, or mails it to that link's core.
    pub fn dispatch(&mut self, parcel: Parcel) {
        let to = parcel.charge.destination().clone();
        if to.core() == self.core {
            if let Some(open) = self.open.get(&to.id()) {
                queue(&mut open.home.state().outbox, parcel, &mut self.dirty);
            }
        } else if let Some(mut state) = to.outlet().visit() {
            queue(&mut state.outbox, parcel, &mut self.dirty);
        } else {
            to.mail(parcel);
        }
    }
}

/// Whoever queues the first parcel owes the flush.
fn queue(outbox: &mut Outbox, parcel: Parcel, dirty: &mut Vec<Link>) {
    let to = parcel.charge.destination();
    if outbox.is_empty() {
        dirty.push(to.clone());
    } else if to.queued() > QUEUE_CUTOFF_BYTES {
        to.close("too much is queued for it");
    }
    outbox.push(parcel);
}

/// Flushes a link of another core, which hears of it only if there is something left for it to do.
fn flush_elsewhere(link: &Link) {
    let Some(mut state) = link.outlet().visit() else { return link.post(Mail::Flush(link.id())) };
    if state.outbox.is_blocked() {
        return;
    }
    match state.flush_as_visitor() {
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
        spawn(sweep::for_ever(core.clone()));
        while !core.borrow().stopping {
            if !inbox.ready().await {
                yield_now().await;
            }
            let core = &mut *core.borrow_mut();
            core.read_mail();
            core.flush();
        }
        core.borrow_mut().links.open.drain().for_each(|(_, open)| open.home.socket().shut_down());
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
            Mail::Parcel(parcel) => {
                let to = parcel.charge.destination().clone();
                self.links.dispatch(parcel);
                to.outlet().count_arrived();
            }
            Mail::Flush(id) => {
                let link = self.links.open.get(&id).map(|open| open.home.link().clone());
                self.links.dirty.extend(link);
            }
            Mail::Blocked(id) => self.await_room(id),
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
                self.write(id, true);
                self.close(id, cause);
            }
            Mail::Route(node, route) => self.routes.set(node, route),
            Mail::Place(hub, parent) => (self.routes.hub, self.routes.parent) = (hub, parent),
            Mail::Limit(limit) => self.settings.limit = limit,
            Mail::Listen(listener, relay) => {
                spawn(accept::run(listener, move |transport, peer| relay.admit(transport, peer)))
            }
            #[cfg(test)]
            Mail::Panic => panic!("a test has asked for it"),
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
        let mut open = Open {
            standing,
            paused: None,
            home: Home::new(link, socket),
            pulse: None,
            seen: Default::default(),
        };
        open.set_heartbeat(heartbeat);
        self.links.open.insert(open.home.link().id(), open);
    }

    /// Writes what was dispatched on this core since the last flush.
    pub fn flush(&mut self) {
        let mut dirty = std::mem::take(&mut self.links.dirty);
        for link in dirty.drain(..) {
            if link.core() != self.links.core {
                flush_elsewhere(&link);
            } else if self.write(link.id(), false).is_some() {
                self.await_room(link.id());
            }
        }
        self.links.dirty = dirty;
    }

    /// Call once each time that an outbox becomes blocked.
    fn await_room(&self, id: u64) {
        if let Some(open) = self.links.open.get(&id) {
            spawn(write_when_ready(self.shared(), id, open.home.socket().clone()));
        }
    }

    /// If bytes are left over, gives the number written. An outbox that is already blocked has a
    /// task that waits for room, and is left to it unless `even_if_blocked`.
    fn write(&mut self, id: u64, even_if_blocked: bool) -> Option<usize> {
        let home = &self.links.open.get(&id)?.home;
        let mut state = home.state();
        if state.outbox.is_blocked() && !even_if_blocked {
            return None;
        }
        match state.outbox.flush(&**home.socket()) {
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
            open.home.socket().shut_down();
            open.paused.into_iter().for_each(Waker::wake);
            self.report_closed(open.home.link().clone(), cause);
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
    let patience = core.borrow().settings.hub.stall_timeout;
    loop {
        // A socket counts as writable only when much of it is free, so try even after a time-out.
        let woken = timeout(patience, socket.writable()).await.is_some();
        let core = &mut *core.borrow_mut();
        match core.write(id, true) {
            None => return,
            Some(0) if !woken => {
                let link = core.links.open[&id].home.link().clone();
                return core.cut(
                    &link,
                    Cut::Stalled,
                    &format!("it has read nothing for {patience:?}"),
                );
            }
            Some(_) => {}
        }
    }
}
