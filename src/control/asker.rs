//! An auth request from its arrival to its answer.

use serde::de::DeserializeOwned;

use super::{Control, send_back};
use crate::identity::Written;
use crate::plane::relay::{Excess, Link, Receipt};
use crate::wire::auth::{Reply, code};
use crate::wire::envelope::{self, Envelope};
use crate::wire::{Header, NodeId};

/// Requests that wait for the disk. Only hubs can send this many.
const MOST_UNSTORED: usize = 16_384;

pub(super) type Then = Box<dyn FnOnce(&mut Control, Asker) + Send>;
type Handler<T> = fn(&mut Control, Asker, T);

/// A request that has not been answered.
pub(super) struct Asker {
    pub link: Link,
    pub action: String,
    /// The answer if the disk fails, for a change that holds all the same.
    pub if_unstored: Option<Box<Reply>>,
    /// It has waited in the queue of an address that keeps failing.
    pub throttled: bool,
    header: Header,
    /// While this is held, the link forwards nothing.
    _receipt: Option<Receipt>,
}

impl Control {
    /// `None` if the request has been refused unread.
    pub(super) fn receive(&self, header: Header, action: &str, receipt: Receipt) -> Option<Asker> {
        let link = receipt.link().clone();
        // One device's login must not hold up all the others behind its hub.
        let _receipt = (!self.child_hubs.contains_key(&link)).then_some(receipt);
        let asker = Asker {
            link,
            action: action.into(),
            if_unstored: None,
            throttled: false,
            header,
            _receipt,
        };
        if let Some(limit) = asker.link.unwelcome() {
            let (link, cause) = (
                asker.link.clone(),
                match limit {
                    Excess::Links => "the hub is full (limit.links)",
                    Excess::LinksPerAddress => {
                        "too many links from this address (limit.links_per_address)"
                    }
                },
            );
            tracing::warn!(peer = link.origin(), "refused a link: {cause}");
            self.refuse(asker, code::TOO_MANY, cause);
            link.close(cause);
        } else if let Err((code, cause)) = self.ration(&asker.link) {
            self.refuse(asker, code, &cause);
        } else if self.after_store.len() >= MOST_UNSTORED {
            self.refuse(asker, code::TOO_MANY, "the hub is busy");
        } else {
            return Some(asker);
        }
        None
    }

    pub(super) fn serve<T: DeserializeOwned>(
        &mut self,
        asker: Asker,
        message: &Envelope,
        handler: Handler<T>,
    ) {
        match message.data() {
            Ok(data) => handler(self, asker, data),
            Err(_) => self.turn_away(asker, code::MALFORMED, "a field has the wrong type"),
        }
    }

    pub(super) fn serve_hub<T: DeserializeOwned>(
        &mut self,
        asker: Asker,
        message: &Envelope,
        handler: Handler<T>,
    ) {
        if self.child_hubs.contains_key(&asker.link) {
            self.serve(asker, message, handler);
        } else {
            self.refuse(asker, code::FORBIDDEN, "this device may not act as a hub");
        }
    }

    /// Calls `then` once `revision` of the registry is on disk, or answers that it cannot be.
    pub(super) fn when_stored(
        &mut self,
        revision: u64,
        asker: Asker,
        then: impl FnOnce(&mut Self, Asker) + Send + 'static,
    ) {
        if self.registry.is_stored(revision) {
            then(self, asker);
        } else {
            self.after_store.push_back((revision, asker, Box::new(then)));
        }
    }

    pub(super) fn on_written(&mut self, written: Written) {
        let was_sound = self.registry.fault().is_none();
        self.registry.note_written(written);
        if let Some(fault) = self.registry.fault().filter(|_| was_sound) {
            tracing::error!("cannot write the registry, so no new device can join: {fault}");
        }
        for (revision, mut asker, then) in std::mem::take(&mut self.after_store) {
            if self.registry.fault().is_some() {
                let reply = asker.if_unstored.take().map_or_else(unstored, |reply| *reply);
                self.answer(asker, &reply);
            } else {
                self.when_stored(revision, asker, then);
            }
        }
    }

    /// The node that is asking: the link's other end, or one that it may speak for.
    pub(super) fn source_of(&self, asker: &Asker) -> NodeId {
        let named = Some(asker.header.source);
        let named = named.filter(|it| self.tree.routes().may_speak_for(&asker.link, *it));
        named.or(self.tree.end_of(&asker.link)).unwrap_or_default()
    }

    pub(super) fn turn_away(&mut self, asker: Asker, code: u32, cause: &str) {
        self.note_failure(&asker.link);
        self.refuse(asker, code, cause);
    }

    pub(super) fn refuse(&self, asker: Asker, code: u32, cause: &str) {
        self.answer(asker, &Reply::failure(code, cause));
    }

    pub(super) fn answer(&self, asker: Asker, reply: &Reply) {
        let Some(asker) = self.throttle.delay_refusal(asker, reply) else { return };
        if let Some(device) = self.rationed_device(&asker.link) {
            self.charge_listing(device, reply.items.len() + reply.roles.len());
        }
        let payload = envelope::encode(&envelope::response_to(&asker.action), reply);
        send_back(&asker.link, asker.header.reply(self.hub()), payload);
    }
}

pub(super) fn unstored() -> Reply {
    Reply::failure(code::INTERNAL, "the hub cannot write its registry; see its log")
}
