//! Rate limits on each device that is linked here, over all its links: requests and bandwidth.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Control;
use super::requests::Failure;
use crate::pace::{KeyedRateLimiter, TokenBucket};
use crate::plane::relay::Link;
use crate::wire::NodeId;
use crate::wire::auth::code;

/// A second's worth of requests may come at once.
const BURST: Duration = Duration::from_secs(1);
/// This many entries of a listing take about as long as one request.
const ENTRIES_PER_REQUEST: usize = 8;

#[derive(Default)]
pub(super) struct DeviceLimits {
    requests: RefCell<KeyedRateLimiter<NodeId>>,
    bandwidth: HashMap<NodeId, Arc<TokenBucket>>,
}

impl DeviceLimits {
    pub fn bandwidth_bucket(&mut self, node: NodeId) -> Arc<TokenBucket> {
        self.bandwidth.entry(node.device()).or_default().clone()
    }

    pub fn remove_idle(&mut self, now: Instant) {
        self.requests.get_mut().remove_idle(now);
        // A bucket that is overdrawn outlasts its links, or reconnecting would reset it.
        self.bandwidth.retain(|_, it| Arc::strong_count(it) > 1 || it.pause(now).is_some());
    }
}

impl Control {
    /// The device whose limits apply to `link`. What another hub passes on has been counted there.
    pub(super) fn limited_device(&self, link: &Link) -> Option<NodeId> {
        self.tree.end_of(link).filter(|_| !self.child_hubs.contains_key(link)).map(NodeId::device)
    }

    /// Counts one request.
    pub(super) fn count_request(&self, link: &Link) -> Result<(), Failure> {
        self.limited_device(link).map_or(Ok(()), |device| self.count_device_request(device))
    }

    /// Counts an answer of `entries`, but as no more than a second's worth, so that a long listing
    /// still ends under a low limit.
    pub(super) fn charge_listing(&self, device: NodeId, entries: usize) {
        let most = self.settings.limit.requests_per_second as usize;
        self.charge_requests(device, (entries / ENTRIES_PER_REQUEST).min(most));
    }

    /// Counts each copy of a broadcast as a request, and its bytes as sent. The link's reader has
    /// counted the bytes of the first.
    pub(super) fn charge_copies(&mut self, device: NodeId, copies: usize, bytes: usize) {
        self.charge_requests(device, copies.max(1));
        let rate = self.settings.limit.node_bytes_per_second;
        self.limits.bandwidth_bucket(device).charge(copies.saturating_sub(1) * bytes, rate);
    }

    /// Whether `device` is more than a burst ahead of either of its rates.
    pub(super) fn is_over_limits(&self, device: NodeId, now: Instant) -> bool {
        let pause = self.limits.bandwidth.get(&device).and_then(|it| it.pause(now));
        self.limits.requests.borrow().debt(&device, now).max(pause.unwrap_or_default()) >= BURST
    }

    fn charge_requests(&self, device: NodeId, count: usize) {
        if count > 0 {
            let each = BURST / self.settings.limit.requests_per_second;
            let cost = each * u32::try_from(count).unwrap_or(u32::MAX);
            self.limits.requests.borrow_mut().charge(device, Instant::now(), cost);
        }
    }

    pub(super) fn count_device_request(&self, device: NodeId) -> Result<(), Failure> {
        let (now, rate) = (Instant::now(), self.settings.limit.requests_per_second);
        if !self.limits.requests.borrow_mut().spend(device, now, BURST / rate, BURST) {
            self.stats.limited_requests.add(1);
            return Err((
                code::TOO_MANY,
                format!("above {rate} requests a second (limit.requests_per_sec)"),
            ));
        }
        Ok(())
    }
}
