//! A branch's copy of its devices' records, and keeping it up to date.
//!
//! A record is fetched when first needed, so every hub holds those of all the nodes beneath it.
//! Changes are passed down as they happen, and all is fetched again whenever the root comes back.

use super::Control;
use crate::identity::{ACT_AS_HUB, Device, Grant, ParentGrant};
use crate::wire::auth::{Query, Reply, code};
use crate::wire::envelope::OK;
use crate::wire::{NodeId, admin, tree};

/// Queries in flight during a refresh, so that logins do not queue behind them all.
const REFRESH_WINDOW: usize = 32;

/// The device, `None` if there is no such device, or the answer that says why that is not known.
pub(super) type DeviceLookup = Result<Option<Device>, Box<Reply>>;

impl Query {
    pub(super) fn by_name(name: &str) -> Self {
        Self { device_id: name.into(), ..Self::default() }
    }
}

impl Control {
    fn known(&self, query: &Query) -> Option<Device> {
        match query.device_id.as_str() {
            "" => self.registry.by_node(query.node_id.device()).cloned(),
            name => self.registry.by_name(name).cloned(),
        }
    }

    pub(super) fn find_device(
        &mut self,
        query: Query,
        then: impl FnOnce(&mut Self, DeviceLookup) + Send + 'static,
    ) {
        match self.known(&query) {
            Some(device) => then(self, Ok(Some(device))),
            None => self.fetch_device(query, then),
        }
    }

    /// As [`Self::find_device`], but asks the parent even if we have a copy.
    pub(super) fn fetch_device(
        &mut self,
        query: Query,
        then: impl FnOnce(&mut Self, DeviceLookup) + Send + 'static,
    ) {
        if self.is_root() {
            return then(self, Ok(self.known(&query)));
        }
        let asked = Query { node_id: query.node_id.device(), ..Query::by_name(&query.device_id) };
        self.ask_parent(tree::ASSIST_QUERY_CREDENTIAL, &asked, move |control, reply| {
            match reply.code {
                OK => control.cache_device(reply),
                code::REFUSED | code::NOT_FOUND => control.remove_cached_device(&query.device_id),
                _ => return then(control, Err(reply.into())),
            }
            then(control, Ok(control.known(&query)));
        });
    }

    /// Caches the parent's record of a device.
    pub(super) fn cache_device(&mut self, reply: Reply) {
        let Reply {
            device_id: name, node_id, pubkey, role, perms, tls, former_keys, unproven, ..
        } = reply;
        let myflowhub = self.parent_state.parent.as_ref().is_some_and(|parent| !parent.is_ringhaul);
        let (node, above) =
            (node_id.device(), Some(ParentGrant { grant: Grant { role, perms }, myflowhub }));
        if node == NodeId::NONE || name.is_empty() {
            return;
        }
        let displaced = [self.registry.by_name(&name), self.registry.by_node(node)].map(|old| {
            old.filter(|old| (old.node, &old.name) != (node, &name)).map(|old| old.name.clone())
        });
        displaced.into_iter().flatten().for_each(|name| self.remove_cached_device(&name));
        let old = self.registry.by_name(&name).cloned();
        // Beneath a MyFlowHub hub, roles given and revocations made here are ours to keep.
        let kept = old.clone().filter(|_| myflowhub).unwrap_or_default();
        let same_key = old.as_ref().filter(|old| old.pubkey == pubkey);
        let tls = tls || same_key.is_some_and(|old| old.tls);
        let unproven = unproven && same_key.is_none_or(|old| old.unproven);
        if old.is_some() && same_key.is_none() && !myflowhub && node != self.hub() {
            self.tree.disconnect_device(node);
            self.data.end_device(node);
        }
        let device = Device { node, name, pubkey, above, tls, former_keys, unproven, ..kept };
        if old.as_ref() != Some(&device) {
            self.registry.put(device);
            old.into_iter().for_each(|_| self.propagate_change(node));
        }
    }

    /// The parent says that a device has changed. That matters only if we know it.
    pub(super) fn update_cached_device(&mut self, reply: Reply) {
        if self.registry.by_name(&reply.device_id).is_some() {
            self.cache_device(reply);
        }
    }

    /// The parent says that there is no such device, or not any more.
    pub(super) fn remove_cached_device(&mut self, name: &str) {
        let known = self.registry.by_name(name).filter(|it| it.node != self.hub() && !it.revoked);
        if let Some(device) = known.cloned() {
            self.propagate_revocation(&device);
            self.registry.forget(device.node);
        }
    }

    pub(super) fn propagate_change(&mut self, node: NodeId) {
        self.tell_children(tree::CREDENTIAL_CHANGED, &self.credential(node));
        if !self.grant(node).allows(ACT_AS_HUB)
            && self.child_hubs.values().any(|hub| hub.node == node)
        {
            self.tree.disconnect_device(node);
        }
    }

    pub(super) fn propagate_revocation(&mut self, device: &Device) {
        let query = Query { node_id: device.node, ..Query::by_name(&device.name) };
        self.tell_children(admin::REVOKE, &query);
        self.tree.disconnect_device(device.node);
        self.data.end_device(device.node);
    }

    pub(super) fn refresh_all(&mut self) {
        self.parent_state.stale =
            self.registry.devices().map(|device| device.name.clone()).collect();
        self.refresh_more();
    }

    /// Also called on each tick, since a query that fails does not start the next.
    pub(super) fn refresh_more(&mut self) {
        for _ in self.parent_state.refreshing..REFRESH_WINDOW {
            let Some(name) = self.parent_state.stale.pop_front() else { return };
            self.parent_state.refreshing += 1;
            self.fetch_device(Query::by_name(&name), move |control, found| {
                control.parent_state.refreshing -= 1;
                match found {
                    Ok(_) => control.refresh_more(),
                    Err(_) if control.position().rooted => {
                        control.parent_state.stale.push_back(name)
                    }
                    Err(_) => {}
                }
            });
        }
    }
}
