//! What must hold. It is worked out from the links and from who really sent each probe, never from
//! what a hub believes.

use rustc_hash::FxHashMap;

use super::hub::Hub;
use super::net::{Link, Net, Peer};
use crate::wire::{Header, Major, NodeId};

pub const DATA: &[u8] = b"\x02chunk";
pub const ANSWER: &[u8] = b"\x01{\"action\":\"write_resp\"}";
pub const READ: &[u8] = b"\x01{\"action\":\"read\"}";
pub const WRITE: &[u8] = b"\x01{\"action\":\"write\"}";

/// What went wrong.
pub type Outcome<T = ()> = Result<T, String>;

/// The number of a peer's device.
pub fn number(peer: Peer) -> NodeId {
    NodeId(peer as u32 + 1)
}

fn peer_of(node: NodeId) -> Peer {
    node.device().0 as Peer - 1
}

#[derive(Debug, Clone, Copy)]
pub struct Role {
    pub reads: bool,
    pub writes: bool,
}

#[derive(Debug)]
pub struct Probe {
    pub header: Header,
    pub payload: &'static [u8],
    /// Its source is not the sender's to give.
    pub forged: bool,
    /// The hubs that checked it and let it pass.
    pub passed: Vec<Peer>,
    pub reached: Option<Link>,
}

pub struct Model {
    pub roles: Vec<Role>,
    pub probes: Vec<Probe>,
}

impl Model {
    fn allows(&self, node: NodeId, writes: bool) -> bool {
        let role = self.roles[peer_of(node)];
        if writes { role.writes } else { role.reads }
    }

    /// The permission check, as `hub` makes it.
    pub fn check(&mut self, hub: Peer, header: &Header, writes: bool) -> bool {
        let allowed = self.allows(header.source, writes);
        self.probes[header.msg_id as usize].passed.extend(allowed.then_some(hub));
        allowed
    }

    /// A probe has come to the node `receiver`. These rules hold at every moment.
    pub fn arrived(&mut self, id: u32, receiver: NodeId, link: Link) -> Outcome {
        let probe = &mut self.probes[id as usize];
        let fault = if probe.header.target != receiver {
            "a frame reached a node other than its target"
        } else if probe.forged {
            "a frame arrived under a forged source"
        } else if probe.is_request() && probe.passed.is_empty() {
            "a request arrived unchecked"
        } else if probe.reached.replace(link).is_some() {
            "a frame arrived twice"
        } else {
            return Ok(());
        };
        Err(format!("{fault}: node {receiver} got {probe:?}"))
    }

    /// Checks a probe that was sent over `from` after the tree had settled.
    pub fn check_probe(&self, id: usize, from: Link, map: &Topology, net: &Net) -> Outcome {
        let probe = &self.probes[id];
        let Header { source, target, major, .. } = probe.header;
        let permitted = major == Major::Cmd && self.allows(source, probe.payload == WRITE);
        let sound = !probe.forged && (permitted || !probe.is_request());
        let way = map.way(net.link_states[from].hub, target).filter(|_| sound);
        let due = way.map(|(_, link)| link);
        if probe.reached != due {
            return Err(format!("a frame was due on link {due:?}: {probe:?}"));
        }
        match way.filter(|_| probe.is_request()) {
            Some((lowest, _)) if probe.passed != [lowest] => {
                Err(format!("a request was for hub {lowest} alone to check: {probe:?}"))
            }
            _ => Ok(()),
        }
    }
}

impl Probe {
    fn is_request(&self) -> bool {
        [READ, WRITE].contains(&self.payload)
    }
}

/// The tree that the unbroken links form. It is a forest while hubs are cut off.
pub struct Topology {
    /// Each hub's link to its parent, and that parent.
    pub uplinks: Vec<Option<(Link, Peer)>>,
    /// The links of the nodes that are online, hubs' own included.
    pub online: Vec<Link>,
    /// For each hub and node beneath it: the first link toward the node, and the node's own.
    below: Vec<FxHashMap<NodeId, (Link, Link)>>,
}

impl Topology {
    pub fn draw(net: &Net, hubs: usize, numbers: &[NodeId]) -> Outcome<Self> {
        let (uplinks, below) = (vec![None; hubs], vec![FxHashMap::default(); hubs]);
        let mut map = Self { uplinks, online: Vec::new(), below };
        for (link, state) in net.link_states.iter().enumerate().filter(|(_, state)| !state.broken) {
            if !state.accepted {
                return Err(format!("a login of {} got no answer", numbers[state.dialler]));
            } else if state.dialler < hubs && !state.is_own() {
                map.uplinks[state.dialler] = Some((link, state.hub));
            } else {
                map.online.push(link);
            }
        }
        for &own in &map.online {
            let node = numbers[net.link_states[own].dialler];
            let first = (own, net.link_states[own].hub);
            for (link, hub) in std::iter::successors(Some(first), |(_, hub)| map.uplinks[*hub]) {
                if map.below[hub].insert(node, (link, own)).is_some() {
                    return Err(format!("node {node} is online twice beneath hub {}", number(hub)));
                }
            }
        }
        Ok(map)
    }

    pub fn covers(&self, hub: Peer, node: NodeId) -> bool {
        self.below[hub].contains_key(&node)
    }

    /// The lowest hub that covers both `home` and `target`, and the target's link.
    fn way(&self, home: Peer, target: NodeId) -> Option<(Peer, Link)> {
        std::iter::successors(Some(home), |hub| Some(self.uplinks[*hub]?.1))
            .find_map(|hub| Some((hub, self.below[hub].get(&target)?.1)))
    }

    /// Each hub must route exactly the nodes beneath it. Gives the number of routes.
    pub fn compare(&self, hubs: &[Hub]) -> Outcome<usize> {
        for (hub, below) in hubs.iter().zip(&self.below) {
            let name = hub.core.hub;
            if let Some(node) = hub.routed.iter().find(|node| !below.contains_key(node)) {
                return Err(format!("hub {name} keeps a route to {node}, which is not beneath it"));
            }
            let misrouted =
                below.iter().find(|(node, (link, _))| hub.core.link_to(**node) != Some(link));
            if let Some((node, _)) = misrouted {
                return Err(format!("hub {name} does not know the way to {node}, which is online"));
            }
        }
        Ok(self.below.iter().map(FxHashMap::len).sum())
    }
}
