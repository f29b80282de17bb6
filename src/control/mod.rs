//! A hub's control thread: admission, permissions and routes.
//!
//! - It never waits for a disk, a socket or the check of a signature. Work that must wait leaves a callback.
//! - What it queues for a link is charged to the link that caused it, so its queues are bounded by
//!   the same rule as the cores'.
//! - A new device hears its number only once the registry has stored it.
//! - One hub of a tree is its *authority*, which admits devices and knows their roles: the root, or
//!   the highest ringhaul hub beneath a MyFlowHub one. The others cache its records.

mod admin;
mod admission;
mod binding;
mod broadcast;
mod children;
mod data_connections;
mod devices;
mod duplicates;
mod limits;
mod login;
mod management;
mod own_node;
mod parent;
mod pending;
mod permits;
mod presence;
mod rekey;
mod requests;
mod roles;
mod signatures;
mod status;
mod throttle;
mod uplink;
mod visibility;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, select};

pub use data_connections::DataAddresses;
pub use own_node::StartNode;
pub use uplink::Uplink;

use crate::error::Result;
use crate::identity::{ApprovalQueue, Device, DeviceKey, Registry, Written};
use crate::plane::relay::{ControlGuard, Event, Link, Relay};
use crate::routing::{Step, Tree};
use crate::settings::Settings;
use crate::wire::auth::{self, Login, code};
use crate::wire::data::JOIN_DATA;
use crate::wire::envelope::Envelope;
use crate::wire::tree::{self, Ancestor};
use crate::wire::{Frame, Header, NodeId, SubProto};
use broadcast::Broadcast;
use children::ChildHub;
use login::PendingLogin;
use own_node::OwnNode;
use parent::ParentState;
use pending::{Callback, PendingRequest};

const MAX_AUTH_BYTES: usize = 8 << 10;
const TICK: Duration = Duration::from_millis(100);

/// The control thread's queues.
pub struct Inputs {
    pub commands: Receiver<Command>,
    pub auth: Receiver<Event>,
    pub other: Receiver<Event>,
    pub written: Receiver<Written>,
    /// A message stops the thread.
    pub stop: Receiver<()>,
}

pub use status::{BranchStatus, Command, ControlStats, WAIT_BOUNDS};

/// What the control thread starts with.
pub struct Setup {
    pub own: Ancestor,
    pub key: DeviceKey,
    pub settings: Settings,
    /// Every listener is on loopback.
    pub private: bool,
    /// How many threads check signatures.
    pub verifiers: usize,
    /// `None` at the root.
    pub uplink: Option<Uplink>,
    pub start_node: Option<StartNode>,
    pub observer: crate::observer::Observer,
}

pub struct Control {
    name: String,
    /// Random, and new at each start.
    run_id: String,
    key: DeviceKey,
    settings: Settings,
    private: bool,
    relay: Relay,
    tree: Tree<Link, Arc<Login>, PendingLogin>,
    registry: Registry,
    /// Work that waits for a revision of the registry to be stored.
    after_store: VecDeque<(u64, PendingRequest, Callback)>,
    parent_state: ParentState,
    child_hubs: HashMap<Link, ChildHub>,
    own_node: OwnNode,
    data: data_connections::DataConnections,
    waiting: ApprovalQueue,
    signatures: signatures::SignatureQueue,
    throttle: throttle::LoginThrottle,
    callers: visibility::Callers,
    delayed_broadcasts: Vec<Broadcast>,
    limits: limits::DeviceLimits,
    presence: presence::Presence,
    probes: duplicates::Probes,
    stats: Arc<ControlStats>,
}

impl Control {
    pub fn new(setup: Setup, relay: Relay, registry: Registry) -> Result<Self> {
        let Setup {
            own: Ancestor { name, run },
            key,
            settings,
            private,
            verifiers,
            uplink,
            start_node,
            observer,
        } = setup;
        let mut control = Self {
            name,
            run_id: run,
            key,
            settings,
            private,
            relay,
            tree: Tree::new(NodeId::NONE),
            registry,
            after_store: VecDeque::new(),
            parent_state: ParentState::new(uplink),
            child_hubs: HashMap::new(),
            own_node: OwnNode::new(start_node),
            data: Default::default(),
            waiting: ApprovalQueue::default(),
            signatures: signatures::SignatureQueue::start(verifiers)?,
            throttle: Default::default(),
            callers: Default::default(),
            delayed_broadcasts: Vec::new(),
            limits: Default::default(),
            presence: presence::Presence::new(observer),
            probes: Default::default(),
            stats: Arc::default(),
        };
        if control.is_root() {
            let (name, pubkey) = (control.name.clone(), control.key.public().encode());
            control.registry.put(Device { node: NodeId::ROOT, name, pubkey, ..Device::default() });
            if control.registry.tree().is_empty() {
                control.registry.set_tree(&crate::identity::random_hex::<16>());
            }
        }
        if let Some(own) = control.registry.by_name(&control.name) {
            control.take_number(own.node)?;
        }
        control.void_unauthorised_permits();
        Ok(control)
    }

    /// `NONE` until the parent has first given it a number.
    fn hub(&self) -> NodeId {
        self.tree.routes().hub
    }

    pub fn run(mut self, inputs: Inputs) {
        let (ticks, uplink_events) = (crossbeam_channel::tick(TICK), self.parent_state.events());
        let (verified, paused) = (self.signatures.results(), crossbeam_channel::never());
        loop {
            self.stats.attached.store(
                self.is_root() || self.parent_state.parent.is_some(),
                std::sync::atomic::Ordering::Relaxed,
            );
            let takes_auth = self.signatures.has_room(0) && !self.throttle.is_holding();
            let auth = if takes_auth { &inputs.auth } else { &paused };
            let alive = select! {
                recv(auth) -> event => event.map(|event| self.handle(event)),
                recv(verified) -> verified => verified.map(|verified| self.on_verified(verified)),
                recv(inputs.other) -> event => event.map(|event| self.handle(event)),
                recv(inputs.written) -> written => written.map(|written| self.on_written(written)),
                recv(inputs.commands) -> command => command.map(|command| command(&mut self)),
                recv(uplink_events) -> event => event.map(|event| self.on_uplink_event(event)),
                recv(ticks) -> now => now.map(|now| self.on_tick(now)),
                recv(inputs.stop) -> _ => return,
            };
            if alive.is_err() {
                return;
            }
            self.take_steps(None);
        }
    }

    fn on_tick(&mut self, now: Instant) {
        self.serve_throttled_logins(now);
        self.retry_broadcasts();
        self.callers.expire(now);
        self.limits.remove_idle(now);
        self.expire_parent_requests(now);
        self.end_probes(now);
        self.review_data_connections(now);
        self.refresh_more();
    }

    fn handle(&mut self, event: Event) {
        let waited = if let Event::Frame(_, guard) = &event { Some(guard.age()) } else { None };
        let started = Instant::now();
        self.act_on(event);
        waited.into_iter().for_each(|waited| self.stats.count_wait(waited + started.elapsed()));
    }

    fn act_on(&mut self, event: Event) {
        match event {
            Event::Closed(link) if self.is_parent(&link) => self.on_parent_lost(),
            Event::Closed(link) if self.signatures.defer_close(&link) => {}
            Event::Closed(link) => self.on_closed(&link),
            Event::Broadcast(source, frame, guard) => {
                self.broadcast(Broadcast { source, frame, guard });
            }
            Event::Frame(frame, guard) if frame.header.sub != SubProto::AUTH => {
                self.on_request(&frame, guard.link());
            }
            Event::Frame(frame, guard) if self.is_parent(guard.link()) => {
                self.on_parent_message(&frame);
            }
            Event::Frame(frame, guard) => self.on_auth(frame, guard),
        }
    }

    fn on_closed(&mut self, link: &Link) {
        let ended = self.tree.end_of(link);
        self.child_hubs.remove(link);
        self.data.link_closed(link);
        self.tree.link_closed(link);
        self.take_steps(ended.map(|node| (node, link)));
    }

    fn on_auth(&mut self, frame: Frame, guard: ControlGuard) {
        let parsed = Envelope::parse(&frame.payload);
        let action = parsed.as_ref().map_or("error", |message| &message.action);
        if action.ends_with("_resp") {
            return;
        }
        let Some(pending) = self.receive(frame.header, action, guard) else { return };
        // A request is kept, and passed up in a larger one, which the parent must still take.
        let most = if self.child_hubs.contains_key(&pending.link) { 4 } else { 1 } * MAX_AUTH_BYTES;
        if frame.payload.len() > most {
            return self.refuse_and_count_failure(
                pending,
                code::MALFORMED,
                "the request is too long",
            );
        }
        match &parsed {
            Ok(message) if action == JOIN_DATA => {
                return self.serve(pending, message, Self::join_data);
            }
            _ if pending.link.is_data_only() => return pending.link.close("it is for data alone"),
            _ => {}
        }
        let Some(pending) = self.throttle_login(pending, &frame) else { return };
        self.check_and_dispatch(pending, &frame, &parsed);
    }

    fn dispatch_auth(
        &mut self,
        mut pending: PendingRequest,
        parsed: &serde_json::Result<Envelope>,
    ) {
        pending.hub_guard = None;
        let Ok(message) = parsed else {
            return self.refuse_and_count_failure(
                pending,
                code::MALFORMED,
                "the message is not valid JSON",
            );
        };
        let action = message.action.as_str();
        match action {
            auth::OFFLINE => pending.link.close("it went offline"),
            auth::REGISTER => self.serve(pending, message, Self::register),
            auth::LOGIN => self.serve(pending, message, Self::login),
            auth::GET_PERMS if self.tree.routes().link_to(self.hub()) == Some(&pending.link) => {
                self.serve(pending, message, Self::get_perms);
            }
            _ if self.tree.end_of(&pending.link).is_none() => {
                self.refuse_and_count_failure(pending, code::FORBIDDEN, "log in first");
            }
            auth::REPLACE_KEY => self.serve(pending, message, Self::replace_key),
            auth::GET_PERMS => self.serve(pending, message, Self::get_perms_if_visible),
            _ if admin::serves(action) => self.serve(pending, message, Self::administer),
            tree::ASSIST_REGISTER => self.serve_hub(pending, message, Self::register),
            tree::ASSIST_LOGIN => self.serve_hub(pending, message, Self::login),
            tree::ASSIST_QUERY_CREDENTIAL => self.serve_hub(pending, message, Self::get_perms),
            tree::ASSIST_OFFLINE => self.serve_hub(pending, message, Self::assist_offline),
            tree::UP_LOGIN => self.serve_hub(pending, message, Self::up_login),
            _ => self.refuse(pending, code::MALFORMED, "this hub does not know the action"),
        }
    }

    /// Carries out what the tree has decided. `ended` is a node whose link has just closed.
    fn take_steps(&mut self, ended: Option<(NodeId, &Link)>) {
        while let Some(step) = self.tree.poll() {
            match step {
                Step::Route(node, route) => {
                    let routed = route.is_some();
                    self.relay.set_route(node, route);
                    self.note_presence(node, routed, ended.map(|(node, _)| node));
                }
                Step::Answer(waiter, outcome) => self.finish_login(waiter, outcome),
                Step::Cut(link) => link.close("its login was replaced or revoked"),
                Step::Announce { id, claim, again } => self.announce(id, &claim, again),
                Step::Withdraw { node, login } => {
                    let behind = ended.filter(|(ended, _)| *ended == node).map(|(_, link)| link);
                    self.withdraw(node, login, behind);
                }
                Step::Evict { link, node, login } => self.evict(&link, node, login),
            }
        }
    }
}

/// Queues an answer on the link that asked, at that link's charge.
fn send_back(link: &Link, header: Header, payload: Vec<u8>) {
    link.send(link, &Frame::new(header, payload));
}
