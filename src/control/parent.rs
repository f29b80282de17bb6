//! The link to the parent: asking it, announcing routes to it, and hearing from it.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use serde::Serialize;

use super::Control;
use super::uplink::{Uplink, UplinkEvent, check_for_loop};
use crate::dial::{Address, Joined};
use crate::identity::random_hex;
use crate::plane::relay::{Link, PeerKind};
use crate::routing::{AuthState, Claim, Refusal};
use crate::wire::auth::{self, Login, Query, Reply, code};
use crate::wire::binding::Binding;
use crate::wire::envelope::{self, Envelope, OK};
use crate::wire::tree::{self, Ancestor, TreePosition, UpLogin};
use crate::wire::{Frame, Header, Major, NodeId, SubProto, admin, unix_now};

/// Shorter than a device's own wait, so that it hears the cause.
const ANSWER_WAIT: Duration = Duration::from_secs(8);
/// A MyFlowHub hub does not answer an announcement that it has no use for.
const MYFLOWHUB_ANNOUNCEMENT_WAIT: Duration = Duration::from_millis(300);
const MAX_PARENT_REQUESTS: usize = 8192;

type Callback = Box<dyn FnOnce(&mut Control, Reply) + Send>;

/// A request that has not been sent yet.
struct QueuedRequest {
    payload: Vec<u8>,
    wait: Option<Duration>,
    /// No other may be in flight beside it.
    exclusive: bool,
    then: Callback,
}

/// The link to the parent, and the requests that wait for it.
#[derive(Default)]
pub(super) struct ParentState {
    uplink: Option<Uplink>,
    pub parent: Option<Parent>,
    /// The parent's position. A hub that has no number yet keeps here the one that it waits for.
    position: TreePosition,
    in_flight: HashMap<u32, (Option<Instant>, Callback)>,
    queued: VecDeque<QueuedRequest>,
    /// The last request sent is exclusive.
    exclusive: bool,
    last_msg_id: u32,
    /// Devices whose records may have changed while we could not hear of it.
    pub stale: VecDeque<String>,
    pub refreshing: usize,
}

pub(super) struct Parent {
    link: Link,
    pub node: NodeId,
    pub is_ringhaul: bool,
}

impl ParentState {
    pub fn new(uplink: Option<Uplink>) -> Self {
        Self { uplink, ..Self::default() }
    }

    fn next_request(&mut self) -> Option<QueuedRequest> {
        let next = self.queued.front()?;
        let may_go = self.in_flight.is_empty() || !(self.exclusive || next.exclusive);
        may_go.then(|| self.queued.pop_front())?
    }

    pub fn events(&self) -> Receiver<UplinkEvent> {
        self.uplink.as_ref().map_or_else(crossbeam_channel::never, |uplink| uplink.events.clone())
    }
}

impl Control {
    pub(super) fn is_root(&self) -> bool {
        self.parent_state.uplink.is_none()
    }

    pub(super) fn is_authority(&self) -> bool {
        let own = self.registry.by_name(&self.name).and_then(|own| own.above.as_ref());
        self.is_root() || own.is_some_and(|above| above.myflowhub)
    }

    pub(super) fn is_parent(&self, link: &Link) -> bool {
        self.parent_state.parent.as_ref().is_some_and(|parent| parent.link == *link)
    }

    /// Why nothing beyond this branch can be reached, if that is so.
    pub(super) fn cut_off(&self) -> Option<String> {
        let lost = !self.is_root() && self.parent_state.parent.is_none();
        lost.then(|| format!("the hub {} has no link to its parent", self.name))
    }

    fn as_ancestor(&self) -> Ancestor {
        Ancestor { name: self.name.clone(), run: self.run_id.clone() }
    }

    pub(super) fn position(&self) -> TreePosition {
        let TreePosition { line, rooted, .. } = self.parent_state.position.clone();
        let line = [self.as_ancestor()].into_iter().chain(line).collect();
        TreePosition { line, rooted: rooted || self.is_root(), tree: self.registry.tree().into() }
    }

    pub(super) fn on_uplink_event(&mut self, event: UplinkEvent) {
        match event {
            UplinkEvent::Ancestors(line) if self.hub() == NodeId::NONE => {
                self.parent_state.position.line = line
            }
            UplinkEvent::Ancestors(_) => {}
            UplinkEvent::Joined(joined, reply, address) => {
                self.on_parent_joined(*joined, *reply, &address)
            }
        }
    }

    fn on_parent_joined(&mut self, joined: Joined, reply: Reply, address: &Address) {
        let Joined { transport, node, hub, hub_is_ringhaul, .. } = joined;
        let trees = [self.registry.tree(), &reply.tree];
        let is_another_tree = !trees.contains(&"") && trees[0] != trees[1];
        if (node != self.hub() || is_another_tree)
            && let Err(error) = self.take_number(node)
        {
            tracing::error!("{error}");
        }
        tracing::info!("joined the parent at {address}, as node {node}");
        let link = self.relay.new_link(None);
        link.set_kind(if reply.credit { PeerKind::CreditedHub } else { PeerKind::Hub });
        self.relay.set_position(node, Some(link.clone()));
        link.start(transport, AuthState::LoggedIn);
        self.parent_state.parent =
            Some(Parent { link: link.clone(), node: hub, is_ringhaul: hub_is_ringhaul });
        let position =
            TreePosition { rooted: reply.place.rooted || !hub_is_ringhaul, ..reply.place.clone() };
        let pubkey =
            if hub_is_ringhaul { reply.pubkey.clone() } else { self.key.public().encode() };
        self.cache_device(Reply { device_id: self.name.clone(), pubkey, ..reply });
        self.tree.set_parent_paces(hub_is_ringhaul);
        self.tree.parent_joined(link);
        self.move_to(position);
    }

    pub(super) fn on_parent_lost(&mut self) {
        tracing::warn!("lost the link to the parent; known devices can still use this branch");
        self.parent_state.parent = None;
        self.parent_state.stale.clear();
        self.relay.set_position(self.hub(), None);
        self.tree.parent_lost();
        let in_flight =
            std::mem::take(&mut self.parent_state.in_flight).into_values().map(|(_, then)| then);
        let queued =
            std::mem::take(&mut self.parent_state.queued).into_iter().map(|queued| queued.then);
        for then in in_flight.chain(queued) {
            then(self, self.unanswered());
        }
        self.move_to(TreePosition::default());
        self.parent_state.uplink.iter().for_each(Uplink::dial_again);
    }

    fn move_to(&mut self, position: TreePosition) {
        if let (Err(error), Some(parent)) =
            (check_for_loop(&self.as_ancestor(), &position), &self.parent_state.parent)
        {
            tracing::warn!("leaving the parent: {error}");
            return parent.link.close("the hubs form a loop");
        }
        if self.parent_state.parent.is_some() {
            self.registry.set_tree(&position.tree);
        }
        self.parent_state.position = position;
        if self.parent_state.position.rooted {
            self.refresh_all();
        }
        self.tell_children(tree::PLACE_CHANGED, &self.position());
    }

    pub(super) fn on_parent_message(&mut self, frame: &Frame) {
        let Ok(message) = Envelope::parse(&frame.payload) else { return };
        let _ignored_if_malformed = match message.action.as_str() {
            tree::PLACE_CHANGED => message.data().map(|position| self.move_to(position)),
            tree::CREDENTIAL_CHANGED => {
                message.data().map(|reply| self.update_cached_device(reply))
            }
            admin::REVOKE => {
                message.data().map(|query: Query| self.remove_cached_device(&query.device_id))
            }
            tree::EVICT => message.data().map(|query: Query| {
                self.tree.evict(query.node_id, query.login.unwrap_or_default());
            }),
            action if action.ends_with("_resp") => message.data().map(|reply| {
                if let Some((_, then)) = self.parent_state.in_flight.remove(&frame.header.msg_id) {
                    then(self, Reply { app: auth::APP.into(), ..reply });
                    self.send_queued();
                }
            }),
            _ => Ok(()),
        };
    }

    /// Calls `then` with the parent's answer, or with 4500.
    pub(super) fn ask_parent(
        &mut self,
        action: &str,
        data: &impl Serialize,
        then: impl FnOnce(&mut Self, Reply) + Send + 'static,
    ) {
        self.ask_parent_within(Some(ANSWER_WAIT), action, data, Box::new(then));
    }

    fn ask_parent_within(
        &mut self,
        wait: Option<Duration>,
        action: &str,
        data: &impl Serialize,
        then: Callback,
    ) {
        let ParentState { parent, in_flight, queued, .. } = &mut self.parent_state;
        let Some(parent) =
            parent.as_ref().filter(|_| in_flight.len() + queued.len() < MAX_PARENT_REQUESTS)
        else {
            return then(self, self.unanswered());
        };
        let exclusive = !parent.is_ringhaul && action == tree::ASSIST_REGISTER;
        queued.push_back(QueuedRequest {
            payload: envelope::encode(action, data),
            wait,
            exclusive,
            then,
        });
        if exclusive {
            // A MyFlowHub hub now takes our link for the new device's, and ignores our queries and
            // announcements until we have logged in again. It runs requests in any order.
            let login =
                self.key.bound_login(&self.name, self.tree.routes().hub, "", &Binding::default());
            let payload = envelope::encode(auth::LOGIN, &login);
            queued.push_back(QueuedRequest { payload, wait, exclusive, then: Box::new(|_, _| ()) });
        }
        self.send_queued();
    }

    fn send_queued(&mut self) {
        while let Some(QueuedRequest { payload, wait, exclusive, then }) =
            self.parent_state.next_request()
        {
            let msg_id = self.parent_state.last_msg_id.checked_add(1).unwrap_or(1);
            (self.parent_state.last_msg_id, self.parent_state.exclusive) = (msg_id, exclusive);
            self.parent_state
                .in_flight
                .insert(msg_id, (wait.map(|wait| Instant::now() + wait), then));
            self.tell_parent(msg_id, payload, None);
        }
    }

    fn tell_parent(&self, msg_id: u32, payload: Vec<u8>, behind: Option<&Link>) {
        let Some(Parent { link, node, .. }) = &self.parent_state.parent else { return };
        let header =
            Header { msg_id, ..Header::new(Major::Cmd, SubProto::AUTH, self.hub(), *node) };
        link.send(behind.unwrap_or(link), &Frame::new(header, payload));
    }

    pub(super) fn unanswered(&self) -> Reply {
        let cause =
            self.cut_off().unwrap_or(format!("the parent of {} does not answer", self.name));
        Reply::failure(code::ROOT_UNREACHABLE, format!("the root cannot be reached: {cause}"))
    }

    pub(super) fn expire_parent_requests(&mut self, now: Instant) {
        let overdue =
            self.parent_state.in_flight.extract_if(|_, (due, _)| due.is_some_and(|due| due <= now));
        for (_, (_, then)) in overdue.collect::<Vec<_>>() {
            then(self, self.unanswered());
        }
        self.send_queued();
    }

    /// A ringhaul parent answers every announcement, however slow the link, unless the link ends.
    pub(super) fn announce(&mut self, id: u64, claim: &Claim<Arc<Login>>, again: bool) {
        let myflowhub = self.parent_state.parent.as_ref().is_some_and(|parent| !parent.is_ringhaul);
        let settle = move |control: &mut Self, reply: Reply| {
            let outcome = match reply.code {
                OK => Ok(()),
                code::ROOT_UNREACHABLE if myflowhub => Ok(()),
                code::TAKEN => Err(Refusal::Taken),
                code::REFUSED if reply.duplicate => Err(Refusal::Duplicate),
                code::REFUSED => Err(Refusal::ByAncestor),
                _ => Err(Refusal::NoRoute),
            };
            control.tree.settle(id, outcome);
        };
        // Its `assist_login` always answers, but only `up_login` can route a temporary number.
        if let Some(login) =
            claim.proof.as_deref().filter(|_| myflowhub && !claim.node.is_temporary())
        {
            return self.ask_parent(tree::ASSIST_LOGIN, login, settle);
        }
        let message = self.announcement(claim, again, myflowhub);
        let wait = myflowhub.then_some(MYFLOWHUB_ANNOUNCEMENT_WAIT);
        self.ask_parent_within(wait, tree::UP_LOGIN, &message, Box::new(settle));
    }

    /// A ringhaul parent knows who we are by the link, so only a MyFlowHub one gets a signature.
    fn announcement(&self, claim: &Claim<Arc<Login>>, again: bool, signed: bool) -> UpLogin {
        let login = claim.proof.as_deref().cloned().unwrap_or_default();
        let device = self.registry.by_node(claim.node.device());
        let (ts, nonce) = (unix_now(), random_hex::<12>());
        let mut message = UpLogin {
            node_id: claim.node,
            device_id: login.device_id,
            hub_id: claim.home,
            pubkey: device.map(|device| device.pubkey.clone()).unwrap_or_default(),
            ts,
            nonce: nonce.clone(),
            alg: auth::ALGORITHM.into(),
            device_ts: login.ts,
            device_nonce: login.nonce,
            device_sig: login.sig,
            device_alg: login.alg,
            sender_id: self.hub(),
            sender_ts: ts,
            sender_nonce: nonce,
            again,
            tls: device.is_some_and(|device| device.tls),
            ..UpLogin::default()
        };
        if signed {
            message.sender_sig = self.key.sign(&message.signed_text());
            message.sender_alg = auth::ALGORITHM.into();
            message.sender_pub = self.key.public().encode();
        }
        message
    }

    /// `behind`: the node's closed link, whose last frames must get there first.
    pub(super) fn withdraw(&self, node: NodeId, login: u64, behind: Option<&Link>) {
        // A MyFlowHub hub would forget the device's registration along with its route.
        if let Some(parent) = self.parent_state.parent.as_ref().filter(|it| it.is_ringhaul) {
            parent.link.release_flows_from(node);
            let query = Query { node_id: node, login: Some(login), ..Query::default() };
            self.tell_parent(0, envelope::encode(tree::ASSIST_OFFLINE, &query), behind);
        }
    }
}
