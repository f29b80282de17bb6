//! `replace_key`: a device gives itself a new key, and keeps its number, name and role.

use super::pending::unstored;
use super::requests::Failure;
use super::{Control, PendingRequest};
use crate::identity::{Device, PublicKey};
use crate::wire::auth::{FormerKey, REPLACE_KEY, ReplaceKey, code};
use crate::wire::printable;

/// Every former key travels with the device's record.
const MAX_FORMER_KEYS: usize = 64;

impl Control {
    /// The request carries its own proof, so it does not matter who passes it up.
    pub(super) fn replace_key(&mut self, pending: PendingRequest, request: ReplaceKey) {
        if !self.is_authority() {
            return self.ask_parent(REPLACE_KEY, &request, |control, reply| {
                control.answer(pending, &reply)
            });
        } else if self.registry.fault().is_some() {
            return self.answer(pending, &unstored());
        }
        let outcome = self.with_new_key(&request);
        let (peer, name) =
            (request.node_id.0, printable(self.name_of(request.node_id)).into_owned());
        let device = match outcome {
            Ok(device) => device,
            Err((code, cause)) => {
                let origin = pending.link.origin();
                tracing::warn!(
                    audit = "rekey",
                    allowed = false,
                    peer = origin,
                    "refused a new key for {name:?}: {cause}"
                );
                return self.refuse(pending, code, &cause);
            }
        };
        tracing::info!(audit = "rekey", allowed = true, peer, "{name} has replaced its key");
        self.registry.put(device);
        self.propagate_change(request.node_id);
        // That closes the requester's link too, so it learns the outcome by logging in again.
        self.tree.disconnect_device(request.node_id);
        self.when_stored(self.registry.revision(), pending, move |control, pending| {
            control.answer(pending, &control.credential(request.node_id));
        });
    }

    fn with_new_key(&self, request: &ReplaceKey) -> Result<Device, Failure> {
        let refusal = |code, cause: &str| Err((code, cause.to_owned()));
        let device = self.registry.by_node(request.node_id).filter(|device| !device.revoked);
        let text = request.signed_text(self.registry.tree());
        let signed =
            |key, signature| PublicKey::parse(key).filter(|it| it.verifies(&text, signature));
        let device = device.filter(|device| signed(&device.pubkey, &request.old_sig).is_some());
        let (Some(device), Some(new)) = (device, signed(&request.pubkey, &request.new_sig)) else {
            return refusal(code::REFUSED, "the device is unknown, or a signature is false");
        };
        if !self.is_root() || device.node == self.hub() {
            return refusal(code::FORBIDDEN, "only a ringhaul root replaces keys, and not its own");
        } else if new.encode() != request.pubkey
            || self.registry.devices().any(|it| it.has_had(&request.pubkey))
        {
            return refusal(code::MALFORMED, "the key is not a new one, in its usual encoding");
        } else if device.former_keys.len() == MAX_FORMER_KEYS {
            return refusal(code::FORBIDDEN, "its key has been replaced too often; enrol it anew");
        }
        let mut device = device.clone();
        let pubkey = std::mem::replace(&mut device.pubkey, request.pubkey.clone());
        device.former_keys.push(FormerKey { pubkey, sig: request.old_sig.clone() });
        Ok(device)
    }
}
