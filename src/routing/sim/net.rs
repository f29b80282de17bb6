//! Links. Each direction keeps its order, and the seed decides which link moves next.

use std::collections::VecDeque;

use fastrand::Rng;

use crate::routing::{Claim, Refusal};
use crate::wire::{Header, NodeId};

/// An index into [`Net::link_states`]. None is used twice.
pub type Link = usize;
/// An index of a hub or a node. Hubs come first, and 0 is the root.
pub type Peer = usize;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum End {
    /// Whoever dialled.
    Lower,
    Upper,
}

#[derive(Debug)]
pub enum Message {
    Login(Claim<()>),
    LoginAnswer(Result<(), Refusal>),
    UpLogin {
        id: u64,
        claim: Claim<()>,
        again: bool,
    },
    UpLoginAnswer(u64, Result<(), Refusal>),
    Offline(NodeId, u64),
    Evict(NodeId, u64),
    /// `msg_id` names the probe.
    Frame(Header, &'static [u8]),
    Closed,
}

/// The queues of one link.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Lane {
    To(End),
    /// Announcements for which the upper hub must first fetch the device's key.
    Fetching,
    /// Withdrawals that travel behind the last frames of a closed link, out of turn.
    Trailing,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Message>,
    /// It is in [`Net::busy`].
    listed: bool,
    /// `Closed` has been queued.
    ended: bool,
}

#[derive(Default)]
pub struct LinkState {
    pub dialler: Peer,
    pub hub: Peer,
    /// The dialler has heard that it is logged in.
    pub accepted: bool,
    pub broken: bool,
    /// The hub knows that it is broken.
    pub closed_above: bool,
    queues: [Queue; 4],
}

impl LinkState {
    /// It joins a hub to the node that shares its folder.
    pub fn is_own(&self) -> bool {
        self.dialler == self.hub
    }

    fn queue(&mut self, lane: Lane) -> &mut Queue {
        match lane {
            Lane::To(end) => &mut self.queues[end as usize],
            Lane::Fetching => &mut self.queues[2],
            Lane::Trailing => &mut self.queues[3],
        }
    }
}

pub struct Net {
    pub rng: Rng,
    pub link_states: Vec<LinkState>,
    pub delivered: usize,
    busy: Vec<(Link, Lane)>,
}

impl Net {
    pub fn new(rng: Rng) -> Self {
        Self { rng, link_states: Vec::new(), delivered: 0, busy: Vec::new() }
    }

    pub fn connect(&mut self, dialler: Peer, hub: Peer) -> Link {
        self.link_states.push(LinkState { dialler, hub, ..LinkState::default() });
        self.link_states.len() - 1
    }

    pub fn send(&mut self, link: Link, to: End, message: Message) {
        if !self.link_states[link].broken {
            self.push(link, Lane::To(to), message);
        }
    }

    pub fn push(&mut self, link: Link, lane: Lane, message: Message) {
        let queue = self.link_states[link].queue(lane);
        queue.messages.push_back(message);
        if !std::mem::replace(&mut queue.listed, true) {
            self.busy.push((link, lane));
        }
    }

    /// Breaks a link, and lets one end know after some of what was on its way there.
    pub fn break_at(&mut self, link: Link, end: End) {
        self.link_states[link].broken = true;
        let queue = self.link_states[link].queue(Lane::To(end));
        if !std::mem::replace(&mut queue.ended, true) {
            queue.messages.truncate(self.rng.usize(..=queue.messages.len()));
            self.push(link, Lane::To(end), Message::Closed);
        }
    }

    pub fn close(&mut self, link: Link) {
        self.break_at(link, End::Lower);
        self.break_at(link, End::Upper);
    }

    /// The first message of a random queue.
    pub fn take(&mut self) -> Option<(Link, Lane, Message)> {
        let at = self.rng.choice(0..self.busy.len())?;
        let (link, lane) = self.busy[at];
        let queue = self.link_states[link].queue(lane);
        let message = queue.messages.pop_front().expect("a listed queue is not empty");
        if queue.messages.is_empty() {
            (queue.messages, queue.listed) = (VecDeque::new(), false);
            self.busy.swap_remove(at);
        }
        self.delivered += 1;
        Some((link, lane, message))
    }
}
