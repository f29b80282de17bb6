//! What nodes and hubs do to the tree, and the probes that they send through it.

use fastrand::Rng;

use super::hub::{Hub, InjectedBug};
use super::model::{ANSWER, DATA, Model, Outcome, Probe, READ, Role, Topology, WRITE, number};
use super::net::{End, Lane, Link, Message, Net, Peer};
use crate::routing::{Claim, Refusal};
use crate::wire::{Header, Major, NodeId, SubProto};

/// Hubs beneath the root in one line, so that no way crosses more than 15.
const MAX_DEPTH: usize = 7;
/// Logins are dated in seconds, so some have the same date.
const LOGINS_PER_SECOND: u64 = 4;
/// One node in so many has a temporary number.
const TEMPORARY_ONE_IN: usize = 8;
/// A tree that is not at rest after so many rounds of dialling never will be.
const MAX_REDIALS: usize = 100;
/// The same, for the messages that follow from one round.
const MAX_MESSAGES: usize = 50_000_000;

#[derive(Debug, Clone, Copy)]
pub struct Size {
    pub hubs: usize,
    pub nodes: usize,
    /// Each is a spell of churn, after which the tree settles and is checked.
    pub rounds: usize,
    /// In each round.
    pub events: usize,
    pub cut_one_in: usize,
}

#[derive(Debug, Default)]
pub struct Counts {
    pub logins: u64,
    pub leaves: usize,
    pub cuts: usize,
    pub hub_moves: usize,
    pub messages: usize,
    pub probes: usize,
    pub arrived: usize,
    pub checked: usize,
    pub forged: usize,
    pub routes_compared: usize,
}

pub struct World {
    size: Size,
    net: Net,
    hubs: Vec<Hub>,
    model: Model,
    numbers: Vec<NodeId>,
    /// The hub that each peer dials. `None` for the root, and for a node that has left.
    homes: Vec<Option<Peer>>,
    /// The link that each peer cares for. It may have left older ones open.
    links: Vec<Option<Link>>,
    /// Peers that have lost their link, and will dial again.
    waiting: Vec<Peer>,
    /// Broken links whose hub has not noticed yet.
    half_open: Vec<Link>,
    counts: Counts,
    /// Print each message as it arrives.
    traced: bool,
}

impl World {
    pub fn new(size: Size, seed: u64, bug: Option<InjectedBug>) -> Self {
        let (mut net, peers) = (Net::new(Rng::with_seed(seed)), size.hubs + size.nodes);
        let hubs = (0..size.hubs).map(|peer| Hub::new(peer, bug, &mut net)).collect();
        let roles = (0..peers).map(|_| Role { reads: net.rng.bool(), writes: net.rng.bool() });
        let numbers = (0..peers).map(|peer| {
            let temporary = peer >= size.hubs && peer % TEMPORARY_ONE_IN == 0;
            number(peer).temporary(0).filter(|_| temporary).unwrap_or(number(peer))
        });
        Self {
            size,
            hubs,
            model: Model { roles: roles.collect(), probes: Vec::new() },
            net,
            numbers: numbers.collect(),
            homes: vec![None; peers],
            links: vec![None; peers],
            waiting: Vec::new(),
            half_open: Vec::new(),
            counts: Counts::default(),
            traced: std::env::var_os("SIM_TRACE").is_some(),
        }
    }

    pub fn run(mut self) -> Outcome<Counts> {
        for peer in 1..self.homes.len() {
            match peer < self.size.hubs {
                true => while !self.choose_parent(peer, peer) {},
                false => self.homes[peer] = Some(self.net.rng.usize(..self.size.hubs)),
            }
            self.dial(peer);
            self.deliver(2 * MAX_DEPTH)?;
        }
        self.settle_and_check(true)?;
        for round in (0..self.size.rounds).rev() {
            // From a network that lags far behind the churn to one that keeps up.
            let pace = 2 << self.net.rng.u32(..5);
            for _ in 0..self.size.events {
                self.churn();
                let count = self.net.rng.usize(..pace);
                self.deliver(count)?;
            }
            self.settle_and_check(round % 2 == 0)?;
        }
        let count = |what: fn(&&Probe) -> bool| self.model.probes.iter().filter(what).count();
        Ok(Counts {
            messages: self.net.delivered,
            probes: self.model.probes.len(),
            arrived: count(|probe| probe.reached.is_some()),
            checked: count(|probe| !probe.passed.is_empty()),
            forged: count(|probe| probe.forged),
            ..self.counts
        })
    }

    /// Gives `hub` a random parent among the first `among`, unless that makes a loop or too long a
    /// line.
    fn choose_parent(&mut self, hub: Peer, among: usize) -> bool {
        let former = self.homes[hub].replace(self.net.rng.usize(..among));
        let line = |hub| std::iter::successors(Some(hub), |at| self.homes[*at]);
        let sound = (0..self.size.hubs).all(|hub| line(hub).nth(MAX_DEPTH + 1).is_none());
        if !sound {
            self.homes[hub] = former;
        }
        sound
    }

    fn churn(&mut self) {
        let (Size { hubs, nodes, cut_one_in, .. }, rng) = (self.size, &mut self.net.rng);
        if rng.usize(..cut_one_in) == 0 {
            return self.cut_hub();
        }
        // Races need several events for one node, however many nodes there are.
        let node = hubs + if rng.bool() { rng.usize(..nodes) } else { rng.usize(..nodes.min(3)) };
        match (rng.u8(..12), self.links[node]) {
            (0, Some(link)) => {
                (self.homes[node], self.links[node]) = (None, None);
                self.counts.leaves += 1;
                self.break_link(link);
            }
            (1, Some(link)) => self.break_link(link),
            (2, Some(link)) => self.log_in(link),
            (3, Some(_)) => self.dial(node),
            (0..=4, _) => {
                self.homes[node] = Some(rng.usize(..hubs));
                self.dial(node);
            }
            (5 | 6, _) => {
                if let Some(peer) = take_any(&mut self.waiting, rng) {
                    self.redial(peer);
                }
            }
            (7, _) => {
                if let Some(link) = take_any(&mut self.half_open, rng) {
                    self.net.close(link);
                }
            }
            (_, link) => {
                // The first links are those of the hubs' own nodes.
                let (link, target) = (link.unwrap_or(rng.usize(..hubs)), self.any_number());
                self.any_probe(link, target);
            }
        }
    }

    fn cut_hub(&mut self) {
        let hub = self.net.rng.usize(1..self.size.hubs);
        if let Some(link) = self.links[hub] {
            self.counts.cuts += 1;
            self.break_link(link);
        }
    }

    fn break_link(&mut self, link: Link) {
        self.net.break_at(link, End::Lower);
        match self.net.rng.bool() {
            true => self.net.close(link),
            false => self.half_open.push(link),
        }
    }

    fn redial(&mut self, peer: Peer) {
        if peer < self.size.hubs && self.net.rng.bool() {
            let former = self.homes[peer];
            self.choose_parent(peer, self.size.hubs);
            self.counts.hub_moves += usize::from(self.homes[peer] != former);
        }
        if self.links[peer].is_none() {
            self.dial(peer);
        }
    }

    fn dial(&mut self, peer: Peer) {
        if let Some(home) = self.homes[peer] {
            let link = self.net.connect(peer, home);
            self.links[peer] = Some(link);
            self.log_in(link);
        }
    }

    fn log_in(&mut self, link: Link) {
        self.counts.logins += 1;
        let (state, login) = (&self.net.link_states[link], self.counts.logins);
        let (node, home) = (self.numbers[state.dialler], number(state.hub));
        let signed_at = (login / LOGINS_PER_SECOND) as i64;
        let claim = Claim { node, home, login, signed_at, proof: Some(()) };
        self.net.send(link, End::Upper, Message::Login(claim));
    }

    /// Whether fewer than `most` messages were left.
    fn deliver(&mut self, most: usize) -> Outcome<bool> {
        for _ in 0..most {
            let Some((link, lane, message)) = self.net.take() else { return Ok(true) };
            let state = &self.net.link_states[link];
            if self.traced {
                let (lower, upper) = (self.numbers[state.dialler], number(state.hub));
                println!("link {link}, {lower} to {upper}, {lane:?}: {message:?}");
            }
            let mut receiver = state.hub;
            if lane == Lane::To(End::Lower) {
                receiver = state.dialler;
                let is_node = receiver >= self.size.hubs || state.is_own();
                self.as_dialler(receiver, link, &message);
                if is_node {
                    if let Message::Frame(header, _) = message {
                        self.model.arrived(header.msg_id, self.numbers[receiver], link)?;
                    }
                    continue;
                }
            }
            self.hubs[receiver].receive((link, lane, message), &mut self.net, &mut self.model);
        }
        Ok(false)
    }

    fn as_dialler(&mut self, peer: Peer, link: Link, message: &Message) {
        let current = self.links[peer] == Some(link);
        match *message {
            Message::LoginAnswer(Ok(())) => self.net.link_states[link].accepted = true,
            Message::LoginAnswer(Err(refusal)) => {
                // A command would draw another temporary number, and so be another node.
                if current && refusal == Refusal::Taken && self.numbers[peer].is_temporary() {
                    self.homes[peer] = None;
                }
                self.net.close(link);
            }
            Message::Closed if current => {
                self.links[peer] = None;
                self.waiting.push(peer);
            }
            _ => {}
        }
    }

    fn drain(&mut self) -> Outcome {
        self.deliver(MAX_MESSAGES)?.then_some(()).ok_or("the hubs never fall silent".into())
    }

    /// Unless `heal`, the hubs that have lost their parent stay cut off.
    fn settle(&mut self, heal: bool) -> Outcome {
        for _ in 0..MAX_REDIALS {
            std::mem::take(&mut self.half_open).into_iter().for_each(|link| self.net.close(link));
            self.drain()?;
            let due = self.waiting.extract_if(.., |peer| heal || *peer >= self.size.hubs);
            let due = due.collect::<Vec<_>>();
            if due.is_empty() {
                return Ok(());
            }
            for peer in due {
                self.redial(peer);
                self.deliver(MAX_DEPTH)?;
            }
        }
        Err(format!("some peers can never log in: {:?}", self.waiting))
    }

    fn settle_and_check(&mut self, heal: bool) -> Outcome {
        self.settle(heal)?;
        let map = Topology::draw(&self.net, self.size.hubs, &self.numbers)?;
        self.counts.routes_compared += map.compare(&self.hubs)?;
        for peer in 0..self.numbers.len() {
            let target = self.numbers[peer];
            let from = map.online[self.net.rng.usize(..map.online.len())];
            let source = self.numbers[self.net.link_states[from].dialler];
            let header = Header::new(Major::Msg, SubProto::FILE, source, target);
            let mut sent = vec![(self.probe(from, header, DATA), from)];
            sent.push((self.any_probe(from, target), from));
            // A child hub that speaks for a node outside its branch.
            if let Some(&Some((uplink, _))) = map.uplinks.get(peer) {
                let (source, target) = (self.any_number(), self.any_number());
                if !map.covers(peer, source) {
                    let header = Header { source, target, ..header };
                    sent.push((self.probe(uplink, header, DATA), uplink));
                }
            }
            self.drain()?;
            sent.into_iter()
                .try_for_each(|(id, from)| self.model.check_probe(id, from, &map, &self.net))?;
        }
        Ok(())
    }

    fn any_number(&mut self) -> NodeId {
        self.numbers[self.net.rng.usize(..self.numbers.len())]
    }

    /// Data, an answer or a request, under any Major, and at times under another's number.
    fn any_probe(&mut self, link: Link, target: NodeId) -> usize {
        let (own, other) = (self.numbers[self.net.link_states[link].dialler], self.any_number());
        let rng = &mut self.net.rng;
        let source = if rng.u8(..5) == 0 { other } else { own };
        let major = [Major::Ok, Major::Err, Major::Msg].get(rng.usize(..8)).unwrap_or(&Major::Cmd);
        let payload = [DATA, ANSWER, READ, READ, WRITE, WRITE][rng.usize(..6)];
        self.probe(link, Header::new(*major, SubProto::FILE, source, target), payload)
    }

    fn probe(&mut self, link: Link, header: Header, payload: &'static [u8]) -> usize {
        let id = self.model.probes.len();
        let header = Header { msg_id: id as u32, ..header };
        let forged = header.source != self.numbers[self.net.link_states[link].dialler];
        self.model.probes.push(Probe { header, payload, forged, passed: vec![], reached: None });
        self.net.send(link, End::Upper, Message::Frame(header, payload));
        id
    }
}

fn take_any<T>(items: &mut Vec<T>, rng: &mut Rng) -> Option<T> {
    rng.choice(0..items.len()).map(|at| items.swap_remove(at))
}
