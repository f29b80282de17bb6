//! What each device may do, and the actions that report it.

use super::{Asker, Control};
use crate::identity::Grant;
use crate::wire::NodeId;
use crate::wire::auth::{Query, Reply, RoleEntry, code};

const ROLES_PER_PAGE: usize = 100;
const MOST_ROLES_PER_PAGE: usize = 1000;

impl Control {
    /// A number that no known device has may do nothing.
    pub(super) fn grant(&self, node: NodeId) -> Grant {
        let device = self.registry.by_node(node.device());
        device.map_or_else(Grant::default, |it| Grant::of(&self.settings.auth, it.node, &it.role))
    }

    /// The successful reply that describes a device.
    pub(super) fn credential(&self, node: NodeId) -> Reply {
        let device = self.registry.by_node(node.device()).cloned().unwrap_or_default();
        let Grant { role, perms } = self.grant(node);
        Reply {
            device_id: device.name,
            node_id: node,
            hub_id: self.hub(),
            role,
            perms,
            pubkey: device.pubkey,
            status: "approved".into(),
            ..Reply::ok()
        }
    }

    pub(super) fn get_perms(&mut self, asker: Asker, query: Query) {
        if self.tree.end_of(&asker.link).is_none() {
            return self.refuse(asker, code::FORBIDDEN, "log in first");
        }
        match self.registry.by_node(query.node_id.device()) {
            Some(_) => self.answer(asker, &self.credential(query.node_id)),
            None => self.refuse(asker, code::NOT_FOUND, "there is no such node"),
        }
    }

    pub(super) fn list_roles(&mut self, asker: Asker, query: Query) {
        if self.tree.end_of(&asker.link).is_none() {
            return self.refuse(asker, code::FORBIDDEN, "log in first");
        }
        let limit = if query.limit == 0 { ROLES_PER_PAGE } else { query.limit };
        let page = self.registry.devices().skip(query.offset).take(limit.min(MOST_ROLES_PER_PAGE));
        let roles = page.map(|device| {
            let Grant { role, perms } = self.grant(device.node);
            RoleEntry { node_id: device.node, role, perms }
        });
        let total = self.registry.devices().len();
        self.answer(asker, &Reply { total, roles: roles.collect(), ..Reply::ok() });
    }
}
