//! A link as the core that has it holds it. It moves to another core whole.

use std::io;
use std::time::Instant;

use super::batch::FrameBatch;
use super::charge::Charge;
use super::credit::Outflows;
use super::link::{Link, PeerKind};
use super::outbox::Outbox;
use super::reader::Reader;
use super::sweep::SweepState;
use crate::plane::Transport;
use crate::plane::heartbeat::{Heartbeat, HeartbeatTimer};
use crate::plane::socket::PolledSocket;
use crate::wire::credit::Grant;

/// Senders that are paused stay far below this. Ones that queue a frame, leave and return do not.
const QUEUE_CUTOFF_BYTES: usize = 1 << 30;

/// What a link's reader waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Waiting {
    Bytes,
    /// It is in its core's run queue.
    Turn,
    /// A destination or the control thread must catch up.
    Resume,
    /// Its device has used up its bandwidth, until then.
    Time(Instant),
}

pub(super) struct OpenLink {
    pub link: Link,
    pub socket: PolledSocket,
    pub reader: Reader,
    pub waiting: Waiting,
    pub outbox: Outbox,
    /// It has batches that no flush has tried yet.
    pub dirty: bool,
    /// Only toward a hub that gives credit.
    pub outflows: Option<Box<Outflows>>,
    /// The core to which it goes once the poller has let go of it.
    pub leaving_for: Option<usize>,
    pub heartbeat_timer: Option<HeartbeatTimer>,
    pub last_sweep: SweepState,
}

impl OpenLink {
    pub fn new(link: Link, transport: Transport) -> io::Result<Box<Self>> {
        let heartbeat = transport.heartbeat;
        let mut open = Box::new(Self {
            link,
            socket: PolledSocket::new(transport)?,
            reader: Reader::default(),
            waiting: Waiting::Bytes,
            outbox: Outbox::default(),
            dirty: false,
            outflows: None,
            leaving_for: None,
            heartbeat_timer: None,
            last_sweep: SweepState::default(),
        });
        open.set_heartbeat(heartbeat);
        Ok(open)
    }

    pub fn set_heartbeat(&mut self, terms: Option<Heartbeat>) {
        // Links are numbered in a row, and this spreads neighbours over the whole interval.
        let phase = (self.link.id() as u8).reverse_bits();
        self.heartbeat_timer = terms.map(|terms| HeartbeatTimer::new(terms, Instant::now(), phase));
    }

    /// Whether it is the hub that does not read it.
    pub fn is_paused(&self) -> bool {
        matches!(self.waiting, Waiting::Resume | Waiting::Time(_))
    }

    /// Queues a batch, or holds it until its flow has credit.
    pub fn push(&mut self, batch: FrameBatch) {
        if self.link.balance().queued() > QUEUE_CUTOFF_BYTES {
            self.link.close("too much is queued for it");
        }
        let batch = match self.link.is(PeerKind::CreditedHub) {
            true => {
                let regardless = self.cannot_hear_grants();
                self.outflows.get_or_insert_default().admit(batch, regardless)
            }
            false => Some(batch),
        };
        batch.into_iter().for_each(|batch| self.push_admitted(batch));
    }

    /// The other direction waits for these, so they neither take turns nor pause the link.
    pub fn send_grants(&mut self, grants: &[Grant]) {
        for frame in Grant::frames(grants) {
            let charge = Charge::without_pause(frame.len(), &self.link);
            self.dirty |= !self.outbox.is_blocked();
            self.outbox.push_ahead(FrameBatch::with_charge(charge, frame));
        }
    }

    /// Queues what `release` takes from the flows that wait for credit.
    pub fn release(&mut self, release: impl FnOnce(&mut Outflows) -> Vec<FrameBatch>) {
        let released = self.outflows.as_deref_mut().map(release).unwrap_or_default();
        released.into_iter().for_each(|batch| self.push_admitted(batch));
    }

    /// A link that is paused for its excess is sent frames whatever their credit. Two such links
    /// could otherwise each wait for the other's grants.
    pub fn cannot_hear_grants(&self) -> bool {
        self.waiting == Waiting::Resume && self.link.balance().is_overdrawn()
    }

    fn push_admitted(&mut self, batch: FrameBatch) {
        self.dirty |= !self.outbox.is_blocked();
        self.outbox.push(batch);
    }

    /// The bytes that wait for it, with its share of the buffers that other links wait for too.
    pub fn queued_bytes(&self) -> usize {
        let held = self.outflows.iter().flat_map(|outflows| outflows.held());
        let shared = self.outbox.batches().chain(held).map(|it| it.charge.counted_elsewhere());
        self.link.balance().queued().saturating_sub(shared.sum())
    }
}

impl Drop for OpenLink {
    fn drop(&mut self) {
        self.reader.charge_rest(&self.link, &self.socket);
        self.link.mark_closed();
        self.socket.shut_down();
    }
}
