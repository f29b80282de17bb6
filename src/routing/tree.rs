//! Which nodes are online below a hub, and how hubs keep that in step.
//!
//! A login is a *claim* on a route. It travels up as far as links are up, and each hub installs it
//! as the confirmation comes back down. So once a node hears "yes", every hub above it has its
//! route, and all of them have seen competing claims in the same order.
//!
//! - A fresh claim replaces any older one, which is evicted. A temporary number is never replaced.
//! - A claim made again after a reconnect replaces only an older login.
//! - A withdrawal or eviction names the login it is about, so a late one cannot undo a newer login.
//! - A claim that the hubs above took, but that cannot stand here, is withdrawn once they have
//!   answered. The login that it displaced there is evicted.
//! - A hub's route carries the routes beneath it: they go when it goes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::Hash;
use std::ops::Bound;

use rustc_hash::FxHashMap;

use super::{Route, Routes};
use crate::wire::NodeId;

/// Announcements in flight after a reconnect, so that new logins do not queue behind them all.
const REPEAT_WINDOW: usize = 64;
/// The same for a parent that is known to take so many: 10,000 routes then need 20 round trips.
const WIDE_REPEAT_WINDOW: usize = 512;
/// Claims that wait for the parent.
const MAX_PENDING: usize = 4096;

/// One login of one node.
#[derive(Debug, Clone, PartialEq)]
pub struct Claim<P> {
    pub node: NodeId,
    /// The hub that the node is linked to.
    pub home: NodeId,
    /// Tells this login from the node's others.
    pub login: u64,
    /// When the device signed it.
    pub signed_at: i64,
    /// The signed login, for the parent to verify. A node that only registered has none.
    pub proof: Option<P>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// Another login has the number.
    Taken,
    /// Its link closed, its home is not beneath that link, or too many claims wait.
    NoRoute,
    /// A hub above said no.
    ByAncestor,
    /// The login that has the number has answered a probe, here or above.
    Duplicate,
}

/// What the hub must now do. `T` stands for whoever waits for the outcome of a claim.
#[derive(Debug, PartialEq)]
pub enum Step<L, P, T> {
    Route(NodeId, Option<Route<L>>),
    Answer(T, Result<(), Refusal>),
    /// Send the claim to the parent, and give its answer to [`Tree::settle`].
    Announce {
        id: u64,
        claim: Claim<P>,
        again: bool,
    },
    /// Tell the parent that this login has ended.
    Withdraw {
        node: NodeId,
        login: u64,
    },
    /// Tell the child hub on this link that this login has been replaced.
    Evict {
        link: L,
        node: NodeId,
        login: u64,
    },
    /// Close a link whose own login has been replaced or refused.
    Cut(L),
}

enum Pending<L, P, T> {
    New { link: L, claim: Claim<P>, again: bool, waiter: T },
    Repeat { node: NodeId, login: u64 },
    Abandoned { node: NodeId, login: u64 },
}

pub struct Tree<L, P, T> {
    routes: Routes<L>,
    online: BTreeMap<NodeId, Claim<P>>,
    /// (home, node), for every online node.
    homes: BTreeSet<(NodeId, NodeId)>,
    /// The node at the other end of each child link.
    ends: FxHashMap<L, NodeId>,
    pending: BTreeMap<u64, Pending<L, P, T>>,
    announced: u64,
    to_repeat: VecDeque<(NodeId, u64)>,
    repeating: usize,
    repeat_window: usize,
    steps: VecDeque<Step<L, P, T>>,
}

impl<L: Clone + Eq + Hash, P: Clone, T> Tree<L, P, T> {
    pub fn new(hub: NodeId) -> Self {
        Self {
            routes: Routes::new(hub),
            online: BTreeMap::new(),
            homes: BTreeSet::new(),
            ends: FxHashMap::default(),
            pending: BTreeMap::new(),
            announced: 0,
            to_repeat: VecDeque::new(),
            repeating: 0,
            repeat_window: REPEAT_WINDOW,
            steps: VecDeque::new(),
        }
    }

    pub fn poll(&mut self) -> Option<Step<L, P, T>> {
        self.steps.pop_front()
    }

    pub fn routes(&self) -> &Routes<L> {
        &self.routes
    }

    pub fn get(&self, node: NodeId) -> Option<&Claim<P>> {
        self.online.get(&node)
    }

    /// How many nodes are online beneath this hub.
    pub fn online(&self) -> usize {
        self.online.len()
    }

    /// The node that logged in on `link`.
    pub fn end_of(&self, link: &L) -> Option<NodeId> {
        self.ends.get(link).copied()
    }

    /// Online nodes above the number `after`, in order.
    pub fn after(&self, after: NodeId) -> impl Iterator<Item = &Claim<P>> {
        self.online.range((Bound::Excluded(after), Bound::Unbounded)).map(|(_, claim)| claim)
    }

    /// The nodes linked to `home`, in order.
    pub fn linked_to(&self, home: NodeId) -> impl Iterator<Item = NodeId> {
        self.homes.range((home, NodeId(0))..=(home, NodeId(u32::MAX))).map(|(_, node)| *node)
    }

    /// Routes the hub's own number to its own node.
    pub fn attach_own_node(&mut self, link: L) {
        self.set_route(self.routes.hub, Some(Route { link, direct: true }));
    }

    /// Takes a claim whose proof has been checked. It ends in one [`Step::Answer`].
    pub fn claim(&mut self, link: L, claim: Claim<P>, again: bool, waiter: T) {
        let full = self.pending.len() >= MAX_PENDING;
        if let Err(refusal) =
            if full { Err(Refusal::NoRoute) } else { self.admits(&link, &claim, again) }
        {
            self.steps.push_back(Step::Answer(waiter, Err(refusal)));
        } else if self.routes.parent.is_some() && claim.proof.is_some() {
            self.announce(claim.clone(), again, Pending::New { link, claim, again, waiter });
        } else {
            self.install(link, claim, again, waiter);
        }
    }

    fn announce(&mut self, claim: Claim<P>, again: bool, pending: Pending<L, P, T>) {
        self.announced += 1;
        self.pending.insert(self.announced, pending);
        self.steps.push_back(Step::Announce { id: self.announced, claim, again });
    }

    /// The parent's answer to an announcement.
    pub fn settle(&mut self, id: u64, outcome: Result<(), Refusal>) {
        match (self.pending.remove(&id), outcome) {
            (Some(Pending::New { link, claim, again, waiter }), Ok(())) => {
                self.install(link, claim, again, waiter);
            }
            (Some(Pending::New { waiter, .. }), refused) => {
                self.steps.push_back(Step::Answer(waiter, refused));
            }
            (Some(Pending::Repeat { node, login }), outcome) => {
                self.repeating -= 1;
                match (outcome, self.is_current(node, login)) {
                    (Ok(()), true) => self.queue_repeats(node),
                    (Ok(()), false) => self.retract(node, login),
                    // Some hubs above may have it from an earlier announcement.
                    (Err(_), true) => self.end_everywhere(node),
                    (Err(_), false) => {}
                }
                self.repeat_more();
            }
            (Some(Pending::Abandoned { node, login }), Ok(())) => self.retract(node, login),
            (Some(Pending::Abandoned { .. }), Err(_)) | (None, _) => {}
        }
    }

    fn admits(&self, link: &L, claim: &Claim<P>, again: bool) -> Result<(), Refusal> {
        let hub = self.routes.hub;
        let leads_home = claim.home == hub || self.routes.link_to(claim.home) == Some(link);
        let mut line = std::iter::successors(Some(claim.home), |at| Some(self.get(*at)?.home));
        if !leads_home || line.any(|above| above == claim.node) || claim.node == NodeId::NONE {
            return Err(Refusal::NoRoute);
        }
        let Some(old) = self.get(claim.node) else { return Ok(()) };
        let same_way = old.home == claim.home && self.routes.link_to(claim.node) == Some(link);
        let wins = match again {
            true => old.signed_at < claim.signed_at || same_way && old.login == claim.login,
            false => !claim.node.is_temporary(),
        };
        if wins { Ok(()) } else { Err(Refusal::Taken) }
    }

    fn install(&mut self, link: L, claim: Claim<P>, again: bool, waiter: T) {
        let (node, login, direct) = (claim.node, claim.login, claim.home == self.routes.hub);
        // Much may have changed while the claim was with the parent.
        if let Err(refusal) = self.admits(&link, &claim, again) {
            self.retract(node, login);
            return self.steps.push_back(Step::Answer(waiter, Err(refusal)));
        }
        if let Some(former) = self.end_of(&link).filter(|former| direct && *former != node) {
            self.end(former);
        }
        if self.routes.link_to(node).is_some_and(|old| *old != link) {
            self.notify_replaced(node);
        }
        self.remove(node);
        if direct {
            self.ends.insert(link.clone(), node);
        }
        self.homes.insert((claim.home, node));
        self.online.insert(node, claim);
        self.set_route(node, Some(Route { link, direct }));
        self.steps.push_back(Step::Answer(waiter, Ok(())));
    }

    /// A child hub says that a login beneath it has ended. `None` stands for whichever is current.
    pub fn withdraw(&mut self, link: &L, node: NodeId, login: Option<u64>) {
        let named = |claim: &Claim<P>| login.is_none_or(|login| login == claim.login);
        if self.routes.link_to(node) == Some(link) && self.get(node).is_some_and(named) {
            self.end(node);
        }
        self.abandon(|from, claim| from == link && claim.node == node && named(claim));
    }

    /// The parent says that a login has been replaced.
    pub fn evict(&mut self, node: NodeId, login: u64) {
        if self.is_current(node, login) {
            self.notify_replaced(node);
            self.remove(node);
        }
    }

    /// Ends every login of a device.
    pub fn disconnect_device(&mut self, device: NodeId) {
        let temporary = device.temporary(0).zip(device.temporary(u32::MAX));
        let temporary =
            temporary.into_iter().flat_map(|(first, last)| self.online.range(first..=last));
        let logins = temporary.map(|(_, claim)| claim).chain(self.get(device));
        for node in logins.map(|claim| claim.node).collect::<Vec<_>>() {
            self.end_everywhere(node);
        }
        self.abandon(|_, claim| claim.node.device() == device);
    }

    pub fn link_closed(&mut self, link: &L) {
        if let Some(node) = self.end_of(link) {
            self.end(node);
        }
        self.abandon(|from, _| from == link);
    }

    /// Refuses the matching claims that wait for the parent. A withdrawal sent now could pass its
    /// announcement, for which the parent may be fetching a key, so that waits for the answer.
    fn abandon(&mut self, matches: impl Fn(&L, &Claim<P>) -> bool) {
        let picked = self.pending.extract_if(.., |_, pending| {
            matches!(pending, Pending::New { link, claim, .. } if matches(link, claim))
        });
        for (id, pending) in picked.collect::<Vec<_>>() {
            if let Pending::New { claim: Claim { node, login, .. }, waiter, .. } = pending {
                self.pending.insert(id, Pending::Abandoned { node, login });
                self.steps.push_back(Step::Answer(waiter, Err(Refusal::NoRoute)));
            }
        }
    }

    /// Takes back a login that the hubs above have installed and this one has not. It has replaced
    /// whichever is online here, so that one is left with no route and must log in again.
    fn retract(&mut self, node: NodeId, login: u64) {
        if self.routes.parent.is_some() {
            self.notify_replaced(node);
            self.remove(node);
            self.tell_parent(node, login);
        }
    }

    /// Whether the next parent reads announcements at its own pace, and drops none.
    pub fn set_parent_paces(&mut self, paces: bool) {
        self.repeat_window = if paces { WIDE_REPEAT_WINDOW } else { REPEAT_WINDOW };
    }

    /// The link to the parent is up: announce every route again, each hub before its nodes.
    pub fn parent_joined(&mut self, link: L) {
        self.parent_lost();
        self.routes.parent = Some(link);
        self.queue_repeats(self.routes.hub);
        self.repeat_more();
    }

    /// With nobody above to ask, this hub settles what was waiting.
    pub fn parent_lost(&mut self) {
        self.routes.parent = None;
        (self.to_repeat, self.repeating) = (VecDeque::new(), 0);
        for pending in std::mem::take(&mut self.pending).into_values() {
            if let Pending::New { link, claim, again, waiter } = pending {
                self.install(link, claim, again, waiter);
            }
        }
    }

    fn queue_repeats(&mut self, home: NodeId) {
        let logins = self.linked_to(home).map(|node| (node, self.online[&node].login));
        self.to_repeat.extend(logins.collect::<Vec<_>>());
    }

    fn repeat_more(&mut self) {
        while self.repeating < self.repeat_window
            && let Some((node, login)) = self.to_repeat.pop_front()
        {
            match self.get(node).filter(|claim| claim.login == login).cloned() {
                Some(claim) if claim.proof.is_some() => {
                    self.repeating += 1;
                    self.announce(claim, true, Pending::Repeat { node, login });
                }
                // The parent could not verify it. The node must come back with a signed login.
                Some(_) => self.evict(node, login),
                None => {}
            }
        }
    }

    fn is_current(&self, node: NodeId, login: u64) -> bool {
        self.get(node).is_some_and(|claim| claim.login == login)
    }

    fn notify_replaced(&mut self, node: NodeId) {
        if let (Some(claim), Some(link)) = (self.get(node), self.routes.link_to(node).cloned()) {
            let (direct, login) = (claim.home == self.routes.hub, claim.login);
            self.steps.push_back(if direct {
                Step::Cut(link)
            } else {
                Step::Evict { link, node, login }
            });
        }
    }

    /// Ends a login both below and above.
    fn end_everywhere(&mut self, node: NodeId) {
        self.notify_replaced(node);
        self.end(node);
    }

    fn end(&mut self, node: NodeId) {
        if let Some(login) = self.get(node).map(|claim| claim.login) {
            self.remove(node);
            self.tell_parent(node, login);
        }
    }

    fn tell_parent(&mut self, node: NodeId, login: u64) {
        if self.routes.parent.is_some() {
            self.steps.push_back(Step::Withdraw { node, login });
            // A child that reconnects announces the same login anew, and this ends that one too.
            self.abandon(|_, claim| (claim.node, claim.login) == (node, login));
        }
    }

    /// Forgets a node and all beneath it.
    fn remove(&mut self, node: NodeId) {
        let mut to_remove = vec![node];
        while let Some(node) = to_remove.pop() {
            let Some(claim) = self.online.remove(&node) else { continue };
            self.homes.remove(&(claim.home, node));
            to_remove.extend(self.linked_to(node));
            if let Some(link) = self.routes.link_to(node).filter(|_| claim.home == self.routes.hub)
            {
                self.ends.remove(link);
            }
            self.set_route(node, None);
        }
    }

    fn set_route(&mut self, node: NodeId, route: Option<Route<L>>) {
        self.routes.set(node, route.clone());
        self.steps.push_back(Step::Route(node, route));
    }
}

#[cfg(test)]
mod tests;
