//! Permits and approvals. Each is good only while its issuer could still give it.

use super::Control;
use super::admin::{exceeds_own_role, listed, page};
use super::requests::Failure;
use crate::identity::{APPROVE, Grant, HUB_ROLE, ISSUE_PERMITS, Permit, digest_of, random_hex};
use crate::wire::admin::Item;
use crate::wire::auth::{self, Query, Reply, code};
use crate::wire::unix_now;

const PERMIT_LIFE_SECS: i64 = 24 * 3600;
const MAX_PERMITS: usize = 100_000;
const PERMIT_ID_DIGITS: usize = 12;

impl Control {
    /// Whether the issuer still has the right to give `permit`, as its role is now defined.
    pub(super) fn issuer_may_give(&self, permit: &Permit) -> bool {
        let (auth, issuer) = (&self.settings.auth, self.grant(permit.issuer));
        let has_right = match permit.needs.as_str() {
            "" => issuer.allows(ISSUE_PERMITS) || issuer.allows(APPROVE),
            needs => issuer.allows(needs),
        };
        let given = Grant::of(auth, &permit.role);
        let mut gained = given.perms.iter().filter(|perm| !permit.perms.contains(perm));
        has_right && issuer.may_admit(auth, &given) && gained.all(|perm| issuer.allows(perm))
    }

    /// Call whenever the settings may have changed. A right that comes back revives no permit.
    pub(super) fn void_unauthorised_permits(&mut self) {
        let void = self.registry.permits().filter(|permit| !self.issuer_may_give(permit));
        for Permit { digest, issuer, .. } in void.cloned().collect::<Vec<_>>() {
            tracing::warn!(
                audit = "admin",
                allowed = false,
                peer = issuer.0,
                "the permit {digest:.PERMIT_ID_DIGITS$} is void: node {issuer} may no longer give it"
            );
            self.registry.spend_permit(digest);
        }
    }

    fn store_permit(
        &mut self,
        digest: String,
        name: String,
        needs: &str,
        query: &Query,
    ) -> Result<Reply, Failure> {
        let (given, now) = (self.role_to_give(query)?, unix_now());
        if !self.grant(query.actor).may_admit(&self.settings.auth, &given) {
            return Err(exceeds_own_role(&given.role));
        }
        let Grant { role, perms } = given;
        self.drop_permits(|permit| permit.expires_at <= now);
        let expires_at =
            if query.expires_at == 0 { now + PERMIT_LIFE_SECS } else { query.expires_at };
        if expires_at <= now {
            return Err((code::MALFORMED, "expires_at is in the past by the hub's clock".into()));
        } else if self.registry.permits().len() >= MAX_PERMITS {
            return Err((code::TOO_MANY, "too many permits are unspent".into()));
        }
        self.registry.put_permit(Permit {
            digest,
            name: name.clone(),
            role: query.role.clone(),
            issuer: query.actor.device(),
            expires_at,
            needs: needs.into(),
            perms: perms.clone(),
        });
        Ok(Reply { device_id: name, role, perms, expires_at, ..Reply::ok() })
    }

    pub(super) fn drop_permits(&mut self, matches: impl Fn(&Permit) -> bool) {
        let to_remove = self.registry.permits().filter(|permit| matches(permit));
        for digest in to_remove.map(|permit| permit.digest.clone()).collect::<Vec<_>>() {
            self.registry.spend_permit(digest);
        }
    }

    pub(super) fn issue_permit(&mut self, query: &Query) -> Result<Reply, Failure> {
        let name = &query.device_id;
        if let Some(fault) = auth::name_violation(name).filter(|_| !name.is_empty()) {
            return Err((code::MALFORMED, fault.into()));
        } else if self.registry.by_name(name).is_some_and(|device| !device.revoked) {
            return Err((
                code::TAKEN,
                format!("{name} is registered; revoke it to give it a new key"),
            ));
        }
        let permit = random_hex::<16>();
        let reply = self.store_permit(digest_of(&permit), name.clone(), ISSUE_PERMITS, query)?;
        Ok(Reply { permit, ..reply })
    }

    pub(super) fn revoke_permit(&mut self, query: &Query) -> Result<Reply, Failure> {
        let (id, digest) = (&query.permit, digest_of(&query.permit));
        let named =
            |it: &&Permit| it.digest == digest || it.digest.get(..PERMIT_ID_DIGITS) == Some(id);
        let permit = self.registry.permits().find(named).cloned();
        let permit = permit.ok_or((code::NOT_FOUND, "there is no such permit".into()))?;
        self.registry.spend_permit(permit.digest);
        Ok(Reply { device_id: permit.name, ..Reply::ok() })
    }

    pub(super) fn list_permits(&mut self, query: &Query) -> Result<Reply, Failure> {
        let now = unix_now();
        let live = || self.registry.permits().filter(move |permit| permit.expires_at > now);
        let items = page(query, live()).map(|permit| Item {
            device_id: permit.name.clone(),
            permit_id: permit.digest.chars().take(PERMIT_ID_DIGITS).collect(),
            role: Grant::of(&self.settings.auth, &permit.role).role,
            expires_at: permit.expires_at,
            ..Item::default()
        });
        Ok(listed(live().count(), items))
    }

    pub(super) fn list_pending(&mut self, query: &Query) -> Result<Reply, Failure> {
        self.waiting.expire(unix_now());
        let items = page(query, self.waiting.waiting()).map(|pending_device| Item {
            device_id: pending_device.name.clone(),
            request_id: pending_device.id(),
            role: if pending_device.hub { HUB_ROLE.into() } else { String::new() },
            from: pending_device.from.map(|from| from.to_string()).unwrap_or_default(),
            ..Item::default()
        });
        Ok(listed(self.waiting.waiting().count(), items))
    }

    /// An approval is a permit for one name and key, which the device spends when it asks again.
    pub(super) fn approve(&mut self, query: &Query) -> Result<Reply, Failure> {
        let pending_device = self.waiting.find(&query.request_id).map_err(not_found)?;
        let reply = self.store_permit(
            pending_device.digest(),
            pending_device.name.clone(),
            APPROVE,
            query,
        )?;
        self.waiting.remove(&pending_device.id());
        Ok(reply)
    }

    pub(super) fn reject(&mut self, query: &Query) -> Result<Reply, Failure> {
        let pending_device = self.waiting.find(&query.request_id).map_err(not_found)?;
        self.waiting.reject(&pending_device.id());
        Ok(Reply { device_id: pending_device.name, ..Reply::ok() })
    }
}

fn not_found(cause: &str) -> Failure {
    (code::NOT_FOUND, cause.into())
}
