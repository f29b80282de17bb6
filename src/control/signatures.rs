//! Has a request's signatures checked by the pool before the request is served.
//!
//! - Nothing is decided before the wait. The request is then served against the registry as it is
//!   by that time, and a verdict counts only for the very key that was checked. If the key has
//!   changed meanwhile, the control thread checks again itself.
//! - A link's signatures are checked side by side, but its auth messages, and its end, are acted on
//!   in the order in which they came.
//! - While the pool has enough to do, no auth message is taken from the cores, which then stop
//!   reading the links that send them.

use std::collections::{HashMap, VecDeque};

use crossbeam_channel::Receiver;

use super::Control;
use super::pending::{Callback, PendingRequest};
use crate::error::Result;
use crate::identity::{SignedText, Verified, VerifierPool};
use crate::plane::relay::Link;
use crate::wire::auth::{self, Login};
use crate::wire::envelope::Envelope;
use crate::wire::tree::{self, UpLogin};
use crate::wire::{Frame, NodeId};

/// About 10 ms of work, so that a thread does not run dry while the control thread waits for a CPU.
const WAITING_PER_THREAD: usize = 128;

/// A request's link, and its serial number.
type Ticket = (Link, u64);

struct Waiting {
    serial: u64,
    is_checked: bool,
    pending: PendingRequest,
    then: Callback,
}

#[derive(Default)]
struct LinkQueue {
    requests: VecDeque<Waiting>,
    /// The link's `Closed` event waits behind them.
    closed: bool,
}

pub(super) struct SignatureQueue {
    pool: VerifierPool<Ticket>,
    /// None is empty.
    links: HashMap<Link, LinkQueue>,
    last_serial: u64,
    waiting: usize,
    capacity: usize,
}

impl SignatureQueue {
    pub fn start(threads: usize) -> Result<Self> {
        let (pool, capacity) = (VerifierPool::start(threads)?, threads * WAITING_PER_THREAD);
        Ok(Self { pool, links: HashMap::new(), last_serial: 0, waiting: 0, capacity })
    }

    pub fn results(&self) -> Receiver<Verified<Ticket>> {
        self.pool.results()
    }

    /// Whether one more request may wait, if `extra` may do so beyond the capacity.
    pub fn has_room(&self, extra: usize) -> bool {
        self.waiting < self.capacity + extra
    }

    /// Gives whether the link has requests waiting, after which its end is then dealt with.
    pub fn defer_close(&mut self, link: &Link) -> bool {
        self.links.get_mut(link).map(|queue| queue.closed = true).is_some()
    }

    fn next_checked(&mut self, link: &Link) -> Option<Waiting> {
        let requests = &mut self.links.get_mut(link)?.requests;
        requests.front().filter(|first| first.is_checked)?;
        self.waiting -= 1;
        requests.pop_front()
    }
}

impl Control {
    /// Serves an auth message, once its signatures and the link's earlier messages have been checked.
    pub(super) fn check_and_dispatch(
        &mut self,
        pending: PendingRequest,
        frame: &Frame,
        parsed: &serde_json::Result<Envelope>,
    ) {
        let signatures = parsed.as_ref().ok().and_then(|it| self.signatures_in(&pending.link, it));
        let signatures = signatures.unwrap_or_default();
        if signatures.is_empty() && !self.signatures.links.contains_key(&pending.link) {
            return self.dispatch_auth(pending, parsed);
        }
        let payload = frame.payload.clone();
        self.when_checked(signatures, pending, move |control, pending| {
            control.dispatch_auth(pending, &Envelope::parse(&payload));
        });
    }

    /// Those that serving `message` now would check. This only saves time, and permits nothing.
    fn signatures_in(&self, link: &Link, message: &Envelope) -> Option<Vec<SignedText>> {
        let of_login = |login: Login| {
            Some(vec![self.signature_of(&login).filter(|_| self.is_for_link(link, &login))?])
        };
        match (message.action.as_str(), self.child_hubs.get(link)) {
            (auth::LOGIN, _) | (tree::ASSIST_LOGIN, Some(_)) => of_login(message.data().ok()?),
            (tree::UP_LOGIN, Some(child)) => {
                let message: UpLogin = message.data().ok()?;
                let login = message.device_login();
                let mut signatures = Vec::from_iter(self.signature_of(&login));
                if !child.is_ringhaul {
                    signatures.extend(SignedText::of_login(&message.pubkey, &login));
                    signatures.extend(self.signature_of(&Login { node_id: NodeId::NONE, ..login }));
                }
                Some(signatures)
            }
            (auth::REPLACE_KEY, _) if self.is_authority() && self.tree.end_of(link).is_some() => {
                Some(self.replacement_signatures(&message.data().ok()?)?.into())
            }
            _ => None,
        }
    }

    /// Calls `then` once `pending` has verdicts on `signatures`, and after the link's earlier calls.
    pub(super) fn when_checked(
        &mut self,
        signatures: Vec<SignedText>,
        pending: PendingRequest,
        then: impl FnOnce(&mut Self, PendingRequest) + Send + 'static,
    ) {
        self.throttle.check_started(&pending);
        let queue = &mut self.signatures;
        (queue.last_serial, queue.waiting) = (queue.last_serial + 1, queue.waiting + 1);
        let (link, serial) = (pending.link.clone(), queue.last_serial);
        let is_checked = signatures.is_empty() && queue.links.contains_key(&link);
        let waiting = Waiting { serial, is_checked, pending, then: Box::new(then) };
        queue.links.entry(link.clone()).or_default().requests.push_back(waiting);
        if !is_checked {
            queue.pool.submit(((link, serial), signatures));
        }
    }

    pub fn on_verified(&mut self, verified: Verified<Ticket>) {
        let Verified { tag: (link, serial), verdicts, took } = verified;
        let requests = &mut self.signatures.links.get_mut(&link).expect("it waits").requests;
        let at = requests.binary_search_by_key(&serial, |it| it.serial).expect("it waits");
        requests[at].is_checked = true;
        requests[at].pending.verdicts.extend(verdicts);
        self.throttle.charge(&requests[at].pending, took);
        while let Some(Waiting { mut pending, then, .. }) = self.signatures.next_checked(&link) {
            self.throttle.check_ended(&pending);
            let _until_routed = pending.hub_guard.take();
            then(self, pending);
            self.take_steps(None);
        }
        if self.signatures.links[&link].requests.is_empty()
            && self.signatures.links.remove(&link).is_some_and(|queue| queue.closed)
        {
            self.on_closed(&link);
        }
        self.retry_held_login();
    }

    #[cfg(test)]
    pub fn verifier_pool(&mut self) -> &mut VerifierPool<Ticket> {
        &mut self.signatures.pool
    }
}
