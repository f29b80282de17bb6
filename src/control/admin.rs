//! Administration: who may ask for what, and roles and revocation. Each request goes up to the
//! authority.

use super::pending::unstored;
use super::requests::Failure;
use super::{Control, PendingRequest};
use crate::identity::{APPROVE, Device, Grant, ISSUE_PERMITS, PublicKey, perms_of};
use crate::wire::admin::{self, Item};
use crate::wire::auth::{self, Query, Reply, RoleEntry, code};
use crate::wire::{NodeId, printable};

const ITEMS_PER_PAGE: usize = 100;
const MAX_ITEMS_PER_PAGE: usize = 1000;

type Handler = fn(&mut Control, &Query) -> Result<Reply, Failure>;

/// What the asking device must have.
#[derive(Clone, Copy)]
enum Requirement {
    Perm(&'static str),
    AnyPerm,
    /// The root's own key, on a link to the root itself.
    RootKey,
}

/// What an action does to the registry, which decides what happens to it on a full disk.
#[derive(Clone, Copy, PartialEq)]
enum Effect {
    Reads,
    /// It changes only what is never stored.
    Transient,
    /// It is of no use until it is stored.
    Writes,
    /// It holds at once, and is stored when that is possible.
    Restricts,
}

const ACTIONS: [(&str, Requirement, Effect, Handler); 11] = {
    use {Effect::*, Requirement::*};
    [
        (admin::ISSUE_PERMIT, Perm(ISSUE_PERMITS), Writes, Control::issue_permit),
        (admin::REVOKE_PERMIT, Perm("auth.permit.revoke"), Restricts, Control::revoke_permit),
        (admin::LIST_PERMITS, Perm("auth.permit.list"), Reads, Control::list_permits),
        (admin::LIST_PENDING, Perm("auth.pending.list"), Reads, Control::list_pending),
        (admin::APPROVE, Perm(APPROVE), Writes, Control::approve),
        (admin::REJECT, Perm("auth.register.reject"), Transient, Control::reject),
        (admin::REVOKE, Perm("auth.revoke"), Restricts, Control::revoke),
        (admin::SET_ROLE, Perm("auth.role.set"), Restricts, Control::set_role),
        (admin::LIST_DEVICES, Perm("auth.device.list"), Reads, Control::list_devices),
        (admin::SNAPSHOT, RootKey, Writes, Control::snapshot),
        (auth::LIST_ROLES, AnyPerm, Reads, Control::list_roles),
    ]
};

pub(super) fn serves(action: &str) -> bool {
    ACTIONS.iter().any(|(known, ..)| *known == action)
}

pub(super) fn page<T>(query: &Query, all: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    let limit = if query.limit == 0 { ITEMS_PER_PAGE } else { query.limit };
    all.skip(query.offset).take(limit.min(MAX_ITEMS_PER_PAGE))
}

pub(super) fn listed(total: usize, items: impl Iterator<Item = Item>) -> Reply {
    Reply { total, items: items.collect(), ..Reply::ok() }
}

impl Control {
    pub(super) fn administer(&mut self, mut pending: PendingRequest, mut query: Query) {
        let relayed = self.child_hubs.get(&pending.link).is_some_and(|child| child.is_ringhaul);
        if !relayed {
            query.actor = self.tree.end_of(&pending.link).unwrap_or_default();
        } else if !self.tree.routes().may_speak_for(&pending.link, query.actor) {
            let sender = self.tree.end_of(&pending.link).unwrap_or_default();
            let cause = "the asking node is not beneath that hub".into();
            return self.refuse_admin(pending, sender, (code::FORBIDDEN, cause));
        }
        if !self.is_authority() {
            let action = pending.action.clone();
            return self
                .ask_parent(&action, &query, |control, reply| control.answer(pending, &reply));
        }
        let found = ACTIONS.iter().find(|(known, ..)| *known == pending.action);
        let &(action, needs, effect, handler) = found.expect("only served actions come here");
        let outcome = self.check_requirement(needs, query.actor, relayed).and_then(|()| {
            if effect == Effect::Writes {
                self.check_writable()?;
            }
            handler(self, &query)
        });
        let reply = match outcome {
            Err(failure) => return self.refuse_admin(pending, query.actor, failure),
            Ok(reply) if effect == Effect::Reads => return self.answer(pending, &reply),
            Ok(reply) => reply,
        };
        let (actor, name) = (query.actor.device(), printable(&reply.device_id));
        tracing::info!(
            audit = "admin",
            allowed = true,
            peer = actor.0,
            action,
            role = Some(reply.role.as_str()).filter(|role| !role.is_empty()),
            "node {actor} did {action} for the device {name:?}"
        );
        if effect == Effect::Transient {
            return self.answer(pending, &reply);
        } else if effect == Effect::Restricts {
            let msg = "the change is in force but not saved yet: the hub cannot write its \
                       registry, and keeps trying; if it stops before then, make the change again";
            let unsaved = Reply { code: admin::UNSAVED, msg: msg.into(), ..reply.clone() };
            pending.if_unstored = Some(unsaved.into());
        }
        self.when_stored(self.registry.revision(), pending, move |control, pending| {
            control.answer(pending, &reply)
        });
    }

    fn check_requirement(
        &self,
        needs: Requirement,
        actor: NodeId,
        relayed: bool,
    ) -> Result<(), Failure> {
        let grant = self.grant(actor);
        let cause = match needs {
            Requirement::Perm(perm) if !grant.allows(perm) => {
                format!("the role {:?} lacks the permission {perm}", grant.role)
            }
            Requirement::AnyPerm if grant.perms.is_empty() => {
                format!("the role {:?} has no permission", grant.role)
            }
            Requirement::RootKey if relayed || !self.is_root() || actor.device() != self.hub() => {
                "only the root's own key may do this, on the root's machine".into()
            }
            _ => return Ok(()),
        };
        Err((code::FORBIDDEN, cause))
    }

    fn check_writable(&self) -> Result<(), Failure> {
        self.registry.fault().map_or(Ok(()), |_| Err((code::INTERNAL, unstored().msg)))
    }

    fn refuse_admin(&self, pending: PendingRequest, actor: NodeId, (code, cause): Failure) {
        let (actor, action) = (actor.device(), pending.action.as_str());
        tracing::warn!(
            audit = "admin",
            allowed = false,
            peer = actor.0,
            action,
            "refused {action} to node {actor}: {}",
            printable(&cause)
        );
        self.refuse(pending, code, &cause);
    }

    /// The name and the permissions of the role that `query` gives.
    pub(super) fn role_to_give(&self, query: &Query) -> Result<Grant, Failure> {
        let auth = &self.settings.auth;
        let role = if query.role.is_empty() { &auth.default_role } else { &query.role };
        let undefined = || (code::MALFORMED, format!("no role {role:.64} is in auth.role_perms"));
        Ok(Grant { role: role.clone(), perms: perms_of(auth, role).ok_or_else(undefined)? })
    }

    /// `device_id` is a name or a number. Beside a `node_id`, or alone, it must fit only one device.
    fn named_device(&self, query: &Query) -> Result<&Device, Failure> {
        let (word, given) =
            (&query.device_id, Some(query.node_id).filter(|it| *it != NodeId::NONE));
        let number = given.or(word.parse().ok().map(NodeId));
        match (self.registry.by_name(word), number.and_then(|it| self.registry.by_node(it))) {
            (Some(named), Some(numbered)) if named.node != numbered.node => {
                let (first, second) = (named.node, numbered.node);
                let cause = format!(
                    "that could be node {first}, whose name is {word:?}, or node {second}, whose \
                     name is {:?}; write `--number {first}` or `--number {second}`",
                    numbered.name
                );
                Err((code::TAKEN, cause))
            }
            (Some(device), _) | (_, Some(device)) => Ok(device),
            _ => {
                let word =
                    given.filter(|_| word.is_empty()).map_or(word.clone(), |it| it.to_string());
                Err((code::NOT_FOUND, format!("there is no device {word:.128}")))
            }
        }
    }

    /// The device that `query` names. Nobody may act on one that holds more than they do.
    fn subject(&self, query: &Query) -> Result<Device, Failure> {
        let device = self.named_device(query)?;
        if device.node == self.hub() {
            Err((code::FORBIDDEN, "that is the hub itself".into()))
        } else if !self.grant(query.actor).covers(&self.grant(device.node).perms) {
            Err((code::FORBIDDEN, "that device may do more than yours".into()))
        } else {
            Ok(device.clone())
        }
    }

    fn revoke(&mut self, query: &Query) -> Result<Reply, Failure> {
        let device = Device { revoked: true, ..self.subject(query)? };
        self.registry.put(device.clone());
        self.drop_permits(|permit| permit.name == device.name || permit.issuer == device.node);
        self.propagate_revocation(&device);
        Ok(Reply { device_id: device.name, node_id: device.node, ..Reply::ok() })
    }

    fn set_role(&mut self, query: &Query) -> Result<Reply, Failure> {
        let Grant { role, perms } = self.role_to_give(query)?;
        if !self.grant(query.actor).covers(&perms) {
            return Err(exceeds_own_role(&role));
        }
        let device = Device { role, ..self.subject(query)? };
        let node = device.node;
        if device.revoked {
            return Err((code::TAKEN, "the device has been revoked".into()));
        } else if self.configured_role(node).is_some() {
            return Err((code::TAKEN, "auth.node_roles sets the role of this device".into()));
        } else if !self.grant(node).covers(&perms) {
            self.check_writable()?;
        }
        self.registry.put(device);
        self.drop_permits(|permit| permit.issuer == node);
        self.propagate_change(node);
        Ok(self.credential(node))
    }

    fn list_devices(&mut self, query: &Query) -> Result<Reply, Failure> {
        let items = page(query, self.registry.devices()).map(|device| {
            let online = device.node == self.hub() || self.tree.get(device.node).is_some();
            let status = if online {
                "online"
            } else if device.revoked {
                "revoked"
            } else {
                "offline"
            };
            let (device_id, role) = (device.name.clone(), self.grant(device.node).role);
            let key = PublicKey::parse(&device.pubkey);
            let fingerprint = key.map(|key| key.fingerprint()).unwrap_or_default();
            let (node_id, status) = (device.node, status.into());
            Item { device_id, node_id, role, status, fingerprint, ..Item::default() }
        });
        Ok(listed(self.registry.devices().len(), items))
    }

    /// The copy goes into the hub's own folder, so nothing of it crosses a link.
    fn snapshot(&mut self, _: &Query) -> Result<Reply, Failure> {
        self.registry.snapshot();
        Ok(Reply { device_id: self.name.clone(), ..Reply::ok() })
    }

    fn list_roles(&mut self, query: &Query) -> Result<Reply, Failure> {
        let roles = page(query, self.registry.devices()).map(|device| {
            let Grant { role, perms } = self.grant(device.node);
            RoleEntry { node_id: device.node, role, perms }
        });
        Ok(Reply { total: self.registry.devices().len(), roles: roles.collect(), ..Reply::ok() })
    }
}

pub(super) fn exceeds_own_role(role: &str) -> Failure {
    (code::FORBIDDEN, format!("the role {role} may do more than yours"))
}
