//! `register`: a new device gets its number.

use super::{Asker, Control};
use crate::identity::{Device, PublicKey};
use crate::routing::Claim;
use crate::wire::auth::{self, Register, Reply, code};
use crate::wire::printable;

impl Control {
    pub(super) fn register(&mut self, asker: Asker, request: Register) {
        if let Some(fault) = auth::name_fault(&request.device_id) {
            return self.refuse(asker, code::MALFORMED, fault);
        }
        if request.device_id == self.name {
            return self.refuse(asker, code::REFUSED, "the hub has this name; use another --name");
        }
        let key = PublicKey::parse(&request.pubkey).map(|key| key.encode());
        if let Some(known) = self.registry.by_name(&request.device_id) {
            return self.refuse_known(asker, known.clone(), key);
        }
        let Some(pubkey) = key else {
            return self.refuse(asker, code::MALFORMED, "pubkey is not a P-256 key");
        };
        if self.settings.auth.require_approval.unwrap_or(!self.private) {
            let cause = "this hub admits no new devices: see auth.register.require_approval";
            return self.refuse(asker, code::REFUSED, cause);
        }
        if self.registry.fault().is_some() {
            return self.refuse_unstored(asker);
        }
        let Some(node) = self.registry.next_number() else {
            return self.refuse(asker, code::INTERNAL, "every node number has been given out");
        };
        tracing::info!(
            "{} registered from {} as node {node}",
            printable(&request.device_id),
            asker.link
        );
        self.registry.put(Device { node, name: request.device_id, pubkey, role: String::new() });
        self.when_stored(self.registry.revision(), asker, move |control, asker| {
            if request.enrol_only {
                return control.answer(asker, &control.credential(node));
            }
            let claim = Claim { node, home: control.hub(), login: 0, signed_at: 0, proof: None };
            control.claim(asker, claim);
        });
    }

    /// A public key proves nothing, so a known device must log in. If the key is its own, the
    /// answer carries the number to log in with.
    fn refuse_known(&mut self, asker: Asker, known: Device, key: Option<String>) {
        if key != Some(known.pubkey) {
            let cause = "another key has this name; use its --state, or another --name";
            return self.refuse(asker, code::REFUSED, cause);
        }
        self.when_stored(self.registry.revision_of(known.node), asker, move |control, asker| {
            let refusal = Reply::failure(code::REFUSED, "this device is registered: log in");
            control.answer(asker, &Reply { device_id: known.name, node_id: known.node, ..refusal });
        });
    }
}
