//! What each device that is linked here may use, over all its links: requests and bandwidth.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Control;
use super::requests::Failure;
use crate::pace::{Allowance, Ledger};
use crate::plane::relay::Link;
use crate::wire::NodeId;
use crate::wire::auth::code;

/// A second's worth of requests may come at once.
const BURST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Rations {
    requests: RefCell<Ledger<NodeId>>,
    bandwidth: HashMap<NodeId, Arc<Allowance>>,
}

impl Rations {
    pub fn allowance(&mut self, node: NodeId) -> Arc<Allowance> {
        self.bandwidth.entry(node.device()).or_default().clone()
    }

    pub fn forget_the_idle(&mut self, now: Instant) {
        self.requests.get_mut().forget_the_clear(now);
        self.bandwidth.retain(|_, allowance| Arc::strong_count(allowance) > 1);
    }
}

impl Control {
    /// Counts one request. Those that another hub passes on have been counted there.
    pub(super) fn ration(&self, link: &Link) -> Result<(), Failure> {
        let direct = self.tree.end_of(link).filter(|_| !self.child_hubs.contains_key(link));
        let Some(device) = direct.map(NodeId::device) else { return Ok(()) };
        let (now, rate) = (Instant::now(), self.settings.limit.requests_per_second);
        if !self.rations.requests.borrow_mut().spend(device, now, BURST / rate, BURST) {
            self.stats.limited_requests.add(1);
            return Err((
                code::TOO_MANY,
                format!("above {rate} requests a second (limit.requests_per_sec)"),
            ));
        }
        Ok(())
    }
}
