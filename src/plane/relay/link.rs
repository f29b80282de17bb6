//! The part of a link that all threads share, and the accounting that bounds its memory.
//!
//! Bytes queued for a destination that is already full are *excess*, charged to the link that
//! caused them. A link with more than a small allowance of excess is not read until that has been
//! written. So a slow peer slows its own senders only, and a request or an ACK toward it slows
//! nobody.
//!
//! Pausing a link holds up all that it carries. So a link whose senders keep to granted windows
//! may go on beyond full, on bytes *borrowed* from a reserve that the whole hub shares: their
//! window then stops them, and their other transfers keep moving.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use super::batch::FrameBatch;
use super::core::Mail;
use super::quota::{LinkCounts, LinkLimit, LinkSlot};
use super::shared_outbox::SharedOutbox;
use crate::pace::TokenBucket;
use crate::plane::mailbox::Sender;
use crate::threads::lock;
use crate::wire::NodeId;
use crate::wire::binding::Channel;

const EXCESS_ALLOWANCE_BYTES: usize = 64 << 10;
/// The most that waits for one destination on borrowed bytes: more than a consumer ever grants.
const BORROWING_LIMIT_BYTES: usize = 40 << 20;
/// What a queue entry costs beside its bytes, so that tiny frames cannot outgrow a limit.
const ENTRY_BYTES: usize = 192;

/// What is at the other end of a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PeerKind {
    /// A node that may send without a window.
    Unwindowed,
    /// A ringhaul node.
    Windowed,
    /// A hub, so the link carries many nodes' frames.
    Hub,
}

/// The limits that all of a hub's links share.
pub(super) struct Limits {
    /// The queue length at which a destination counts as full.
    pub queue_bytes: usize,
    /// What is left to borrow.
    pub reserve: AtomicUsize,
    pub link_counts: Arc<Mutex<LinkCounts>>,
}

impl Limits {
    pub fn link_counts(&self) -> MutexGuard<'_, LinkCounts> {
        lock(&self.link_counts)
    }
}

/// A handle on one connection, equal only to its own clones.
#[derive(Clone)]
pub struct Link(Arc<LinkState>);

struct LinkState {
    id: u64,
    core: usize,
    mailbox: Sender<Mail>,
    peer: Option<SocketAddr>,
    channel: Channel,
    closed: AtomicBool,
    kind: AtomicU8,
    limits: Arc<Limits>,
    /// Bytes on their way to this link, in mailboxes or in its outbox.
    queued: AtomicUsize,
    excess: AtomicUsize,
    /// This link's frames that the control thread has not finished with.
    control_pending: AtomicUsize,
    /// The reader waits for `excess` or `control_pending` to fall.
    waiting: AtomicBool,
    shared_outbox: SharedOutbox,
    /// What the reader holds of a frame that is still arriving.
    unfinished: AtomicUsize,
    exceeded_limit: OnceLock<LinkLimit>,
    /// An accepted link's, until it is closed.
    slot: Mutex<Option<LinkSlot>>,
    bandwidth_bucket: OnceLock<Arc<TokenBucket>>,
}

impl Link {
    pub(super) fn new(
        id: u64,
        core: usize,
        mailbox: Sender<Mail>,
        (peer, channel): (Option<SocketAddr>, Channel),
        limits: Arc<Limits>,
    ) -> Self {
        Self(Arc::new(LinkState {
            id,
            core,
            mailbox,
            peer,
            channel,
            closed: AtomicBool::new(false),
            kind: AtomicU8::new(PeerKind::Unwindowed as u8),
            limits,
            queued: AtomicUsize::new(0),
            excess: AtomicUsize::new(0),
            control_pending: AtomicUsize::new(0),
            waiting: AtomicBool::new(false),
            shared_outbox: SharedOutbox::default(),
            unfinished: AtomicUsize::new(0),
            exceeded_limit: OnceLock::new(),
            slot: Mutex::new(None),
            bandwidth_bucket: OnceLock::new(),
        }))
    }

    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// `None` within this process, and for the link to the parent.
    pub fn peer(&self) -> Option<SocketAddr> {
        self.0.peer
    }

    /// What a login that is meant for this link names.
    pub fn channel(&self) -> &Channel {
        &self.0.channel
    }

    /// While this is false, a `Closed` event is still to come.
    pub fn is_closed(&self) -> bool {
        self.0.closed.load(SeqCst)
    }

    pub fn set_kind(&self, kind: PeerKind) {
        self.0.kind.store(kind as u8, Relaxed);
    }

    fn is(&self, kind: PeerKind) -> bool {
        self.0.kind.load(Relaxed) == kind as u8
    }

    pub(super) fn core(&self) -> usize {
        self.0.core
    }

    pub(super) fn post(&self, mail: Mail) {
        self.0.mailbox.post(mail);
    }

    /// Hands a batch for this link to its own core.
    pub(super) fn mail(&self, batch: FrameBatch) {
        self.0.shared_outbox.count_mailed();
        self.post(Mail::FrameBatch(batch));
    }

    pub(super) fn shared_outbox(&self) -> &SharedOutbox {
        &self.0.shared_outbox
    }

    pub(super) fn mark_closed(&self) {
        self.0.closed.store(true, SeqCst);
        lock(&self.0.slot).take();
    }

    /// Whom its log lines count against.
    pub fn origin(&self) -> String {
        self.peer().map_or("-".into(), |peer| peer.ip().to_string())
    }

    /// The limit that this link exceeded when it was accepted. It must be told so, and closed.
    pub fn exceeded_limit(&self) -> Option<LinkLimit> {
        self.0.exceeded_limit.get().copied()
    }

    pub(super) fn hold(&self, slot: LinkSlot) {
        slot.exceeded().into_iter().for_each(|limit| _ = self.0.exceeded_limit.set(limit));
        *lock(&self.0.slot) = Some(slot);
    }

    /// A link keeps the first that it is given.
    pub fn set_bandwidth_bucket(&self, bandwidth_bucket: Arc<TokenBucket>) {
        self.0.bandwidth_bucket.get_or_init(|| bandwidth_bucket);
    }

    pub(super) fn bandwidth_bucket(&self) -> Option<&TokenBucket> {
        self.0.bandwidth_bucket.get().map(Arc::as_ref)
    }

    pub(super) fn unfinished(&self) -> usize {
        self.0.unfinished.load(Relaxed)
    }

    pub(super) fn set_unfinished(&self, bytes: usize) {
        self.0.unfinished.store(bytes, Relaxed);
    }

    pub(super) fn queued(&self) -> usize {
        self.0.queued.load(Relaxed)
    }

    /// Whether the link must not be read: it has queued too much, or `after_control` is set and
    /// the control thread has not caught up.
    pub(super) fn must_wait(&self, after_control: bool) -> bool {
        self.0.excess.load(SeqCst) > EXCESS_ALLOWANCE_BYTES
            || after_control && !self.is_control_idle()
    }

    pub(super) fn is_control_idle(&self) -> bool {
        self.0.control_pending.load(SeqCst) == 0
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
    account: Account,
}

#[derive(Clone, Copy)]
enum Account {
    Free,
    Borrowed,
    Excess,
}

impl Charge {
    pub fn new(bytes: usize, from: &Link, to: &Link, target: NodeId) -> Self {
        let bytes = bytes + ENTRY_BYTES;
        let (queued, limits) = (to.0.queued.fetch_add(bytes, Relaxed), &from.0.limits);
        let account = if queued < limits.queue_bytes {
            Account::Free
        } else if queued < BORROWING_LIMIT_BYTES
            && !from.is(PeerKind::Unwindowed)
            && limits.reserve.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok()
        {
            Account::Borrowed
        } else {
            from.0.excess.fetch_add(bytes, SeqCst);
            Account::Excess
        };
        // A hub's frames get a lane for each target, so that its flows take turns too.
        let target = if from.is(PeerKind::Hub) { target } else { NodeId::NONE };
        Self { from: from.clone(), to: to.clone(), target, bytes, account }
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
        match self.account {
            Account::Free => {}
            Account::Borrowed => drop(self.from.0.limits.reserve.fetch_add(self.bytes, Relaxed)),
            Account::Excess => {
                let left = self.from.0.excess.fetch_sub(self.bytes, SeqCst) - self.bytes;
                if left <= EXCESS_ALLOWANCE_BYTES {
                    self.from.resume();
                }
            }
        }
    }
}

/// Held while the control thread handles a frame. Until it is dropped, the frame's link forwards
/// nothing.
pub struct ControlGuard(Link, Instant);

impl ControlGuard {
    pub(super) fn new(link: &Link) -> Self {
        link.0.control_pending.fetch_add(1, SeqCst);
        Self(link.clone(), Instant::now())
    }

    /// How long ago the frame was read.
    pub fn age(&self) -> Duration {
        self.1.elapsed()
    }

    /// The link that the frame came over.
    pub fn link(&self) -> &Link {
        &self.0
    }
}

impl Drop for ControlGuard {
    fn drop(&mut self) {
        if self.0.0.control_pending.fetch_sub(1, SeqCst) == 1 {
            self.0.resume();
        }
    }
}

#[cfg(test)]
impl Link {
    pub(super) fn for_tests<const N: usize>(reserve: usize) -> [Self; N] {
        let mailbox = crate::plane::mailbox::new().unwrap().0;
        let limits = Arc::new(Limits {
            queue_bytes: 1 << 20,
            reserve: reserve.into(),
            link_counts: Arc::default(),
        });
        std::array::from_fn(|id| {
            Self::new(id as u64, 0, mailbox.clone(), Default::default(), limits.clone())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_windowed_sender_is_paused_only_once_the_reserve_is_spent() {
        let [unwindowed, windowed, to] = Link::for_tests(3 << 20);
        windowed.set_kind(PeerKind::Windowed);
        let queue = |from| Charge::new(1 << 20, from, &to, NodeId(9));
        let mut queued =
            vec![queue(&unwindowed), queue(&unwindowed), queue(&windowed), queue(&windowed)];
        assert!(unwindowed.must_wait(false) && !windowed.must_wait(false));
        queued.push(queue(&windowed));
        assert!(windowed.must_wait(false));
        drop(queued);
        assert_eq!((to.queued(), to.0.limits.reserve.load(Relaxed)), (0, 3 << 20));
    }
}
