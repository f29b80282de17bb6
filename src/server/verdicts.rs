//! Learning from our hub who a device is, and so what it may do here.
//!
//! One question is in flight for a device, however many requests it has, and the answer serves
//! for a second. What a node calls itself proves nothing.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::Server;
use super::access::{Policy, Rights};
use super::authorization::Authorization;
use super::pins::Identity;
use crate::identity::{Grant, ProvenKeys};
use crate::link::{Link, Notify};
use crate::plane::runtime::{blocking, timeout};
use crate::settings::Principal;
use crate::wire::auth::{Query, code};
use crate::wire::file::{Code, Fault};
use crate::wire::{NodeId, envelope};

pub(super) const VERDICT_LIFE: Duration = Duration::from_secs(1);
/// How often requests in hand are looked over, and a reload is noticed.
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
const PINNING_WAIT: Duration = Duration::from_secs(2);

/// What our hub says of a device.
enum Answer {
    Known(Identity, Grant),
    /// It was revoked, or it is enrolled with a MyFlowHub hub, which tells nothing by number.
    NoRecord,
    /// The hub will not or cannot ever say.
    Withheld,
    /// It may say later.
    Unavailable(Fault),
}

pub(super) struct Verdict {
    device: NodeId,
    pub asked_at: Instant,
    pub policy: Arc<Policy>,
    /// What the hub lets it do, if the hub said so just now.
    pub grant: Option<Grant>,
    pub revoked: bool,
    /// Why the hub did not answer. `matched` then rests on its last answer, if there was one.
    pub doubt: Option<Fault>,
    /// Whom the device may be, for all that the hub says.
    matched: Result<Vec<Principal>, Fault>,
    /// It came under a name or number that is pinned to another key.
    unpinned: bool,
}

impl Verdict {
    /// A fingerprint counts only for a request whose channel has proved it, so no hub can claim it.
    pub fn rights(&self, keys: Option<&ProvenKeys>) -> Result<Rights, Fault> {
        let mut matched = self.matched.clone()?;
        matched.retain(|principal| match principal {
            Principal::Key(key) => keys.is_some_and(|keys| keys.has_held(key)),
            _ => true,
        });
        self.policy.rights(&matched).ok_or_else(|| not_allowed(self.device, self.unpinned))
    }
}

/// A device that has made requests lately.
#[derive(Default)]
pub(super) struct Requester {
    identity: RefCell<Option<Identity>>,
    verdict: RefCell<Option<Rc<Verdict>>>,
    asking: Cell<bool>,
    answered: Notify,
    pub requests: RefCell<Vec<Weak<Authorization>>>,
}

#[derive(Default)]
pub(super) struct Verdicts {
    requesters: RefCell<HashMap<NodeId, Rc<Requester>>>,
    /// The names and numbers whose refusal is in the log, each with the key that was refused.
    logged: RefCell<HashSet<(String, String)>>,
    tried_pinning: Cell<bool>,
    pinned: Notify,
}

impl Verdicts {
    pub fn requester(&self, device: NodeId) -> Rc<Requester> {
        self.requesters.borrow_mut().entry(device).or_default().clone()
    }
}

impl Server {
    /// Gives the server a moment to pin the devices that its rules name. Whatever is not pinned by
    /// then is pinned at its first request.
    pub async fn wait_for_pins(&self) -> Result<(), Fault> {
        let verdicts = &self.verdicts;
        timeout(PINNING_WAIT, verdicts.pinned.until(|| verdicts.tried_pinning.get())).await;
        self.link.check()
    }

    fn fresh_verdict(&self, requester: &Requester) -> Option<Rc<Verdict>> {
        let policy = self.access.policy();
        let verdict = requester.verdict.borrow().clone();
        verdict
            .filter(|it| it.asked_at.elapsed() < VERDICT_LIFE && Arc::ptr_eq(&it.policy, &policy))
    }

    /// The rights for a new request. Where no rule names a device, they take no round trip.
    pub(super) async fn rights_of(
        &self,
        device: NodeId,
        keys: Option<&ProvenKeys>,
    ) -> Result<Rights, Fault> {
        let policy = self.access.policy();
        if !policy.names_devices() {
            return policy.rights(&[]).ok_or_else(|| not_allowed(device, false));
        }
        // A key that was refused may have been trusted since.
        let requester = self.verdicts.requester(device);
        requester.verdict.borrow_mut().take_if(|verdict| verdict.unpinned);
        let verdict = self.verdict(device).await;
        verdict.doubt.clone().map_or_else(|| verdict.rights(keys), Err)
    }

    /// A fresh verdict. A new one is also applied to the device's requests in hand.
    pub(super) async fn verdict(&self, device: NodeId) -> Rc<Verdict> {
        let requester = self.verdicts.requester(device);
        if let Some(verdict) = self.fresh_verdict(&requester) {
            return verdict;
        }
        while requester.asking.get() {
            requester.answered.until(|| !requester.asking.get()).await;
            // However long it took, asking again would give nothing newer.
            if let Some(verdict) = requester.verdict.borrow().clone() {
                return verdict;
            }
        }
        requester.asking.set(true);
        let verdict = Rc::new(self.judge(device, &requester).await);
        requester.verdict.replace(Some(verdict.clone()));
        requester.asking.set(false);
        requester.answered.notify();
        for request in requester.requests.borrow().iter().filter_map(Weak::upgrade) {
            request.review(self, &verdict);
        }
        verdict
    }

    async fn judge(&self, device: NodeId, requester: &Requester) -> Verdict {
        let asked_at = Instant::now();
        let answer = look_up(&self.link, Query { node_id: device, ..Query::default() }).await;
        let (mut grant, mut doubt, mut revoked) = (None, None, false);
        match answer {
            Answer::Known(identity, given) => {
                requester.identity.replace(Some(identity));
                grant = Some(given);
            }
            Answer::NoRecord => revoked = requester.identity.take().is_some(),
            Answer::Withheld if requester.identity.borrow().is_none() => {}
            Answer::Withheld => {
                doubt = Some(cannot_tell(Code::UNAVAILABLE, "its hub will not say"))
            }
            Answer::Unavailable(fault) => doubt = Some(fault),
        }
        let (policy, identity) = (self.access.policy(), requester.identity.borrow().clone());
        let (mut matched, mut unpinned, mut failure) = (Vec::new(), false, None);
        for principal in policy.principals() {
            let claims = match (principal, &identity) {
                (Principal::Number(node), _) => *node == device,
                (Principal::Name(name), Some(identity)) => *name == identity.name,
                // The hub's word keeps a key that has leaked from serving another device.
                (Principal::Key(key), Some(identity)) => identity.has_held(key),
                (Principal::Key(_), None) => true,
                _ => false,
            };
            if claims {
                match self.check_pin(principal, identity.clone()).await {
                    Ok(true) => matched.push(principal.clone()),
                    Ok(false) => unpinned = true,
                    Err(fault) => failure = Some(fault),
                }
            }
        }
        let unknown = doubt.clone().filter(|_| identity.is_none() && policy.names_devices());
        let matched = failure.or(unknown).map_or(Ok(matched), Err);
        Verdict { device, asked_at, policy, grant, revoked, doubt, matched, unpinned }
    }

    /// Whether the device that goes by `principal` has the key that is pinned for it. A number
    /// whose key no hub tells stands for itself, unless a key was pinned for it.
    async fn check_pin(
        &self,
        principal: &Principal,
        identity: Option<Identity>,
    ) -> Result<bool, Fault> {
        let pins = self.access.pins.clone().filter(|_| self.link.hub_is_ringhaul);
        let (Some(pins), Some(device)) = (pins, principal.pinned_as()) else { return Ok(true) };
        let (theirs, entry, claimant) = (pins.clone(), device.clone(), identity.clone());
        let check = move || match claimant {
            Some(identity) => theirs.check(&entry, &identity),
            None => theirs.has(&entry).map(|pinned| !pinned),
        };
        let accepted = blocking(check).await.map_err(|error| {
            tracing::error!("{error}");
            Fault::new(Code::INTERNAL, "this node cannot read its pinned keys")
                .with_advice("see its log")
        })?;
        if let Some(identity) = identity.filter(|_| !accepted)
            && self.verdicts.logged.borrow_mut().insert((device.clone(), identity.key.clone()))
        {
            let line = pins.refusal(&device, &identity);
            tracing::warn!(audit = "pin", peer = identity.node.0, "{line}");
        }
        Ok(accepted)
    }

    /// Pins the devices that the hub tells of. The others are pinned at their first request.
    async fn pin_all(&self, policy: &Policy) {
        let pin = async |principal: &Principal| {
            let Some(query) = query_for(principal) else { return };
            if let Answer::Known(identity, _) = look_up(&self.link, query).await {
                // A failure is in the log, and comes again with the device's first request.
                let _ = self.check_pin(principal, Some(identity)).await;
            }
        };
        join_all(policy.principals().into_iter().map(pin)).await;
        self.verdicts.tried_pinning.set(true);
        self.verdicts.pinned.notify();
    }

    /// Keeps the verdicts on busy devices fresh, and forgets the others, until the link ends.
    pub(super) async fn review_requests(self: Rc<Self>) {
        let mut pinned: Option<Arc<Policy>> = None;
        loop {
            let policy = self.access.policy();
            if pinned.replace(policy.clone()).is_none_or(|old| !Arc::ptr_eq(&old, &policy)) {
                let server = self.clone();
                self.link.spawn(async move { server.pin_all(&policy).await });
            }
            if timeout(REVIEW_INTERVAL, self.link.until_ended()).await.is_some() {
                return;
            }
            let requesters = self.verdicts.requesters.borrow().clone();
            for (device, requester) in requesters {
                requester.requests.borrow_mut().retain(|request| request.strong_count() > 0);
                if !requester.requests.borrow().is_empty() {
                    self.refresh(device);
                } else if !requester.asking.get() && self.fresh_verdict(&requester).is_none() {
                    self.verdicts.requesters.borrow_mut().remove(&device);
                }
            }
        }
    }

    /// Starts to renew the verdict on `device` if it is stale, and does not wait.
    pub(super) fn refresh(self: &Rc<Self>, device: NodeId) {
        let requester = self.verdicts.requester(device);
        if !requester.asking.get() && self.fresh_verdict(&requester).is_none() {
            let server = self.clone();
            self.link.spawn(async move { drop(server.verdict(device).await) });
        }
    }
}

async fn look_up(link: &Link, query: Query) -> Answer {
    if !link.hub_is_ringhaul {
        return Answer::Withheld;
    }
    let reply = match link.get_perms(&query).await {
        Ok(reply) => reply,
        Err(fault) => return Answer::Unavailable(cannot_tell(fault.code, &fault.cause)),
    };
    match reply.code {
        envelope::OK => {
            Answer::Known(Identity::of(&reply), Grant { role: reply.role, perms: reply.perms })
        }
        code::REFUSED | code::NOT_FOUND => Answer::NoRecord,
        code::MALFORMED | code::FORBIDDEN => Answer::Withheld,
        code::TOO_MANY => Answer::Unavailable(cannot_tell(Code::TOO_MANY, &reply.msg)),
        _ => Answer::Unavailable(cannot_tell(Code::UNAVAILABLE, &reply.msg)),
    }
}

/// Who has a name or a number now.
pub async fn identify(link: &Link, device: &Principal) -> Result<Identity, Fault> {
    let unknown = || Fault::new(Code::NOT_FOUND, "the hub knows no such device");
    match look_up(link, query_for(device).ok_or_else(unknown)?).await {
        Answer::Known(identity, _) => Ok(identity),
        Answer::NoRecord => Err(unknown()),
        Answer::Withheld => Err(Fault::new(Code::FORBIDDEN, "the hub does not say")
            .with_advice("let the device try the share once, then run this again")),
        Answer::Unavailable(fault) => Err(fault),
    }
}

/// How to ask a hub about a name or a number.
fn query_for(principal: &Principal) -> Option<Query> {
    match principal {
        Principal::Number(node) if !node.is_temporary() => {
            Some(Query { node_id: *node, ..Query::default() })
        }
        Principal::Name(name) => Some(Query { device_id: name.clone(), ..Query::default() }),
        _ => None,
    }
}

fn cannot_tell(code: Code, cause: &str) -> Fault {
    Fault::new(code, format!("this node cannot learn who is asking: {cause}"))
}

fn not_allowed(device: NodeId, unpinned: bool) -> Fault {
    let why = if unpinned { ", whose key is not the one that it has pinned" } else { "" };
    Fault::new(Code::FORBIDDEN, format!("this node does not allow node {device}{why}"))
}
