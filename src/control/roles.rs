//! What each device may do.

use super::{Asker, Control};
use crate::identity::{Device, Grant};
use crate::wire::NodeId;
use crate::wire::auth::{Query, Reply, code};

impl Control {
    /// A number that no known device has may do nothing.
    pub(super) fn grant(&self, node: NodeId) -> Grant {
        let auth = &self.settings.auth;
        let given_here =
            |it: &Device| !it.role.is_empty() || auth.node_roles.contains_key(&it.node);
        match self.registry.by_node(node.device()) {
            None | Some(Device { revoked: true, .. }) => Grant::default(),
            Some(own) if own.node == self.hub() && self.is_authority() => Grant::of_owner(),
            Some(device @ Device { above: Some(above), .. })
                if !above.stock || !given_here(device) =>
            {
                above.grant.clone()
            }
            Some(device) => Grant::of(auth, device.node, &device.role),
        }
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
            tree: self.registry.tree().into(),
            status: "approved".into(),
            ..Reply::ok()
        }
    }

    /// Also answers a child hub's `assist_query_credential`.
    pub(super) fn get_perms(&mut self, asker: Asker, query: Query) {
        let (name, asked) = (query.device_id.clone(), query.node_id);
        self.find_device(query, move |control, found| match found {
            Ok(Some(Device { node, revoked: false, .. })) => {
                let shown = if asked.device() == node { asked } else { node };
                control.when_stored(
                    control.registry.revision_of(node),
                    asker,
                    move |control, asker| {
                        control.answer(asker, &control.credential(shown));
                    },
                );
            }
            Ok(_) => {
                let unknown = Reply::failure(code::REFUSED, "there is no such device");
                control.answer(asker, &Reply { device_id: name, ..unknown });
            }
            Err(reply) => control.answer(asker, &Reply { device_id: name, ..*reply }),
        });
    }
}
