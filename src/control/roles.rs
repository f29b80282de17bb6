//! What each device may do.

use super::{Control, PendingRequest};
use crate::identity::{Device, Grant};
use crate::wire::NodeId;
use crate::wire::auth::{Query, Reply, code};

impl Control {
    /// A number that no known device has may do nothing.
    pub(super) fn grant(&self, node: NodeId) -> Grant {
        let configured = self.configured_role(node.device());
        let given_here = |it: &Device| !it.role.is_empty() || configured.is_some();
        match self.registry.by_node(node.device()) {
            None | Some(Device { revoked: true, .. }) => Grant::default(),
            Some(own) if own.node == self.hub() && self.is_authority() => Grant::of_owner(),
            Some(device @ Device { above: Some(above), .. })
                if !above.myflowhub || !given_here(device) =>
            {
                above.grant.clone()
            }
            Some(device) => Grant::of(&self.settings.auth, configured.unwrap_or(&device.role)),
        }
    }

    /// The role that `auth.node_roles` gives a device. An entry for its key wins.
    pub(super) fn configured_role(&self, node: NodeId) -> Option<&str> {
        let by_number = || self.settings.auth.node_roles.by_number.get(&node).map(String::as_str);
        self.role_by_key(node).or_else(by_number)
    }

    /// Such a device must sign its login: anyone can register with a public key.
    pub(super) fn role_by_key(&self, node: NodeId) -> Option<&str> {
        let mut entries = self.settings.auth.node_roles.by_key.iter();
        entries
            .rfind(|(key, _)| self.registry.holder_of(key) == Some(node))
            .map(|(_, role)| &**role)
    }

    /// The number for a new device. One that `auth.node_roles` names may have been another's
    /// before the registry was lost, so only a new tree gives it out, to a device that registers
    /// `open`ly: on loopback, with no permit.
    pub(super) fn next_number(&mut self, open: bool) -> Option<NodeId> {
        let mut node = self.registry.next_number()?;
        let is_setup = open && self.registry.is_new();
        while !is_setup && self.settings.auth.node_roles.by_number.contains_key(&node) {
            tracing::warn!(
                "skipped the number {node}, which auth.node_roles names but no device has; name \
                 the device by its key there, as `ringhaul admin devices` shows it"
            );
            node = NodeId(node.0 + 1);
        }
        (node <= NodeId::LAST_DEVICE).then_some(node)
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
            former_keys: device.former_keys,
            tls: device.tls,
            unproven: device.unproven,
            tree: self.registry.tree().into(),
            status: "approved".into(),
            ..Reply::ok()
        }
    }

    /// Also answers a child hub's `assist_query_credential`.
    pub(super) fn get_perms(&mut self, pending: PendingRequest, query: Query) {
        let (name, asked) = (query.device_id.clone(), query.node_id);
        self.find_device(query, move |control, found| match found {
            Ok(Some(Device { node, revoked: false, .. })) => {
                let shown = if asked.device() == node { asked } else { node };
                control.when_stored(
                    control.registry.revision_of(node),
                    pending,
                    move |control, pending| {
                        control.answer(pending, &control.credential(shown));
                    },
                );
            }
            Ok(_) => {
                let unknown = Reply::failure(code::REFUSED, "there is no such device");
                control.answer(pending, &Reply { device_id: name, ..unknown });
            }
            Err(reply) => control.answer(pending, &Reply { device_id: name, ..*reply }),
        });
    }
}
