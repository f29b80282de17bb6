//! An auth request from its arrival to its answer.

use std::net::IpAddr;

use serde::de::DeserializeOwned;

use super::{Control, send_back};
use crate::identity::{Verdicts, Written};
use crate::plane::relay::{ControlGuard, Link, LinkLimit};
use crate::wire::auth::{Reply, code};
use crate::wire::envelope::{self, Envelope};
use crate::wire::{Header, NodeId};

/// Requests that wait for the disk. Only hubs can send this many.
const MAX_UNSTORED: usize = 16_384;

pub(super) type Callback = Box<dyn FnOnce(&mut Control, PendingRequest) + Send>;
type Handler<T> = fn(&mut Control, PendingRequest, T);

/// A request that has not been answered.
pub(super) struct PendingRequest {
    pub link: Link,
    pub action: String,
    /// The answer if the disk fails, for a change that holds all the same.
    pub if_unstored: Option<Box<Reply>>,
    /// It has waited in the queue of an address that keeps failing.
    pub throttled: bool,
    /// The address that it counts against if it fails, if it is an attempt to log in.
    pub attempt_from: Option<IpAddr>,
    pub verdicts: Verdicts,
    /// A MyFlowHub hub sends a device's frames right behind its announcement, so they wait for the
    /// check of that, but for nothing slower.
    pub hub_guard: Option<ControlGuard>,
    header: Header,
    /// While this is held, the link forwards nothing.
    _guard: Option<ControlGuard>,
}

impl Control {
    /// `None` if the request has been refused unread.
    pub(super) fn receive(
        &self,
        header: Header,
        action: &str,
        guard: ControlGuard,
    ) -> Option<PendingRequest> {
        let link = guard.link().clone();
        // One device's login must not hold up all the others behind its hub.
        let (_guard, hub_guard) = match self.child_hubs.get(&link) {
            Some(child) => (None, (!child.is_ringhaul).then_some(guard)),
            None => (Some(guard), None),
        };
        let pending = PendingRequest {
            link,
            action: action.into(),
            if_unstored: None,
            throttled: false,
            attempt_from: None,
            verdicts: Verdicts::default(),
            hub_guard,
            header,
            _guard,
        };
        if let Some(limit) = pending.link.exceeded_limit() {
            let (link, cause) = (
                pending.link.clone(),
                match limit {
                    LinkLimit::Links => "the hub is full (limit.links)",
                    LinkLimit::LinksPerAddress => {
                        "too many links from this address (limit.links_per_address)"
                    }
                },
            );
            tracing::warn!(peer = link.origin(), "refused a link: {cause}");
            self.refuse(pending, code::TOO_MANY, cause);
            link.close(cause);
        } else if let Err((code, cause)) = self.count_request(&pending.link) {
            self.refuse(pending, code, &cause);
        } else if self.after_store.len() >= MAX_UNSTORED {
            self.refuse(pending, code::TOO_MANY, "the hub is busy");
        } else {
            return Some(pending);
        }
        None
    }

    pub(super) fn serve<T: DeserializeOwned>(
        &mut self,
        pending: PendingRequest,
        message: &Envelope,
        handler: Handler<T>,
    ) {
        match message.data() {
            Ok(data) => handler(self, pending, data),
            Err(_) => self.refuse_and_count_failure(
                pending,
                code::MALFORMED,
                "a field has the wrong type",
            ),
        }
    }

    pub(super) fn serve_hub<T: DeserializeOwned>(
        &mut self,
        pending: PendingRequest,
        message: &Envelope,
        handler: Handler<T>,
    ) {
        if self.child_hubs.contains_key(&pending.link) {
            self.serve(pending, message, handler);
        } else {
            self.refuse(pending, code::FORBIDDEN, "this device may not act as a hub");
        }
    }

    /// Calls `then` once `revision` of the registry is on disk, or answers that it cannot be.
    pub(super) fn when_stored(
        &mut self,
        revision: u64,
        pending: PendingRequest,
        then: impl FnOnce(&mut Self, PendingRequest) + Send + 'static,
    ) {
        if self.registry.is_stored(revision) {
            then(self, pending);
        } else {
            self.after_store.push_back((revision, pending, Box::new(then)));
        }
    }

    pub(super) fn on_written(&mut self, written: Written) {
        let was_sound = self.registry.fault().is_none();
        self.registry.note_written(written);
        if let Some(fault) = self.registry.fault().filter(|_| was_sound) {
            tracing::error!("cannot write the registry, so no new device can join: {fault}");
        }
        for (revision, mut pending, then) in std::mem::take(&mut self.after_store) {
            if self.registry.fault().is_some() {
                let reply = pending.if_unstored.take().map_or_else(unstored, |reply| *reply);
                self.answer(pending, &reply);
            } else {
                self.when_stored(revision, pending, then);
            }
        }
    }

    /// The node that is asking: the link's other end, or one that it may speak for.
    pub(super) fn source_of(&self, pending: &PendingRequest) -> NodeId {
        let named = Some(pending.header.source);
        let named = named.filter(|it| self.tree.routes().may_speak_for(&pending.link, *it));
        named.or(self.tree.end_of(&pending.link)).unwrap_or_default()
    }

    pub(super) fn refuse_and_count_failure(
        &mut self,
        pending: PendingRequest,
        code: u32,
        cause: &str,
    ) {
        self.record_failure(&pending.link);
        self.refuse(pending, code, cause);
    }

    pub(super) fn refuse(&self, pending: PendingRequest, code: u32, cause: &str) {
        self.answer(pending, &Reply::failure(code, cause));
    }

    pub(super) fn answer(&self, pending: PendingRequest, reply: &Reply) {
        let Some(pending) = self.throttle.delay_refusal(pending, reply) else { return };
        if let Some(device) = self.limited_device(&pending.link) {
            self.charge_listing(device, reply.items.len() + reply.roles.len());
        }
        let payload = envelope::encode(&envelope::response_to(&pending.action), reply);
        send_back(&pending.link, pending.header.reply(self.hub()), payload);
    }
}

pub(super) fn unstored() -> Reply {
    Reply::failure(code::INTERNAL, "the hub cannot write its registry; see its log")
}
