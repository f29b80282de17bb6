//! The part of a link that all threads share, and the accounting that bounds memory.
//!
//! Bytes queued for a destination that is already full are *excess*, charged to the link that
//! caused them. A link with more than a small allowance of excess is not read until that has been
//! written. So a slow peer slows its own senders only, and a request or an ACK toward it slows
//! nobody.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::core::Mail;
use crate::plane::mailbox::Sender;
use crate::wire::NodeId;

const EXCESS_ALLOWANCE_BYTES: usize = 64 << 10;
/// What a queue entry costs beside its bytes, so that tiny frames cannot outgrow a limit.
const ENTRY_BYTES: usize = 192;

/// A handle on one connection, equal only to its own clones.
#[derive(Clone)]
pub struct Link(Arc<Port>);

struct Port {
    id: u64,
    core: usize,
    mailbox: Sender<Mail>,
    peer: Option<SocketAddr>,
    closed: AtomicBool,
    /// The other end is a hub, so this link carries many nodes' frames.
    trunk: AtomicBool,
    /// The queue length at which a destination counts as full for this link's frames.
    queue_limit: AtomicUsize,
    /// Bytes on their way to this link, in mailboxes or in its outbox.
    queued: AtomicUsize,
    excess: AtomicUsize,
    /// This link's frames that the control thread has not finished with.
    undecided: AtomicUsize,
    /// The reader waits for `excess` or `undecided` to fall.
    waiting: AtomicBool,
}

impl Link {
    pub(super) fn new(
        id: u64,
        core: usize,
        mailbox: Sender<Mail>,
        peer: Option<SocketAddr>,
    ) -> Self {
        Self(Arc::new(Port {
            id,
            core,
            mailbox,
            peer,
            closed: AtomicBool::new(false),
            trunk: AtomicBool::new(false),
            queue_limit: AtomicUsize::new(EXCESS_ALLOWANCE_BYTES),
            queued: AtomicUsize::new(0),
            excess: AtomicUsize::new(0),
            undecided: AtomicUsize::new(0),
            waiting: AtomicBool::new(false),
        }))
    }

    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// `None` within this process.
    pub fn peer(&self) -> Option<SocketAddr> {
        self.0.peer
    }

    /// While this is false, a `Closed` event is still to come.
    pub fn is_closed(&self) -> bool {
        self.0.closed.load(SeqCst)
    }

    /// Says whether the other end is a hub, and how much it may queue for any one destination.
    pub fn set_share(&self, trunk: bool, queue_limit: usize) {
        self.0.trunk.store(trunk, Relaxed);
        self.0.queue_limit.store(queue_limit, Relaxed);
    }

    pub(super) fn core(&self) -> usize {
        self.0.core
    }

    pub(super) fn post(&self, mail: Mail) {
        self.0.mailbox.post(mail);
    }

    pub(super) fn mark_closed(&self) {
        self.0.closed.store(true, SeqCst);
    }

    pub(super) fn queued(&self) -> usize {
        self.0.queued.load(Relaxed)
    }

    /// Whether the link must not be read: it has queued too much, or `after_control` is set and
    /// the control thread has not caught up.
    pub(super) fn must_wait(&self, after_control: bool) -> bool {
        self.0.excess.load(SeqCst) > EXCESS_ALLOWANCE_BYTES || after_control && !self.is_decided()
    }

    pub(super) fn is_decided(&self) -> bool {
        self.0.undecided.load(SeqCst) == 0
    }

    /// Asks for a `Resume` when the wait may be over. Check [`Self::must_wait`] after this.
    pub(super) fn ask_for_resume(&self) {
        self.0.waiting.store(true, SeqCst);
    }

    fn resume(&self) {
        if self.0.waiting.load(SeqCst) && self.0.waiting.swap(false, SeqCst) {
            self.post(Mail::Resume(self.id()));
        }
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Link {}

impl Hash for Link {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.id.hash(state);
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.peer {
            Some(peer) => peer.fmt(f),
            None => f.write_str("this process"),
        }
    }
}

/// Frames in one lane of an outbox keep their order; lanes take turns.
pub(super) type Lane = (u64, NodeId);

/// Accounts for queued bytes until it is dropped.
pub(super) struct Charge {
    from: Link,
    to: Link,
    target: NodeId,
    bytes: usize,
    excess: bool,
}

impl Charge {
    pub fn new(bytes: usize, from: &Link, to: &Link, target: NodeId) -> Self {
        let bytes = bytes + ENTRY_BYTES;
        let excess = to.0.queued.fetch_add(bytes, Relaxed) >= from.0.queue_limit.load(Relaxed);
        if excess {
            from.0.excess.fetch_add(bytes, SeqCst);
        }
        // A trunk's frames get a lane for each target, so that its flows take turns too.
        let target = if from.0.trunk.load(Relaxed) { target } else { NodeId::NONE };
        Self { from: from.clone(), to: to.clone(), target, bytes, excess }
    }

    pub fn destination(&self) -> &Link {
        &self.to
    }

    pub fn lane(&self) -> Lane {
        (self.from.id(), self.target)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.to.0.queued.fetch_sub(self.bytes, Relaxed);
        if self.excess {
            let left = self.from.0.excess.fetch_sub(self.bytes, SeqCst) - self.bytes;
            if left <= EXCESS_ALLOWANCE_BYTES {
                self.from.resume();
            }
        }
    }
}

/// Stands for a frame that the control thread has not finished with.
pub struct Receipt(Link);

impl Receipt {
    pub(super) fn new(link: &Link) -> Self {
        link.0.undecided.fetch_add(1, SeqCst);
        Self(link.clone())
    }

    /// The link that the frame came over.
    pub fn link(&self) -> &Link {
        &self.0
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        if self.0.0.undecided.fetch_sub(1, SeqCst) == 1 {
            self.0.resume();
        }
    }
}
