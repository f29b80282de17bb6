//! What a device whose role has no permissions may learn of others.
//!
//! It may still share a folder, for which it must ask who is calling and whether they are still
//! there. So it may ask about itself, and about the devices that have sent it a request.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::requests::Failure;
use super::{Control, PendingRequest};
use crate::pace::LogThrottle;
use crate::plane::relay::Link;
use crate::wire::auth::{Query, code};
use crate::wire::{NodeId, printable};

const MAX_CALLERS_PER_DEVICE: usize = 4096;
/// Counted from a caller's last request, or the last question about it.
const REMEMBERED_FOR: Duration = Duration::from_secs(3600);
const SWEEP_EVERY: Duration = Duration::from_secs(60);

/// For each device, who has sent it a file request. Kept whatever its role, which may change in
/// the middle of a transfer.
#[derive(Default)]
pub(super) struct Callers {
    by_device: RefCell<HashMap<NodeId, HashMap<NodeId, Instant>>>,
    sweeps: LogThrottle,
}

impl Callers {
    pub fn note(&self, target: NodeId, caller: NodeId) {
        let mut by_device = self.by_device.borrow_mut();
        let callers = by_device.entry(target.device()).or_default();
        callers.insert(caller.device(), Instant::now());
        if callers.len() > MAX_CALLERS_PER_DEVICE {
            // The older half goes, so that the search is rare.
            let mut times: Vec<_> = callers.values().copied().collect();
            let median = *times.select_nth_unstable(MAX_CALLERS_PER_DEVICE / 2).1;
            callers.retain(|_, at| *at > median);
        }
    }

    pub fn has_called(&self, device: NodeId, caller: NodeId) -> bool {
        let by_device = self.by_device.borrow();
        by_device.get(&device.device()).is_some_and(|it| it.contains_key(&caller.device()))
    }

    /// Whether `device` may ask about `other`. Asking keeps `other` remembered.
    pub fn may_ask(&self, device: NodeId, other: NodeId) -> bool {
        let mut by_device = self.by_device.borrow_mut();
        let known = by_device.get_mut(&device.device()).and_then(|it| it.get_mut(&other.device()));
        known.map(|at| *at = Instant::now()).is_some() || device.device() == other.device()
    }

    pub fn expire(&mut self, now: Instant) {
        if self.sweeps.allows((), now, SWEEP_EVERY) {
            self.by_device.get_mut().retain(|_, callers| {
                callers.retain(|_, at| now.saturating_duration_since(*at) < REMEMBERED_FOR);
                !callers.is_empty()
            });
        }
    }
}

impl Control {
    /// Refuses `source` if its role has no permissions. Each hub on the way up checks, since one
    /// beneath it may not. What comes down has been checked above.
    pub(super) fn require_any_permission(
        &self,
        from: &Link,
        source: NodeId,
        action: &str,
    ) -> Result<(), Failure> {
        if self.is_parent(from) || source == self.hub() {
            return Ok(());
        }
        let grant = self.grant(source);
        if !grant.perms.is_empty() {
            return Ok(());
        }
        self.stats.denied_requests.add(1);
        tracing::info!(
            audit = "permission",
            allowed = false,
            peer = source.device().0,
            "denied {action:.32} for {}",
            printable(self.name_of(source)),
        );
        Err((403, format!("the role {:?} has no permissions", grant.role)))
    }

    pub(super) fn get_perms_if_visible(&mut self, pending: PendingRequest, query: Query) {
        let source = self.source_of(&pending);
        let subject = match query.device_id.as_str() {
            "" => Some(query.node_id),
            name => self.registry.by_name(name).map(|device| device.node),
        };
        if !subject.is_some_and(|subject| self.callers.may_ask(source, subject))
            && let Err((_, cause)) =
                self.require_any_permission(&pending.link, source, &pending.action)
        {
            return self.refuse(pending, code::FORBIDDEN, &cause);
        }
        self.get_perms(pending, query);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn callers_are_bounded_in_number_and_in_time() {
        let (mut callers, nas) = (Callers::default(), NodeId(2));
        let last = NodeId(10 + 2 * MAX_CALLERS_PER_DEVICE as u32);
        (10..=last.0).for_each(|caller| callers.note(nas, NodeId(caller)));
        assert!(callers.by_device.borrow()[&nas].len() <= MAX_CALLERS_PER_DEVICE);
        assert!(callers.may_ask(nas, last) && !callers.may_ask(last, nas));
        callers.expire(Instant::now() + REMEMBERED_FOR);
        assert!(callers.may_ask(nas, nas) && !callers.may_ask(nas, last));
    }
}
