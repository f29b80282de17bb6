//! `replace_key`: a device gives itself a new key, and keeps its number, name and role.

use super::pending::unstored;
use super::requests::Failure;
use super::{Control, PendingRequest};
use crate::identity::{Device, MAX_FORMER_KEYS, PublicKey, SignedText, Verdicts};
use crate::wire::auth::{FormerKey, REPLACE_KEY, ReplaceKey, code};
use crate::wire::printable;

impl Control {
    /// The request carries its own proof, so it does not matter who passes it up.
    pub(super) fn replace_key(&mut self, mut pending: PendingRequest, request: ReplaceKey) {
        if !self.is_authority() {
            return self.ask_parent(REPLACE_KEY, &request, |control, reply| {
                control.answer(pending, &reply)
            });
        } else if self.registry.fault().is_some() {
            return self.answer(pending, &unstored());
        }
        let outcome = self.with_new_key(&request, &mut pending.verdicts);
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
        self.data.end_device(request.node_id);
        self.when_stored(self.registry.revision(), pending, move |control, pending| {
            control.answer(pending, &control.credential(request.node_id));
        });
    }

    /// By the old key and by the new one. `None` if the device is unknown.
    pub(super) fn replacement_signatures(&self, request: &ReplaceKey) -> Option<[SignedText; 2]> {
        let device = self.registry.by_node(request.node_id).filter(|device| !device.revoked)?;
        let text = request.signed_text(self.registry.tree());
        let pairs = [(&device.pubkey, &request.old_sig), (&request.pubkey, &request.new_sig)];
        Some(pairs.map(|(key, signature)| SignedText {
            key: key.clone(),
            text: text.clone(),
            signature: signature.clone(),
        }))
    }

    fn with_new_key(
        &self,
        request: &ReplaceKey,
        verdicts: &mut Verdicts,
    ) -> Result<Device, Failure> {
        let refusal = |code, cause: &str| Err((code, cause.to_owned()));
        let signatures = self.replacement_signatures(request);
        let signed =
            signatures.is_some_and(|both| both.into_iter().all(|it| verdicts.is_valid(it)));
        let device = self.registry.by_node(request.node_id).filter(|_| signed);
        let (Some(device), Some(new)) = (device, PublicKey::parse(&request.pubkey)) else {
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
