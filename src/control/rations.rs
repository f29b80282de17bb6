//! What each device that is linked here may use, over all its links: requests and bandwidth.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Control;
use super::requests::Failure;
use crate::plane::relay::{Allowance, Link};
use crate::wire::NodeId;
use crate::wire::auth::code;

/// A second's worth of requests may come at once.
const BURST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Rations {
    /// When each device's requests so far will have been paid for.
    requests: RefCell<HashMap<NodeId, Instant>>,
    bandwidth: HashMap<NodeId, Arc<Allowance>>,
}

impl Rations {
    pub fn allowance(&mut self, node: NodeId) -> Arc<Allowance> {
        self.bandwidth.entry(node.device()).or_default().clone()
    }

    pub fn forget_the_idle(&mut self, now: Instant) {
        self.requests.get_mut().retain(|_, paid_until| *paid_until > now);
        self.bandwidth.retain(|_, allowance| Arc::strong_count(allowance) > 1);
    }
}

impl Control {
    /// Counts one request. Those that another hub passes on have been counted there.
    pub(super) fn ration(&self, link: &Link) -> Result<(), Failure> {
        let direct = self.tree.end_of(link).filter(|_| !self.child_hubs.contains_key(link));
        let Some(device) = direct.map(NodeId::device) else { return Ok(()) };
        let (now, rate) = (Instant::now(), self.settings.limit.requests_per_second);
        let mut requests = self.rations.requests.borrow_mut();
        let paid_until = requests.entry(device).or_insert(now);
        if *paid_until >= now + BURST {
            self.stats.limited_requests.add(1);
            return Err((
                code::TOO_MANY,
                format!("above {rate} requests a second (limit.requests_per_sec)"),
            ));
        }
        *paid_until = now.max(*paid_until) + BURST / rate;
        Ok(())
    }
}
