//! Frames for target 0: checked like a request, and charged to their sender for every copy.

use std::time::Instant;

use bytes::Bytes;

use super::Control;
use crate::plane::relay::ControlGuard;
use crate::wire::NodeId;

/// An encoded frame. Its link forwards nothing else until this is dropped.
pub(super) struct Broadcast {
    pub source: NodeId,
    pub frame: Bytes,
    pub guard: ControlGuard,
}

impl Control {
    /// A broadcast has no answer in which to refuse it, so one beyond its sender's limits waits.
    pub(super) fn broadcast(&mut self, broadcast: Broadcast) {
        let (source, from) = (broadcast.source, broadcast.guard.link());
        if !self.tree.routes().may_speak_for(from, source)
            || self.require_any_permission(from, source, "a broadcast").is_err()
        {
            return;
        }
        if let Some(device) = self.limited_device(from) {
            if self.is_over_limits(device, Instant::now()) {
                return self.delayed_broadcasts.push(broadcast);
            }
            // Child hubs pass it on, so their nodes count too.
            let copies = self.tree.online().saturating_sub(1);
            self.charge_copies(device, copies, broadcast.frame.len());
        }
        let children = self.tree.routes().children().filter(|child| *child != from);
        from.broadcast(&Vec::from_iter(children), &broadcast.frame);
    }

    pub(super) fn retry_broadcasts(&mut self) {
        std::mem::take(&mut self.delayed_broadcasts).into_iter().for_each(|it| self.broadcast(it));
    }
}
