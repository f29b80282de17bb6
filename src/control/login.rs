//! `login`: a known device proves who it is, and its link gets a route.

use std::sync::Arc;

use super::{Asker, Control};
use crate::identity::{PublicKey, mark_of};
use crate::plane::relay::{Link, Peer};
use crate::routing::{Claim, Refusal, Standing};
use crate::wire::auth::{Login, Reply, code};
use crate::wire::{NodeId, printable, unix_now};

impl Control {
    pub(super) fn login(&mut self, asker: Asker, login: Login) {
        if !login.lookup.is_empty() {
            return self.look_up(asker, &login);
        }
        if login.device_id.is_empty() {
            return self.refuse(asker, code::MALFORMED, "device_id is missing");
        }
        let (signed_at, mark) = mark_of(&login);
        match self.check_login(&login, &asker.link) {
            Ok(node) => {
                let (home, proof) = (self.hub(), Some(Arc::new(login)));
                let claim = Claim { node, home, login: mark, signed_at, proof };
                // A login that is not bound to its link could be replayed after a crash, unless it
                // is on record first. A full disk must not lock known devices out, though.
                let bound = claim.proof.as_ref().is_some_and(|login| login.challenge().is_some());
                let revision = match bound || self.registry.fault().is_some() {
                    true => self.registry.revision_of(node.device()),
                    false => self.registry.revision(),
                };
                self.when_stored(revision, asker, |control, asker| control.claim(asker, claim));
            }
            Err(cause) => {
                let name = printable(&login.device_id);
                tracing::warn!("refused the login of {name:.128} from {}: {cause}", asker.link);
                // Clocks get set right, so a node that serves should keep trying.
                let retry =
                    unix_now().abs_diff(signed_at) > self.settings.auth.login_window.as_secs();
                self.answer(asker, &Reply { retry, ..Reply::failure(code::REFUSED, cause) });
            }
        }
    }

    fn look_up(&mut self, asker: Asker, login: &Login) {
        let device = self.registry.by_name(&login.lookup).filter(|it| it.pubkey == login.pubkey);
        let node_id = device.map_or(NodeId::NONE, |device| device.node);
        self.when_stored(self.registry.revision_of(node_id), asker, move |control, asker| {
            let challenge = control.challenge(&asker.link);
            let refusal = Reply::failure(code::REFUSED, "not logged in");
            control.answer(asker, &Reply { node_id, challenge, ..refusal });
        });
    }

    /// No other link of any hub has this one, so a login that quotes it is good nowhere else.
    fn challenge(&self, link: &Link) -> String {
        format!("{}-{}", self.run_id, link.id())
    }

    /// The number that `login` is good for.
    fn check_login(&mut self, login: &Login, link: &Link) -> Result<NodeId, String> {
        if login.challenge().is_some_and(|quoted| quoted != self.challenge(link)) {
            return Err("this login was signed for another link".into());
        }
        let device = self.registry.by_name(&login.device_id);
        let key = device.and_then(|device| PublicKey::parse(&device.pubkey));
        let Some(device) = device.filter(|_| key.is_some_and(|key| key.signed(login))) else {
            return Err("the device is unknown, or the signature is false".into());
        };
        let node = if login.node_id == NodeId::NONE { device.node } else { login.node_id };
        if node.device() != device.node {
            return Err(format!("{node} is not a number of this device"));
        }
        let window = self.settings.auth.login_window.as_secs();
        let fresh = self.registry.admit_login(mark_of(login), unix_now(), window);
        fresh.map(|()| node).map_err(|stale| stale.to_string())
    }

    pub(super) fn claim(&mut self, asker: Asker, claim: Claim<Arc<Login>>) {
        // The `Closed` event may have come and gone, and nothing else would end this route.
        if !asker.link.is_closed() {
            self.tree.claim(asker.link.clone(), claim, false, asker);
        }
    }

    pub(super) fn finish_login(&mut self, asker: Asker, outcome: Result<(), Refusal>) {
        let Some(node) = self.tree.end_of(&asker.link).filter(|_| outcome.is_ok()) else {
            return self.refuse(asker, code::TAKEN, "the number is in use");
        };
        let proof = self.tree.get(node).and_then(|claim| claim.proof.as_ref());
        let ours = proof.is_some_and(|login| login.challenge().is_some());
        asker.link.set_kind(if ours { Peer::Windowed } else { Peer::Plain });
        asker.link.set_standing(Standing::LoggedIn);
        self.answer(asker, &self.credential(node));
    }
}
