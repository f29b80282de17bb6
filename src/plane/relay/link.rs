//! The part of a link that all threads share: its mail, its state and what is charged to it.
//!
//! Whatever another thread has for a link goes into that link's own mail, and its core is then
//! told. So the order holds even while the link moves to another core.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Shared;
use super::batch::FrameBatch;
use super::charge::Balance;
use super::core::Mail;
use super::credit::Inflows;
use super::quota::{LinkLimit, LinkSlot};
use crate::pace::TokenBucket;
use crate::plane::Heartbeat;
use crate::routing::{AuthState, DataRoute, Routes, Verdict};
use crate::threads::lock;
use crate::wire::binding::Channel;
use crate::wire::credit::Flow;
use crate::wire::{Header, NodeId};

/// What is at the other end of a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PeerKind {
    /// A node that may send without a window.
    Unwindowed,
    /// A ringhaul node.
    Windowed,
    /// A hub, so the link carries many nodes' frames.
    Hub,
    /// A hub that has agreed on credit for each flow, in both directions.
    CreditedHub,
}

pub(super) enum LinkMail {
    Batch(FrameBatch),
    /// Its pause may be over.
    Resume,
    Heartbeat(Option<Heartbeat>),
    Close(&'static str),
    /// Credit for this flow is due to the peer.
    Grant(Flow),
    /// The payload of a frame of grants from the peer.
    Granted(Bytes),
    /// This node has left, so its last frames must not wait for credit.
    ReleaseFlowsFrom(NodeId),
    Move(usize),
}

/// A handle on one connection, equal only to its own clones.
#[derive(Clone)]
pub struct Link(Arc<LinkState>);

struct LinkState {
    id: u64,
    hub: Arc<Shared>,
    core: AtomicUsize,
    /// Locked only to add or to take. Nothing is added once the link is closed.
    mail: Mutex<Vec<LinkMail>>,
    has_mail: AtomicBool,
    peer: Option<SocketAddr>,
    channel: Channel,
    logged_in: AtomicBool,
    closed: AtomicBool,
    kind: AtomicU8,
    /// It is a data connection, or may only become one.
    data_only: AtomicBool,
    data_route: OnceLock<Box<DataRoute<Link>>>,
    balance: Balance,
    inflows: OnceLock<Box<Mutex<Inflows>>>,
    /// This link's frames that the control thread has not finished with.
    control_pending: AtomicUsize,
    /// The reader waits for the excess or `control_pending` to fall.
    waiting: AtomicBool,
    /// The bytes that it was sent between its core's last two sweeps.
    recently_sent: AtomicU64,
    exceeded_limit: OnceLock<LinkLimit>,
    /// An accepted link's, until it is closed.
    slot: Mutex<Option<LinkSlot>>,
    bandwidth_bucket: OnceLock<Arc<TokenBucket>>,
}

impl Link {
    pub(super) fn new(
        id: u64,
        core: usize,
        (peer, channel): (Option<SocketAddr>, Channel),
        hub: Arc<Shared>,
    ) -> Self {
        Self(Arc::new(LinkState {
            id,
            hub,
            core: core.into(),
            mail: Mutex::default(),
            has_mail: false.into(),
            peer,
            channel,
            logged_in: false.into(),
            closed: false.into(),
            kind: AtomicU8::new(PeerKind::Unwindowed as u8),
            data_only: false.into(),
            data_route: OnceLock::new(),
            balance: Balance::default(),
            inflows: OnceLock::new(),
            control_pending: 0.into(),
            waiting: false.into(),
            recently_sent: 0.into(),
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

    /// Call once the link's route has been set.
    pub fn set_auth_state(&self, auth_state: AuthState) {
        self.0.logged_in.store(auth_state == AuthState::LoggedIn, Release);
    }

    pub(super) fn auth_state(&self) -> AuthState {
        if self.0.logged_in.load(Acquire) {
            AuthState::LoggedIn
        } else {
            AuthState::Unauthenticated
        }
    }

    pub fn set_kind(&self, kind: PeerKind) {
        self.0.kind.store(kind as u8, Relaxed);
    }

    pub fn set_data_only(&self) {
        self.0.data_only.store(true, Relaxed);
    }

    pub fn is_data_only(&self) -> bool {
        self.0.data_only.load(Relaxed)
    }

    /// Call before it counts as logged in.
    pub fn set_data_route(&self, route: DataRoute<Link>) {
        self.0.data_route.get_or_init(|| route.into());
    }

    /// What becomes of a frame from this link.
    #[inline]
    pub(super) fn decide<'a>(
        &'a self,
        routes: &'a Routes<Link>,
        auth_state: AuthState,
        header: &Header,
        payload: &[u8],
    ) -> Verdict<'a, Link> {
        match self.0.data_route.get() {
            Some(route) => route.decide(header, payload),
            None => routes.decide(self, auth_state, header, payload),
        }
    }

    pub(super) fn is(&self, kind: PeerKind) -> bool {
        self.0.kind.load(Relaxed) == kind as u8
    }

    pub(super) fn hub(&self) -> &Shared {
        &self.0.hub
    }

    pub(super) fn core(&self) -> usize {
        self.0.core.load(SeqCst)
    }

    /// For the core that gives it up. The next one takes the link's mail when it has the link.
    pub(super) fn set_core(&self, core: usize) {
        self.0.core.store(core, SeqCst);
    }

    pub(super) fn post(&self, mail: LinkMail) {
        if self.add_mail(mail) {
            self.announce_mail();
        }
    }

    /// Says whether the caller must [announce](Self::announce_mail) it.
    pub(super) fn add_mail(&self, mail: LinkMail) -> bool {
        let mut queue = lock(&self.0.mail);
        if self.is_closed() {
            // Dropping a batch may post to this very link.
            drop(queue);
            return false;
        }
        queue.push(mail);
        self.0.has_mail.store(true, Release);
        queue.len() == 1
    }

    pub(super) fn announce_mail(&self) {
        self.0.hub.cores[self.core()].post(Mail::ForLink(self.id()));
    }

    pub(super) fn has_mail(&self) -> bool {
        self.0.has_mail.load(Acquire)
    }

    pub(super) fn take_mail(&self) -> Vec<LinkMail> {
        let mut queue = lock(&self.0.mail);
        self.0.has_mail.store(false, Release);
        std::mem::take(&mut queue)
    }

    /// Drops its mail too, which would otherwise keep the link alive.
    pub(super) fn mark_closed(&self) {
        self.0.closed.store(true, SeqCst);
        lock(&self.0.slot).take();
        drop(self.take_mail());
    }

    pub(super) fn balance(&self) -> &Balance {
        &self.0.balance
    }

    /// Only for a [`PeerKind::CreditedHub`]. Drop no batch while holding this.
    pub(super) fn inflows(&self) -> MutexGuard<'_, Inflows> {
        lock(self.0.inflows.get_or_init(Box::default))
    }

    pub(super) fn recently_sent(&self) -> &AtomicU64 {
        &self.0.recently_sent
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

    /// Whether the link must not be read: it has queued too much, or `after_control` is set and
    /// the control thread has not caught up.
    pub(super) fn must_wait(&self, after_control: bool) -> bool {
        self.0.balance.is_overdrawn() || after_control && !self.is_control_idle()
    }

    pub(super) fn is_control_idle(&self) -> bool {
        self.0.control_pending.load(SeqCst) == 0
    }

    /// Asks for a `Resume` when the wait may be over. Check [`Self::must_wait`] after this.
    pub(super) fn ask_for_resume(&self) {
        self.0.waiting.store(true, SeqCst);
    }

    pub(super) fn resume(&self) {
        if self.0.waiting.load(SeqCst) && self.0.waiting.swap(false, SeqCst) {
            self.post(LinkMail::Resume);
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
        let mut settings = crate::Settings::default();
        settings.hub.reserve_bytes = Some(reserve);
        let hub = Shared::new(vec![crate::plane::mailbox::new().unwrap().0], &settings);
        std::array::from_fn(|id| Self::new(id as u64, 0, Default::default(), hub.clone()))
    }
}
