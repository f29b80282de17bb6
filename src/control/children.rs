//! Hubs beneath this one: the routes that they announce, and what they must be told.

use std::sync::Arc;

use serde::Serialize;

use super::login::PendingLogin;
use super::{Control, PendingRequest, send_back};
use crate::identity::{PublicKey, ReplayError, login_id};
use crate::plane::relay::Link;
use crate::routing::Claim;
use crate::wire::auth::Query;
use crate::wire::tree::{self, UpLogin};
use crate::wire::{Header, Major, NodeId, SubProto, admin, envelope};

pub(super) struct ChildHub {
    pub node: NodeId,
    pub is_ringhaul: bool,
}

impl Control {
    pub(super) fn up_login(&mut self, mut pending: PendingRequest, message: UpLogin) {
        let UpLogin { hub_id, again, tls, .. } = message;
        let mut login = message.device_login();
        // A MyFlowHub hub fills in the number even if the device, not knowing it, signed none.
        let myflowhub = self.child_hubs.get(&pending.link).is_some_and(|child| !child.is_ringhaul);
        if myflowhub
            && PublicKey::parse(&message.pubkey).is_some()
            && !pending.verdicts.signed(&message.pubkey, &login)
        {
            login.node_id = NodeId::NONE;
        }
        self.authenticate(pending, login, move |control, pending, login, node| {
            let (home, (signed_at, id)) =
                (control.home_beneath(&pending.link, hub_id), login_id(&login));
            if let Err(cause) = control.check_announced(&pending.link, home, &login) {
                return control.refuse_login(pending, &login, &cause);
            }
            let again = match control.note_login(&login, node, home) {
                Err(used @ ReplayError::Replayed(first))
                    if ![NodeId::NONE, home].contains(&first) =>
                {
                    return control.refuse_login(pending, &login, &used.to_string());
                }
                // A login that is not fresh may fill a gap, but cannot displace a newer one.
                fresh => again || fresh.is_err(),
            };
            control.note_signed(node, tls);
            let claim = Claim { node, home, login: id, signed_at, proof: Some(Arc::new(login)) };
            let waiter = PendingLogin { pending, node, wants_hub: false };
            match again {
                true => control.claim(waiter, claim, true),
                false => control.claim_unless_in_use(waiter, claim),
            }
        });
    }

    /// The hub that a device is linked to, according to the child hub on `link`. A MyFlowHub hub
    /// names the root instead.
    pub(super) fn home_beneath(&self, link: &Link, named: NodeId) -> NodeId {
        match self.child_hubs.get(link) {
            Some(child) if child.is_ringhaul && named != self.hub() => named,
            Some(child) => child.node,
            None => NodeId::NONE,
        }
    }

    pub(super) fn assist_offline(&mut self, pending: PendingRequest, query: Query) {
        let named = self.registry.by_name(&query.device_id).map(|device| device.node);
        let node = Some(query.node_id).filter(|node| *node != NodeId::NONE).or(named);
        if let Some(node) = node.filter(|node| self.tree.end_of(&pending.link) != Some(*node)) {
            self.tree.withdraw(&pending.link, node, query.login);
        }
    }

    pub(super) fn evict(&self, link: &Link, node: NodeId, login: u64) {
        let query = Query { node_id: node, login: Some(login), ..Query::default() };
        self.tell_child(link, tree::EVICT, &query);
    }

    pub(super) fn tell_children(&self, action: &str, data: &impl Serialize) {
        self.child_hubs.keys().for_each(|link| self.tell_child(link, action, data));
    }

    fn tell_child(&self, link: &Link, action: &str, data: &impl Serialize) {
        let child = self.child_hubs.get(link);
        if let Some(child) = child.filter(|child| child.is_ringhaul || action == admin::REVOKE) {
            let header = Header::new(Major::Cmd, SubProto::AUTH, self.hub(), child.node);
            send_back(link, header, envelope::encode(action, data));
        }
    }
}
