//! Whether a login is meant for the hub at which it turns up.
//!
//! A hub that a device dials could pass another hub's challenge to it, and its signature back. So
//! the hub that takes a login checks the connection that it names, and each hub above checks that
//! it names the hub from which it is announced.

use super::Control;
use crate::dial::Address;
use crate::identity::Device;
use crate::plane::relay::Link;
use crate::wire::NodeId;
use crate::wire::auth::Login;
use crate::wire::binding::Binding;

const UNBOUND: &str = "this hub takes only logins that name it (auth.require_bound_logins); \
                       upgrade ringhaul on the device, and on the hub that it dials";
const WRONG_HUB: &str = "this login was signed for another hub";

impl Control {
    /// For a login that came on the device's own link.
    pub(super) fn check_binding(&self, link: &Link, login: &Login) -> Result<(), String> {
        let Some(binding) = login.binding() else { return self.allow_unbound() };
        // This hub may have learnt its tree only since the look-up.
        let is_own_tree = ["", self.registry.tree()].contains(&&*binding.tree);
        if login.challenge().is_none() || binding.hub != self.hub() || !is_own_tree {
            return Err(WRONG_HUB.into());
        }
        let (ours, Binding { host, channel: theirs, .. }) = (link.channel(), &binding);
        let addresses = &self.settings.auth.hub_addresses;
        let dialled = host.parse::<Address>().ok();
        let is_listed = addresses
            .iter()
            .filter_map(|it| it.parse().ok())
            .any(|listed| dialled.as_ref().is_some_and(|dialled| dialled.is_same_port(&listed)));
        let meant = match (!ours.session.is_empty(), !theirs.session.is_empty()) {
            (true, true) => ours.session == theirs.session || is_listed,
            (true, false) => return Err("this login was made on an unencrypted link".into()),
            // Nothing here tells a NAT or a proxy of the operator's from another hub.
            (false, _) => {
                let uses_tls = self.registry.by_name(&login.device_id).is_some_and(|it| it.tls);
                ours == theirs || is_listed || addresses.is_empty() && !uses_tls
            }
        };
        meant.then_some(()).ok_or_else(|| {
            format!(
                "this login was made on a connection to {host:.300}, and passed on from there; \
                 if that is a proxy for this hub, add it to auth.hub_addresses"
            )
        })
    }

    /// For a login that the child hub on `link` passes up, saying that it was made at `home`.
    pub(super) fn check_announced(
        &self,
        link: &Link,
        home: NodeId,
        login: &Login,
    ) -> Result<(), String> {
        let Some(Binding { tree, hub, .. }) = login.binding() else { return self.allow_unbound() };
        let own_login = self.tree.get(home).and_then(|claim| claim.proof.as_ref());
        let is_ringhaul = own_login.is_some_and(|login| login.challenge().is_some());
        let fits = match hub {
            NodeId::NONE => !is_ringhaul,
            // A MyFlowHub hub does not say where beneath it a device is.
            hub => hub == home || !is_ringhaul && self.tree.routes().link_to(hub) == Some(link),
        };
        let ours = self.registry.tree();
        if !fits || !tree.is_empty() && !ours.is_empty() && tree != ours {
            return Err(WRONG_HUB.into());
        }
        // Only a hub that binds its own logins has checked this one's connection.
        let is_checked = is_ringhaul && own_login.is_some_and(|login| login.binding().is_some());
        if is_checked { Ok(()) } else { self.allow_unbound() }
    }

    fn allow_unbound(&self) -> Result<(), String> {
        if self.settings.auth.require_bound_logins { Err(UNBOUND.into()) } else { Ok(()) }
    }

    /// Notes that a device holds its key. With `tls`, no unencrypted link can pass on its logins
    /// from now on.
    pub(super) fn note_signed(&mut self, node: NodeId, tls: bool) {
        let device =
            self.registry.by_node(node.device()).filter(|it| it.unproven || tls && !it.tls);
        let Some(device) = device.cloned() else { return };
        // Whoever is online by registering must not gain by this. Under its own number, the login
        // replaces that link anyway.
        if node.is_temporary() && self.tree.get(device.node).is_some_and(|it| it.proof.is_none()) {
            self.tree.disconnect_device(device.node);
        }
        self.registry.put(Device { tls: tls || device.tls, unproven: false, ..device });
        self.propagate_change(node.device());
    }
}
