//! Permits, approvals, roles and revocation. Each request goes up to the authority.

use super::asker::unstored;
use super::requests::Failure;
use super::{Asker, Control};
use crate::identity::{Device, Grant, HUB_ROLE, Permit, digest_of, perms_of, random_hex};
use crate::wire::admin::{self, Item};
use crate::wire::auth::{self, Query, Reply, RoleEntry, code};
use crate::wire::{NodeId, printable, unix_now};

const PERMIT_LIFE_SECS: i64 = 24 * 3600;
const MOST_PERMITS: usize = 100_000;
const PERMIT_ID_DIGITS: usize = 12;
const ITEMS_PER_PAGE: usize = 100;
const MOST_ITEMS_PER_PAGE: usize = 1000;

type Handler = fn(&mut Control, &Query) -> Result<Reply, Failure>;

/// Each action, the permission that it needs, and whether it changes anything.
const ACTIONS: [(&str, Option<&str>, bool, Handler); 10] = [
    (admin::ISSUE_PERMIT, Some("auth.permit.issue"), true, Control::issue_permit),
    (admin::REVOKE_PERMIT, Some("auth.permit.revoke"), true, Control::revoke_permit),
    (admin::LIST_PERMITS, Some("auth.permit.list"), false, Control::list_permits),
    (admin::LIST_PENDING, Some("auth.pending.list"), false, Control::list_pending),
    (admin::APPROVE, Some("auth.register.approve"), true, Control::approve),
    (admin::REJECT, Some("auth.register.reject"), true, Control::reject),
    (admin::REVOKE, Some("auth.revoke"), true, Control::revoke),
    (admin::SET_ROLE, Some("auth.role.set"), true, Control::set_role),
    (admin::LIST_DEVICES, Some("auth.device.list"), false, Control::list_devices),
    (auth::LIST_ROLES, None, false, Control::list_roles),
];

pub(super) fn serves(action: &str) -> bool {
    ACTIONS.iter().any(|(known, ..)| *known == action)
}

fn page<T>(query: &Query, all: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    let limit = if query.limit == 0 { ITEMS_PER_PAGE } else { query.limit };
    all.skip(query.offset).take(limit.min(MOST_ITEMS_PER_PAGE))
}

fn listed(total: usize, items: impl Iterator<Item = Item>) -> Reply {
    Reply { total, items: items.collect(), ..Reply::ok() }
}

impl Control {
    pub(super) fn administer(&mut self, asker: Asker, mut query: Query) {
        let relayed = self.child_hubs.get(&asker.link).is_some_and(|child| child.is_ours);
        if !relayed {
            query.actor = self.tree.end_of(&asker.link).unwrap_or_default();
        } else if !self.tree.routes().may_speak_for(&asker.link, query.actor) {
            return self.refuse(asker, code::FORBIDDEN, "the asking node is not beneath that hub");
        }
        if !self.is_authority() {
            let action = asker.action.clone();
            return self
                .ask_parent(&action, &query, |control, reply| control.answer(asker, &reply));
        }
        let found = ACTIONS.iter().find(|(known, ..)| *known == asker.action);
        let &(action, perm, changes, handler) = found.expect("only served actions come here");
        let grant = self.grant(query.actor);
        if let Some(perm) = perm.filter(|perm| !grant.allows(perm)) {
            let cause = format!("the role {:?} lacks the permission {perm}", grant.role);
            return self.refuse(asker, code::FORBIDDEN, &cause);
        } else if changes && self.registry.fault().is_some() {
            return self.answer(asker, &unstored());
        }
        match handler(self, &query) {
            Err((code, cause)) => self.refuse(asker, code, &cause),
            Ok(reply) if !changes => self.answer(asker, &reply),
            Ok(reply) => {
                let (actor, name) = (query.actor.device(), printable(&reply.device_id));
                tracing::info!(
                    audit = "admin",
                    allowed = true,
                    peer = actor.device().0,
                    "node {actor} did {action} for the device {name:?}"
                );
                let revision = self.registry.revision();
                self.when_stored(revision, asker, move |control, asker| {
                    control.answer(asker, &reply)
                });
            }
        }
    }

    /// The name of the role that `query` gives. Nobody may give more than they hold.
    fn role_to_give(&self, query: &Query) -> Result<String, Failure> {
        let auth = &self.settings.auth;
        let role = if query.role.is_empty() { &auth.default_role } else { &query.role };
        match perms_of(auth, role) {
            None => Err((code::MALFORMED, format!("no role {role:.64} is in auth.role_perms"))),
            Some(perms) if self.grant(query.actor).covers(&perms) => Ok(role.clone()),
            Some(_) => Err((code::FORBIDDEN, format!("the role {role} may do more than yours"))),
        }
    }

    /// The device that `query` names. Nobody may act on one that holds more than they do.
    fn subject(&self, query: &Query) -> Result<Device, Failure> {
        let named = self.registry.by_name(&query.device_id);
        let numbered =
            || self.registry.by_node(query.device_id.parse().map_or(query.node_id, NodeId));
        let unknown = || (code::NOT_FOUND, format!("there is no device {:.128}", query.device_id));
        let device = named.or_else(numbered).ok_or_else(unknown)?;
        if device.node == self.hub() {
            Err((code::FORBIDDEN, "that is the hub itself".into()))
        } else if !self.grant(query.actor).covers(&self.grant(device.node).perms) {
            Err((code::FORBIDDEN, "that device may do more than yours".into()))
        } else {
            Ok(device.clone())
        }
    }

    fn store_permit(
        &mut self,
        digest: String,
        name: String,
        query: &Query,
    ) -> Result<Reply, Failure> {
        let (role, now) = (self.role_to_give(query)?, unix_now());
        self.drop_permits(|permit| permit.expires_at <= now);
        let expires_at =
            if query.expires_at == 0 { now + PERMIT_LIFE_SECS } else { query.expires_at };
        if expires_at <= now {
            return Err((code::MALFORMED, "expires_at is in the past by the hub's clock".into()));
        } else if self.registry.permits().len() >= MOST_PERMITS {
            return Err((code::TOO_MANY, "too many permits are unspent".into()));
        }
        self.registry.put_permit(Permit {
            digest,
            name: name.clone(),
            role: query.role.clone(),
            issuer: query.actor.device(),
            expires_at,
        });
        let perms = perms_of(&self.settings.auth, &role).unwrap_or_default();
        Ok(Reply { device_id: name, role, perms, expires_at, ..Reply::ok() })
    }

    fn drop_permits(&mut self, matches: impl Fn(&Permit) -> bool) {
        let doomed = self.registry.permits().filter(|permit| matches(permit));
        for digest in doomed.map(|permit| permit.digest.clone()).collect::<Vec<_>>() {
            self.registry.spend_permit(digest);
        }
    }

    fn issue_permit(&mut self, query: &Query) -> Result<Reply, Failure> {
        let name = &query.device_id;
        if let Some(fault) = auth::name_fault(name).filter(|_| !name.is_empty()) {
            return Err((code::MALFORMED, fault.into()));
        } else if self.registry.by_name(name).is_some_and(|device| !device.revoked) {
            return Err((
                code::TAKEN,
                format!("{name} is registered; revoke it to give it a new key"),
            ));
        }
        let permit = random_hex::<16>();
        let reply = self.store_permit(digest_of(&permit), name.clone(), query)?;
        Ok(Reply { permit, ..reply })
    }

    fn revoke_permit(&mut self, query: &Query) -> Result<Reply, Failure> {
        let (id, digest) = (&query.permit, digest_of(&query.permit));
        let named =
            |it: &&Permit| it.digest == digest || it.digest.get(..PERMIT_ID_DIGITS) == Some(id);
        let permit = self.registry.permits().find(named).cloned();
        let permit = permit.ok_or((code::NOT_FOUND, "there is no such permit".into()))?;
        self.registry.spend_permit(permit.digest);
        Ok(Reply { device_id: permit.name, ..Reply::ok() })
    }

    fn list_permits(&mut self, query: &Query) -> Result<Reply, Failure> {
        let now = unix_now();
        let live = || self.registry.permits().filter(move |permit| permit.expires_at > now);
        let items = page(query, live()).map(|permit| Item {
            device_id: permit.name.clone(),
            permit_id: permit.digest.chars().take(PERMIT_ID_DIGITS).collect(),
            role: Grant::of(&self.settings.auth, NodeId::NONE, &permit.role).role,
            expires_at: permit.expires_at,
            ..Item::default()
        });
        Ok(listed(live().count(), items))
    }

    fn list_pending(&mut self, query: &Query) -> Result<Reply, Failure> {
        self.waiting.expire(unix_now());
        let items = page(query, self.waiting.waiting()).map(|applicant| Item {
            device_id: applicant.name.clone(),
            request_id: applicant.id(),
            role: if applicant.hub { HUB_ROLE.into() } else { String::new() },
            from: applicant.from.map(|from| from.to_string()).unwrap_or_default(),
            ..Item::default()
        });
        Ok(listed(self.waiting.waiting().count(), items))
    }

    /// An approval is a permit for one name and key, which the device spends when it asks again.
    fn approve(&mut self, query: &Query) -> Result<Reply, Failure> {
        let applicant = self.waiting.find(&query.request_id).map_err(not_found)?;
        let reply = self.store_permit(applicant.digest(), applicant.name.clone(), query)?;
        self.waiting.remove(&applicant.id());
        Ok(reply)
    }

    fn reject(&mut self, query: &Query) -> Result<Reply, Failure> {
        let applicant = self.waiting.find(&query.request_id).map_err(not_found)?;
        self.waiting.reject(&applicant.id());
        Ok(Reply { device_id: applicant.name, ..Reply::ok() })
    }

    fn revoke(&mut self, query: &Query) -> Result<Reply, Failure> {
        let device = Device { revoked: true, ..self.subject(query)? };
        self.registry.put(device.clone());
        self.drop_permits(|permit| permit.name == device.name || permit.issuer == device.node);
        self.spread_revocation(&device);
        Ok(Reply { device_id: device.name, node_id: device.node, ..Reply::ok() })
    }

    fn set_role(&mut self, query: &Query) -> Result<Reply, Failure> {
        let device = Device { role: self.role_to_give(query)?, ..self.subject(query)? };
        let node = device.node;
        if device.revoked {
            return Err((code::TAKEN, "the device has been revoked".into()));
        } else if self.settings.auth.node_roles.contains_key(&node) {
            return Err((code::TAKEN, "auth.node_roles sets the role of this device".into()));
        }
        self.registry.put(device);
        self.drop_permits(|permit| permit.issuer == node);
        self.spread_change(node);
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
            Item { device_id, node_id: device.node, role, status: status.into(), ..Item::default() }
        });
        Ok(listed(self.registry.devices().len(), items))
    }

    fn list_roles(&mut self, query: &Query) -> Result<Reply, Failure> {
        let roles = page(query, self.registry.devices()).map(|device| {
            let Grant { role, perms } = self.grant(device.node);
            RoleEntry { node_id: device.node, role, perms }
        });
        Ok(Reply { total: self.registry.devices().len(), roles: roles.collect(), ..Reply::ok() })
    }
}

fn not_found(cause: &str) -> Failure {
    (code::NOT_FOUND, cause.into())
}
