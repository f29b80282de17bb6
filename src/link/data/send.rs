//! The provider's end: which way each chunk takes, and asking for more ways.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::Context;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;

use super::{Closer, Joined, MAX_FAILURES};
use crate::link::outbox::Outbox;
use crate::link::{Endpoint, Link, Notify, Permit, Semaphore, Session};
use crate::plane::Connection;
use crate::plane::runtime::{spawn, timeout};
use crate::transfer::{Delivery, SILENCE_LIMIT};
use crate::wire::NodeId;
use crate::wire::data::{DATA_TICKETS, TicketRequest, Tickets};
use crate::wire::file::{Chunk, Code, PREFIX_BYTES, Probe, SessionId};
use crate::wire::management::Request;

/// What one session may have queued for all its connections.
const QUEUED_BYTES: usize = 2 << 20;
/// The first connections are waited for this long, and after their tickets have come, for four
/// times what those took but at least the second of these.
const FIRST_WAIT: (Duration, Duration) = (Duration::from_secs(1), Duration::from_millis(250));
/// Between a loss or a failure and the next try.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

struct Lane {
    outbox: Outbox,
    connection: Rc<Connection>,
}

impl Lane {
    fn backlog(&self) -> u64 {
        self.outbox.queued_bytes() as u64 + self.connection.unacknowledged()
    }
}

struct Shared {
    link: Rc<Link>,
    peer: Endpoint,
    session: SessionId,
    closer: Rc<Closer>,
    lanes: RefCell<Vec<Rc<Lane>>>,
    room: Semaphore,
    is_asking: Cell<bool>,
    /// Until when the link is spared, while the first ones open.
    wait_until: Cell<Option<Instant>>,
    retry_at: Cell<Instant>,
    changed: Notify,
}

/// Sends one session's DATA: on its data connections, or while it has none on the link.
pub struct DataSender {
    shared: Rc<Shared>,
    /// Absent if it can have none.
    hub: Option<NodeId>,
    permit: Option<Permit>,
    probes: Cell<u32>,
    delivery: Delivery,
}

impl DataSender {
    pub fn new(session: &Session) -> Self {
        let (link, peer) = (session.link.rc(), session.peer.clone());
        let (hub, (lanes, is_asking, wait_until, changed)) =
            (link.data_hub(&peer), Default::default());
        let shared = Shared {
            link,
            peer,
            session: session.key.id,
            closer: session.inbox.data.clone(),
            lanes,
            room: Semaphore::new(QUEUED_BYTES),
            is_asking,
            wait_until,
            retry_at: Instant::now().into(),
            changed,
        };
        let (probes, delivery) = Default::default();
        Self { shared: shared.into(), hub, permit: None, probes, delivery }
    }

    pub fn connections(&self) -> usize {
        self.shared.lanes.borrow().len()
    }

    /// What must have room for the next chunk.
    pub fn room(&self) -> &Semaphore {
        let Shared { link, room, .. } = &*self.shared;
        if self.connections() == 0 { &link.outbox.data_bytes } else { room }
    }

    /// Gives them up for the link if they open but deliver nothing.
    pub fn note_progress(&mut self, now: Instant, sent: u64, acked: u64) {
        if self.hub.is_some() && self.delivery.has_failed(now, self.connections(), sent, acked) {
            let Shared { link, peer, closer, .. } = &*self.shared;
            tracing::debug!(
                "data connections to node {} deliver nothing; using the link",
                peer.node
            );
            link.data.set_failures(peer.node, MAX_FAILURES);
            closer.close();
            self.hub = None;
        }
    }

    /// Asks for as many as are missing of `count`, unless it is no time for that.
    pub fn want(&mut self, now: Instant, count: usize) {
        let (shared, open) = (self.shared.clone(), self.connections());
        let is_due = count > open && !shared.is_asking.get() && now >= shared.retry_at.get();
        let Some(hub) = self.hub.filter(|_| is_due) else { return };
        let (failures, is_first) =
            (shared.link.data.failures_with(shared.peer.node), self.permit.is_none());
        if failures < MAX_FAILURES && is_first {
            self.permit = shared.link.data.senders.try_acquire(1);
        }
        if failures >= MAX_FAILURES || self.permit.is_none() {
            return shared.retry_at.set(now + RETRY_PAUSE);
        }
        shared.is_asking.set(true);
        shared.wait_until.set((is_first && failures == 0).then_some(now + FIRST_WAIT.0));
        spawn(async move {
            let failures = shared.closer.race(shared.open(hub, count - open, failures)).await;
            if let Some(failures) = failures {
                shared.link.data.set_failures(shared.peer.node, failures);
            }
            if shared.lanes.borrow().len() < count {
                shared.retry_at.set(Instant::now() + RETRY_PAUSE);
            }
            shared.is_asking.set(false);
            shared.wait_until.take();
            shared.changed.notify();
        });
    }

    /// How much longer the first ones are waited for. What went on the link meanwhile would cross
    /// the whole tree, and the data behind it would have to wait for it.
    pub fn wait(&self, now: Instant) -> Option<Duration> {
        self.shared.wait_until.get()?.checked_duration_since(now)
    }

    /// Whether a [`Self::wait`] has been ended or shortened since it was `was`.
    pub fn poll_wait(&self, context: &Context, was: Option<Instant>) -> bool {
        let is_sooner = |was| self.shared.wait_until.get().is_none_or(|until| until < was);
        was.is_some_and(|was| self.shared.changed.check(context, is_sooner(was)))
    }

    /// On the connection that has the least still to deliver.
    pub fn send(&self, prefix: &[u8], body: Bytes) {
        let Shared { link, peer, lanes, .. } = &*self.shared;
        let mut lanes = lanes.borrow_mut();
        let turn = usize::from(!lanes.is_empty());
        lanes.rotate_left(turn);
        let lane = match &lanes[..] {
            [only] => Some(only),
            lanes => lanes.iter().min_by_key(|lane| lane.backlog()),
        };
        link.send_data(lane.map_or(&link.outbox, |lane| &lane.outbox), peer, prefix, body);
    }

    /// For a payload that is not a chunk of the file.
    pub fn send_on_link(&self, payload: Bytes) {
        self.send_whole(&self.shared.link.outbox, payload);
    }

    fn send_whole(&self, outbox: &Outbox, mut payload: Bytes) {
        let prefix = payload.split_to(PREFIX_BYTES);
        self.shared.link.send_data(outbox, &self.shared.peer, &prefix, payload);
    }

    /// An empty chunk must arrive behind all that was sent, so a copy takes each way.
    pub fn probe(&self, chunk: &Chunk) {
        let Shared { link, session, lanes, .. } = &*self.shared;
        let lanes = lanes.borrow();
        if lanes.is_empty() {
            return self.send_on_link(chunk.prefix(*session));
        }
        self.probes.update(|count| count.wrapping_add(1));
        let probe = Probe {
            offset: chunk.offset,
            number: self.probes.get(),
            copies: lanes.len() as u8 + 1,
        };
        for outbox in lanes.iter().map(|lane| &lane.outbox).chain([&link.outbox]) {
            self.send_whole(outbox, probe.encode(*session));
        }
    }
}

impl Shared {
    /// Gives how often in a row that has now failed.
    async fn open(self: &Rc<Self>, hub: NodeId, count: usize, failures: u32) -> u32 {
        let serves = self.peer.channel.as_ref().is_some_and(|channel| !channel.is_ours());
        let (consumer, session_id) = (self.peer.node, self.session.to_string());
        let wanted = Some(TicketRequest { consumer, session_id, serves, count });
        let (request, asked_at) = (Request { wanted, ..Request::default() }, Instant::now());
        let tickets = match self.link.manage(hub, DATA_TICKETS, &request, SILENCE_LIMIT).await {
            Ok(response) => response.tickets.unwrap_or_default(),
            Err(fault) => {
                tracing::debug!("no data connections to node {consumer}: {fault}");
                // A device that has too many may soon have fewer.
                return if fault.code == Code::CONFLICT { failures } else { MAX_FAILURES };
            }
        };
        let until = Instant::now() + (4 * asked_at.elapsed()).max(FIRST_WAIT.1);
        self.wait_until.update(|waits| waits.filter(|at| *at > Instant::now()).map(|_| until));
        self.changed.notify();
        let joins = tickets.tickets.iter().take(count).map(|it| self.join(hub, &tickets, it));
        if join_all(joins).await.contains(&Some(())) { 0 } else { failures + 1 }
    }

    async fn join(self: &Rc<Self>, hub: NodeId, tickets: &Tickets, ticket: &str) -> Option<()> {
        let joined = self.link.join_data(hub, tickets, ticket).await?;
        timeout(SILENCE_LIMIT, joined.answer()).await?.ok()?;
        let outbox = Outbox::with_room(self.room.clone());
        let (shared, lane) = (self.clone(), Rc::new(Lane { outbox, connection: joined.0.clone() }));
        self.lanes.borrow_mut().push(lane.clone());
        spawn(async move { shared.run(joined, lane).await });
        Some(())
    }

    async fn run(&self, joined: Joined, lane: Rc<Lane>) {
        // The hub sends only heartbeats, so a read ends only with the connection.
        let read = async { joined.0.recv().await.map(drop) };
        self.closer.race(futures_lite::future::or(lane.outbox.write_to(&joined.0), read)).await;
        self.lanes.borrow_mut().retain(|other| !Rc::ptr_eq(other, &lane));
        self.retry_at.set(Instant::now() + RETRY_PAUSE);
    }
}
