//! The control thread: admission, permissions and routes.
//!
//! It never waits for a disk or a socket. Work that must wait leaves a closure to be called later.
//! What it queues for a link is charged to the link that caused it, so its queues are bounded by
//! the same rule as the cores'.

mod admission;
mod login;
mod management;
mod requests;
mod roles;

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam_channel::{Receiver, select};
use serde::Serialize;

use crate::identity::{Registry, Written, random_hex};
use crate::plane::Transport;
use crate::plane::relay::{Event, Link, Peer, Receipt, Relay};
use crate::routing::{Standing, Step, Tree};
use crate::settings::Settings;
use crate::wire::auth::{self, Login, Reply, code};
use crate::wire::envelope::{self, Envelope};
use crate::wire::{Frame, Header, NodeId, SubProto};

/// The control thread's queues.
pub struct Inputs {
    pub auth: Receiver<Event>,
    pub other: Receiver<Event>,
    pub written: Receiver<Written>,
    /// Disconnected to stop the thread.
    pub stop: Receiver<()>,
}

pub struct Control {
    name: String,
    /// Random, and new at each start.
    run_id: String,
    settings: Settings,
    /// Every listener is on loopback.
    private: bool,
    relay: Relay,
    tree: Tree<Link, Arc<Login>, Asker>,
    registry: Registry,
    /// Work that waits for a revision of the registry to be stored.
    after_store: VecDeque<(u64, Asker, Then)>,
}

type Then = Box<dyn FnOnce(&mut Control, Asker) + Send>;

/// A request that has not been answered.
struct Asker {
    link: Link,
    header: Header,
    action: String,
    /// While this is held, the link forwards nothing.
    _receipt: Receipt,
}

impl Control {
    pub fn new(
        name: String,
        settings: Settings,
        private: bool,
        relay: Relay,
        registry: Registry,
    ) -> Self {
        relay.set_place(NodeId::ROOT, None);
        let (tree, after_store) = (Tree::new(NodeId::ROOT), VecDeque::new());
        Self {
            name,
            run_id: random_hex::<12>(),
            settings,
            private,
            relay,
            tree,
            registry,
            after_store,
        }
    }

    pub fn hub(&self) -> NodeId {
        self.tree.routes().hub
    }

    /// Routes frames for the hub's own number to `transport`, where its node listens.
    pub fn attach_own_node(&mut self, transport: Transport) {
        let link = self.relay.new_link(None);
        link.set_kind(Peer::Windowed);
        self.tree.attach_own_node(link.clone());
        self.take_steps();
        link.start(transport, Standing::LoggedIn);
    }

    pub fn run(mut self, inputs: Inputs) {
        loop {
            let alive = select! {
                recv(inputs.auth) -> event => event.map(|event| self.handle(event)),
                recv(inputs.other) -> event => event.map(|event| self.handle(event)),
                recv(inputs.written) -> written => written.map(|written| self.on_written(written)),
                recv(inputs.stop) -> stop => stop,
            };
            if alive.is_err() {
                return;
            }
            self.take_steps();
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Closed(link) => self.tree.link_closed(&link),
            Event::Frame(frame, receipt) if frame.header.sub == SubProto::AUTH => {
                self.on_auth(frame, receipt);
            }
            Event::Frame(frame, receipt) => self.on_request(&frame, receipt.link()),
        }
    }

    fn on_auth(&mut self, frame: Frame, receipt: Receipt) {
        let link = receipt.link().clone();
        let parsed = Envelope::parse(&frame.payload);
        let action = parsed.as_ref().map_or("error", |message| &message.action).to_owned();
        let asker = Asker { link, header: frame.header, action, _receipt: receipt };
        let Ok(message) = parsed else {
            return self.refuse(asker, code::MALFORMED, "the message is not valid JSON");
        };
        match message.action.as_str() {
            auth::REGISTER => self.serve(asker, &message, Self::register),
            auth::LOGIN => self.serve(asker, &message, Self::login),
            auth::GET_PERMS => self.serve(asker, &message, Self::get_perms),
            auth::LIST_ROLES => self.serve(asker, &message, Self::list_roles),
            auth::OFFLINE => asker.link.close("it went offline"),
            action if action.ends_with("_resp") => {}
            _ => self.refuse(asker, code::MALFORMED, "this hub does not know the action"),
        }
    }

    fn serve<T: serde::de::DeserializeOwned>(
        &mut self,
        asker: Asker,
        message: &Envelope,
        handler: fn(&mut Self, Asker, T),
    ) {
        match message.data() {
            Ok(data) => handler(self, asker, data),
            Err(_) => self.refuse(asker, code::MALFORMED, "a field has the wrong type"),
        }
    }

    /// Carries out what the tree has decided.
    fn take_steps(&mut self) {
        while let Some(step) = self.tree.poll() {
            match step {
                Step::Route(node, route) => self.relay.set_route(node, route),
                Step::Answer(asker, outcome) => self.finish_login(asker, outcome),
                Step::Cut(link) => link.close("its device logged in again"),
                Step::Announce { .. } | Step::Withdraw { .. } | Step::Evict { .. } => {}
            }
        }
    }

    /// Calls `then` once `revision` of the registry is on disk, or answers that it cannot be.
    fn when_stored(
        &mut self,
        revision: u64,
        asker: Asker,
        then: impl FnOnce(&mut Self, Asker) + Send + 'static,
    ) {
        if self.registry.is_stored(revision) {
            then(self, asker);
        } else {
            self.after_store.push_back((revision, asker, Box::new(then)));
        }
    }

    fn on_written(&mut self, written: Written) {
        let was_sound = self.registry.fault().is_none();
        self.registry.note_written(written);
        if let Some(fault) = self.registry.fault().filter(|_| was_sound) {
            tracing::error!("cannot write the registry, so no new device can join: {fault}");
        }
        for (revision, asker, then) in std::mem::take(&mut self.after_store) {
            if self.registry.fault().is_some() {
                self.refuse_unstored(asker);
            } else {
                self.when_stored(revision, asker, then);
            }
        }
    }

    fn refuse_unstored(&self, asker: Asker) {
        self.refuse(asker, code::INTERNAL, "the hub cannot write its registry; see its log");
    }

    fn refuse(&self, asker: Asker, code: u32, cause: &str) {
        self.answer(asker, &Reply::failure(code, cause));
    }

    fn answer(&self, asker: Asker, reply: &impl Serialize) {
        let payload = envelope::encode(&envelope::response_to(&asker.action), reply);
        send_back(&asker.link, asker.header.reply(self.hub()), payload);
    }
}

/// Queues an answer on the link that asked, at that link's charge.
fn send_back(link: &Link, header: Header, payload: Vec<u8>) {
    link.send(link, header.target, Frame::new(header, payload).encode());
}
