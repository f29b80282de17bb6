//! `register`: a new device gets its number. The request goes up to the authority, and each hub
//! learns of the device as the answer comes down.

use std::net::IpAddr;

use super::login::PendingLogin;
use super::pending::unstored;
use super::{Control, PendingRequest};
use crate::identity::{Device, HUB_ROLE, PendingDevice, Permit, PublicKey, digest_of};
use crate::routing::Claim;
use crate::wire::auth::{self, Query, Register, Reply, code};
use crate::wire::envelope::OK;
use crate::wire::{NodeId, printable, tree, unix_now};

/// The answer to a registration that does not go ahead.
type Refused = Box<Reply>;

fn refused(code: u32, cause: impl Into<String>) -> Refused {
    Reply::failure(code, cause).into()
}

/// The authority's decision to take a new device.
#[derive(Default)]
struct Admission {
    /// Empty for the default.
    role: String,
    /// The request does not show that it comes from whoever was admitted.
    needs_login: bool,
}

impl Control {
    /// Also serves a child hub's `assist_register`.
    pub(super) fn register(&mut self, pending: PendingRequest, mut request: Register) {
        if let Some(fault) = auth::name_violation(&request.device_id) {
            return self.refuse_and_count_failure(pending, code::MALFORMED, fault);
        }
        if pending.action == auth::REGISTER {
            (request.open, request.local, request.hub_id) = (true, true, self.hub());
            request.from =
                pending.link.peer().map(|peer| peer.ip().to_string()).unwrap_or_default();
        } else {
            request.hub_id = self.home_beneath(&pending.link, request.hub_id);
            if !self.is_ringhaul_child(&pending) {
                (request.open, request.local, request.from) = (false, false, String::new());
            }
        }
        request.local &= self.private;
        request.open &= !self.settings.auth.require_approval.unwrap_or(!self.private);
        request.pubkey =
            PublicKey::parse(&request.pubkey).map(|key| key.encode()).unwrap_or_default();
        if !self.is_authority() {
            return self.register_above(pending, request, Admission::default());
        }
        self.find_device(Query::by_name(&request.device_id), |control, found| match found {
            Ok(Some(known)) if !known.revoked => control.register_known(pending, request, &known),
            Ok(known) => match control.admit(&request, known.is_some()) {
                Ok(admission) if control.is_root() => {
                    control.register_here(pending, request, admission)
                }
                // The permit must be spent for good before the parent makes a device of it.
                Ok(admission) => {
                    control.when_stored(control.registry.revision(), pending, |control, pending| {
                        control.register_above(pending, request, admission);
                    })
                }
                Err(refusal) => control.refuse_register(pending, request, *refusal),
            },
            Err(refusal) => control.refuse_register(pending, request, *refusal),
        });
    }

    /// A public key proves nothing, so a known device must log in. If the key is its own, the
    /// answer carries the number to log in with.
    fn register_known(&mut self, pending: PendingRequest, request: Register, known: &Device) {
        let node_id = known.node;
        if self.is_myflowhub_hub(&request) && node_id != self.hub() {
            self.finish_register(pending, &request, node_id, false);
        } else if request.pubkey.is_empty() || request.pubkey != known.pubkey {
            let cause = "another key has this name; use its --state, or another --name";
            self.refuse_register(pending, request, Reply::failure(code::REFUSED, cause));
        } else {
            self.when_stored(
                self.registry.revision_of(node_id),
                pending,
                move |control, pending| {
                    let refusal =
                        Reply::failure(code::REFUSED, "this device is registered: log in");
                    control.answer(
                        pending,
                        &Reply { device_id: request.device_id, node_id, ..refusal },
                    );
                },
            );
        }
    }

    /// Such a hub has no key to show, so its address is all that tells it from an impostor.
    fn is_myflowhub_hub(&self, request: &Register) -> bool {
        let Ok(from) = request.from.parse().map(|from: IpAddr| from.to_canonical()) else {
            return false;
        };
        // Every hub has a loopback, and the setting speaks of this one's.
        (!from.is_loopback() || request.hub_id == self.hub())
            && self.settings.auth.stock_hubs.iter().any(|(name, address)| {
                *name == request.device_id && address.map_or(from.is_loopback(), |it| it == from)
            })
    }

    fn is_ringhaul_child(&self, pending: &PendingRequest) -> bool {
        self.child_hubs.get(&pending.link).is_some_and(|child| child.is_ringhaul)
    }

    /// Rights that name a key follow its replacement, so the key must not come back as a device.
    fn is_retired(&self, pubkey: &str) -> bool {
        let holder =
            PublicKey::parse(pubkey).and_then(|it| self.registry.holder_of(&it.fingerprint()));
        holder.and_then(|node| self.registry.by_node(node)).is_some_and(|it| it.pubkey != pubkey)
    }

    /// Anyone can show a public key. That must not get them what belongs to its holder. Several
    /// devices may register with a key that has only ever been shown, and that no role names.
    fn key_has_rights(&self, request: &Register) -> bool {
        let is_proven = |node| self.registry.by_node(node).is_some_and(|it| !it.unproven);
        let has_rights = |key: String| {
            self.settings.auth.node_roles.by_key.iter().any(|(named, _)| *named == key)
                || self.registry.devices_with(&key).any(is_proven)
        };
        let key = PublicKey::parse(&request.pubkey).map(|key| key.fingerprint());
        !request.enrol_only && key.is_some_and(has_rights)
    }

    /// Decides on a new device, spending its permit.
    fn admit(&mut self, request: &Register, revoked: bool) -> Result<Admission, Refused> {
        let Register { device_id: name, pubkey, join_permit, hub, .. } = request.clone();
        if self.registry.fault().is_some() {
            return Err(unstored().into());
        } else if self.is_myflowhub_hub(request) && !revoked {
            return Ok(Admission { role: HUB_ROLE.into(), needs_login: false });
        } else if pubkey.is_empty() {
            let cause =
                "pubkey is not a P-256 key; a MyFlowHub hub must be named in auth.stock_hubs";
            return Err(refused(code::MALFORMED, cause));
        } else if self.is_retired(&pubkey) {
            return Err(refused(code::REFUSED, "this key has been replaced; enrol with a new one"));
        }
        let (from, asked_at) = (request.from.parse().ok(), unix_now());
        let pending_device = PendingDevice { name, pubkey, hub, from, asked_at, rejected: false };
        let token = Some(join_permit.trim()).filter(|token| !token.is_empty());
        let by_token = token.filter(|token| !token.contains('\0')).map(digest_of);
        let permit = by_token.into_iter().chain([pending_device.digest()]).find_map(|digest| {
            let permit = self.registry.permit(&digest).filter(|it| it.expires_at > asked_at)?;
            let is_for_it = permit.name.is_empty() || permit.name == pending_device.name;
            (is_for_it && self.issuer_may_give(permit)).then(|| permit.clone())
        });
        let needs_login = self.key_has_rights(request);
        if let Some(permit) = permit {
            let is_for_it =
                |it: &Permit| it.name == pending_device.name && it.expires_at > asked_at;
            if permit.name.is_empty() && (revoked || self.registry.permits().any(is_for_it)) {
                let cause = "this name is revoked or kept for another device, so it needs a permit \
                             that names it; or choose another --name";
                return Err(refused(code::REFUSED, cause));
            }
            // An approval is for a name and a public key, which are no secret.
            let needs_login = needs_login || permit.digest == pending_device.digest();
            self.waiting.remove(&pending_device.id());
            self.registry.spend_permit(permit.digest);
            Ok(Admission { role: permit.role, needs_login })
        } else if token.is_some() {
            let cause =
                "the permit is spent, expired, unknown or for another name; ask for a new one";
            Err(refused(code::REFUSED, cause))
        } else if revoked {
            Err(refused(code::REFUSED, "this device has been revoked; it needs a new permit"))
        } else if request.open || self.settings.auth.require_approval == Some(false) {
            let role = if hub && request.local { HUB_ROLE.into() } else { String::new() };
            Ok(Admission { role, needs_login })
        } else {
            Err(self.queue_for_approval(pending_device))
        }
    }

    fn queue_for_approval(&mut self, pending_device: PendingDevice) -> Refused {
        let Some((pending_device, new)) = self.waiting.enter(pending_device) else {
            return refused(code::TOO_MANY, "too many devices wait for approval; use a permit");
        };
        if pending_device.rejected {
            return refused(code::REFUSED, "an administrator has rejected this device");
        }
        let request_id = pending_device.id();
        let role = if pending_device.hub { " --role hub" } else { "" };
        let command = format!("`ringhaul admin approve {request_id}{role}`");
        if new {
            tracing::info!(
                "{} waits for approval: {command} admits it",
                printable(&pending_device.name)
            );
        }
        let cause =
            format!("it waits for approval; give a --permit, or run {command} on {}", self.name);
        Reply { request_id, status: "pending".into(), ..Reply::failure(code::WAITING, cause) }
            .into()
    }

    fn register_here(&mut self, pending: PendingRequest, request: Register, admission: Admission) {
        let Admission { role, needs_login } = admission;
        let open = request.open && request.local && request.join_permit.trim().is_empty();
        let Some(node) = self.next_number(open) else {
            return self.refuse(pending, code::INTERNAL, "every node number has been given out");
        };
        let (name, pubkey) = (request.device_id.clone(), request.pubkey.clone());
        tracing::info!(
            audit = "register",
            allowed = true,
            peer = pending.link.origin(),
            node = node.0,
            "{} registered from {:.45} as node {node}",
            printable(&name),
            printable(&request.from)
        );
        let unproven = !(request.enrol_only || needs_login || pubkey.is_empty());
        self.registry.put(Device { node, name, pubkey, role, unproven, ..Device::default() });
        self.finish_register(pending, &request, node, needs_login);
    }

    /// `admission` is ours, if we are the authority.
    fn register_above(&mut self, pending: PendingRequest, request: Register, admission: Admission) {
        self.ask_parent(tree::ASSIST_REGISTER, &request.clone(), move |control, reply| {
            if reply.code != OK && !reply.enrolled {
                return control.refuse_register(pending, request, reply);
            }
            let Admission { role, needs_login } = admission;
            let (node, needs_login) = (reply.node_id, needs_login || reply.enrolled);
            let pubkey =
                if reply.pubkey.is_empty() { &request.pubkey } else { &reply.pubkey }.clone();
            control.cache_device(Reply { device_id: request.device_id.clone(), pubkey, ..reply });
            if let Some(device) = control.registry.by_node(node).filter(|_| control.is_authority())
            {
                control.registry.put(Device { role, revoked: false, ..device.clone() });
            }
            control.finish_register(pending, &request, node, needs_login);
        });
    }

    fn finish_register(
        &mut self,
        pending: PendingRequest,
        request: &Register,
        node: NodeId,
        needs_login: bool,
    ) {
        let Register { enrol_only, hub_id: home, .. } = *request;
        let needs_login = needs_login || self.role_by_key(node).is_some();
        let is_refused_unbound =
            self.settings.auth.require_bound_logins && !request.pubkey.is_empty();
        self.when_stored(self.registry.revision(), pending, move |control, pending| {
            let credential = control.credential(node);
            if !(enrol_only || needs_login || is_refused_unbound) {
                let claim = Claim { node, home, login: 0, signed_at: 0, proof: None };
                control.claim(PendingLogin { pending, node, wants_hub: false }, claim, false);
            } else if enrol_only || !control.is_ringhaul_child(&pending) {
                control.answer(pending, &credential);
            } else {
                // Told of success, an older hub would log the link in.
                let (code, msg) = (code::REFUSED, "this device is registered: log in".into());
                control.answer(pending, &Reply { code, msg, enrolled: true, ..credential });
            }
        });
    }

    fn refuse_register(&mut self, pending: PendingRequest, request: Register, refusal: Reply) {
        if [code::REFUSED, code::MALFORMED].contains(&refusal.code)
            && refusal.node_id == NodeId::NONE
        {
            let (name, cause) = (printable(&request.device_id), printable(&refusal.msg));
            tracing::warn!(
                audit = "register",
                allowed = false,
                peer = pending.link.origin(),
                "refused to register {name} from {:.45}: {cause}",
                printable(&request.from)
            );
        }
        // Those who are told to wait ask again, and must not use up their neighbours' attempts.
        if ![code::WAITING, code::ROOT_UNREACHABLE].contains(&refusal.code) {
            self.record_failure(&pending.link);
        }
        self.answer(pending, &Reply { device_id: request.device_id, ..refusal });
    }
}
