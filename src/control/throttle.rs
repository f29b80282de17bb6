//! Slows the logins of an address that keeps failing, without shutting out its other devices.
//!
//! Only checking a login tells a valid one from an invalid one. So such an address's attempts are
//! all checked, but from a queue that gets a fixed share of one CPU, and each refusal is delayed.
//! The link that failed is not read meanwhile.
//!
//! An address has no more attempts being checked at once than it may still fail, so that checking
//! them side by side gives it no more failures than checking them in turn would.

use std::cell::RefCell;
use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::{Control, PendingRequest};
use crate::identity::{FailureLimiter, origin};
use crate::plane::relay::Link;
use crate::wire::auth::{LOGIN, REGISTER, Reply, code};
use crate::wire::envelope::{Envelope, OK};
use crate::wire::{Frame, NodeId, tree};

/// What all throttled addresses together get of each tick, on the control thread and the pool.
const CHECK_TIME: Duration = Duration::from_millis(10);
/// The same as a count, since a check may also cost a query to the parent.
const MAX_CHECKS: usize = 50;
const MAX_QUEUED_PER_ADDRESS: usize = 1024;
const REFUSAL_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct LoginThrottle {
    failures: FailureLimiter,
    queues: HashMap<IpAddr, VecDeque<(PendingRequest, Frame)>>,
    /// The keys of `queues`, in the order in which they are served.
    turns: VecDeque<IpAddr>,
    refusals: RefCell<VecDeque<(Instant, PendingRequest, Reply)>>,
    /// Time spent on throttled attempts that no tick has paid for yet.
    spent: Duration,
    /// How many attempts of each address wait for the check of a signature.
    checking: HashMap<IpAddr, u32>,
    /// An attempt that is throttled or not, depending on how one of those checks ends. No other
    /// auth message is taken until then.
    held: Option<(PendingRequest, Frame)>,
}

impl LoginThrottle {
    pub fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    pub fn check_started(&mut self, pending: &PendingRequest) {
        if let Some(address) = pending.attempt_from {
            *self.checking.entry(address).or_default() += 1;
        }
    }

    pub fn check_ended(&mut self, pending: &PendingRequest) {
        match pending.attempt_from.map(|address| self.checking.entry(address)) {
            Some(Entry::Occupied(count)) if *count.get() == 1 => _ = count.remove(),
            Some(Entry::Occupied(mut count)) => *count.get_mut() -= 1,
            _ => {}
        }
    }

    /// Counts the time that the pool has spent on `pending`.
    pub fn charge(&mut self, pending: &PendingRequest, time: Duration) {
        if pending.throttled {
            self.spent += time;
        }
    }

    fn next(&mut self) -> Option<(PendingRequest, Frame)> {
        let address = self.turns.pop_front()?;
        let mut queue = self.queues.remove(&address)?;
        let next = queue.pop_front();
        if !queue.is_empty() {
            self.queues.insert(address, queue);
            self.turns.push_back(address);
        }
        next
    }

    fn forget_closed_links(&mut self) {
        self.queues.retain(|_, queue| {
            queue.retain(|(pending, _)| !pending.link.is_closed());
            !queue.is_empty()
        });
        self.turns.retain(|address| self.queues.contains_key(address));
    }

    /// Gives `pending` back unless its answer is a refusal that must be delayed.
    pub fn delay_refusal(
        &self,
        mut pending: PendingRequest,
        reply: &Reply,
    ) -> Option<PendingRequest> {
        // A challenge or a number is a step toward a login, whatever its code.
        let refused =
            reply.code != OK && reply.challenge.is_empty() && reply.node_id == NodeId::NONE;
        // Attempts that wait for the parent side by side may all have begun within the limit.
        let address = pending.attempt_from.take().filter(|_| reply.code == code::REFUSED);
        let is_over = address.is_some_and(|it| !self.failures.allows(it, Instant::now()));
        if !((std::mem::take(&mut pending.throttled) || is_over) && refused) {
            return Some(pending);
        }
        let due = Instant::now() + REFUSAL_DELAY;
        self.refusals.borrow_mut().push_back((due, pending, reply.clone()));
        None
    }
}

impl Control {
    /// The address that a link's failures count against. A ringhaul child hub throttles its own
    /// devices, so it has none.
    fn throttled_as(&self, link: &Link) -> Option<IpAddr> {
        let exempt = self.child_hubs.get(link).is_some_and(|child| child.is_ringhaul);
        origin(link.peer().filter(|_| !exempt)?.ip())
    }

    pub(super) fn record_failure(&mut self, link: &Link) {
        if let Some(address) = self.throttled_as(link) {
            self.throttle.failures.record_failure(address, Instant::now());
        }
    }

    /// Gives `pending` back unless it is an attempt to log in that must wait its turn.
    pub(super) fn throttle_login(
        &mut self,
        mut pending: PendingRequest,
        frame: &Frame,
    ) -> Option<PendingRequest> {
        let is_hub = self.child_hubs.contains_key(&pending.link);
        let attempts =
            if is_hub { [tree::ASSIST_LOGIN, tree::ASSIST_REGISTER] } else { [LOGIN, REGISTER] };
        let attempt = attempts.contains(&pending.action.as_str())
            || self.tree.end_of(&pending.link).is_none();
        pending.attempt_from = self.throttled_as(&pending.link).filter(|_| attempt);
        let Some(address) = pending.attempt_from else { return Some(pending) };
        let LoginThrottle { failures, queues, turns, checking, held, .. } = &mut self.throttle;
        let (undecided, now) = (checking.get(&address).copied().unwrap_or(0), Instant::now());
        if failures.would_allow(address, undecided, now) {
            return Some(pending);
        } else if failures.allows(address, now) {
            *held = Some((pending, frame.clone()));
            return None;
        }
        pending.hub_guard = None;
        let queue = queues.entry(address).or_default();
        if queue.is_empty() {
            turns.push_back(address);
        }
        if queue.len() < MAX_QUEUED_PER_ADDRESS {
            queue.push_back((pending, frame.clone()));
        } else {
            let link = pending.link.clone();
            self.refuse(pending, code::TOO_MANY, "too many failed logins from this address; wait");
            if !is_hub {
                link.close("too many failed logins");
            }
        }
        None
    }

    /// For the end of each check.
    pub(super) fn retry_held_login(&mut self) {
        if let Some((pending, frame)) = self.throttle.held.take()
            && let Some(pending) = self.throttle_login(pending, &frame)
        {
            self.check_and_dispatch(pending, &frame, &Envelope::parse(&frame.payload));
        }
    }

    /// For each tick.
    pub(super) fn serve_throttled_logins(&mut self, now: Instant) {
        self.throttle.failures.remove_idle(now);
        self.throttle.forget_closed_links();
        let due = self.throttle.refusals.get_mut().partition_point(|(due, ..)| *due <= now);
        for (_, pending, reply) in Vec::from_iter(self.throttle.refusals.get_mut().drain(..due)) {
            self.answer(pending, &reply);
        }
        self.throttle.spent = self.throttle.spent.saturating_sub(CHECK_TIME);
        for _ in 0..MAX_CHECKS {
            // They have room of their own, so that a crowd of other logins does not shut them out.
            if self.throttle.spent >= CHECK_TIME || !self.signatures.has_room(MAX_CHECKS) {
                break;
            }
            let Some((mut pending, frame)) = self.throttle.next() else { break };
            let started = Instant::now();
            pending.throttled = true;
            self.check_and_dispatch(pending, &frame, &Envelope::parse(&frame.payload));
            self.take_steps(None);
            self.throttle.spent += started.elapsed();
        }
    }
}
