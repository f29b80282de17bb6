//! Finding out who else is in the tree, and what each can do.
//!
//! MyFlowHub hubs list only their own links and know no names, so a tree with those is walked.

use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::Peer;
use crate::link::Link;
use crate::wire::NodeId;
use crate::wire::file::{Code, Fault};
use crate::wire::management::{FIND_NODE, LIST_SUBTREE, NODE_ECHO, NodeEntry, Request, Response};

const ANSWER_WAIT: Duration = Duration::from_secs(10);
/// The hop limit lets no request go further.
const MAX_DEPTH: usize = 16;
const MAX_NODES: usize = 250_000;
const ASKED_AT_ONCE: usize = 256;
/// The highest number at which a hub that no list names is looked for.
const LAST_GUESS: u32 = 4096;

impl Link {
    /// Asks a node what it can do. One that does not say has no features, unless we `knew` better.
    pub async fn identify(&self, node: NodeId, knew: Option<Peer>) -> Result<Peer, Fault> {
        let must_say = knew.is_some_and(|knew| !knew.features.is_empty());
        Ok(Peer::new(&self.contact(node, must_say).await?))
    }

    pub async fn ping(&self, node: NodeId) -> Result<Duration, Fault> {
        let request = Request { message: "ping".to_owned(), ..Request::default() };
        let started = Instant::now();
        self.manage(node, NODE_ECHO, &request, ANSWER_WAIT).await?;
        Ok(started.elapsed())
    }

    /// Every node of the tree, by number, with its name where one can be had.
    pub async fn nodes(&self) -> Result<Vec<NodeEntry>, Fault> {
        let mut next = (self.hub, self.hub_is_ringhaul);
        for _ in 0..MAX_DEPTH {
            let (hub, true) = next else { break };
            let mut page = self.list_subtree(hub).await?;
            let Some(above) = page.next_hub() else {
                page.nodes.sort_by_key(|node| node.node_id);
                page.nodes.dedup_by_key(|node| node.node_id);
                return Ok(page.nodes);
            };
            next = above;
        }
        self.walk_tree(None).await
    }

    async fn list_subtree(&self, hub: NodeId) -> Result<Response, Fault> {
        let (mut nodes, mut request) = (Vec::new(), Request::default());
        loop {
            let mut page = self.manage(hub, LIST_SUBTREE, &request, ANSWER_WAIT).await?;
            let last = page.nodes.last().map_or(NodeId::NONE, |node| node.node_id);
            nodes.append(&mut page.nodes);
            if !page.more || last <= request.after {
                return Ok(Response { nodes, ..page });
            } else if nodes.len() > MAX_NODES {
                return Err(Fault::new(Code::TOO_LARGE, "there are too many nodes to list"));
            }
            request.after = last;
        }
    }

    /// The node that is online under `name`, which must from then on fit that name's pin.
    pub async fn find(self: &Rc<Self>, name: &str) -> Result<Option<NodeId>, Fault> {
        self.greet_early(name);
        Ok(self.search(name).await?.inspect(|node| self.trust.note_name(*node, name)))
    }

    async fn search(&self, name: &str) -> Result<Option<NodeId>, Fault> {
        let request = Request { name: name.to_owned(), ..Request::default() };
        let mut next = Some((self.hub, self.hub_is_ringhaul));
        for _ in 0..MAX_DEPTH {
            let Some((hub, true)) = next else { break };
            let answer = match self.manage(hub, FIND_NODE, &request, ANSWER_WAIT).await {
                Err(fault) if fault.code == Code::NOT_FOUND => return Ok(None),
                answer => answer?,
            };
            if let Some(found) = answer.nodes.first() {
                return Ok(Some(found.node_id));
            }
            next = answer.next_hub();
        }
        let nodes = self.walk_tree(Some(name)).await?;
        let mut named = nodes.iter().filter(|node| node.display_name == name);
        // A command's temporary number has its device's name, but shares no folder.
        Ok(named.find(|node| !node.node_id.is_temporary()).map(|node| node.node_id))
    }

    /// Walks down from our hub and from the root, and stops early once it has met `wanted`.
    async fn walk_tree(&self, wanted: Option<&str>) -> Result<Vec<NodeEntry>, Fault> {
        let mut found = TreeWalk::default();
        found.add(self.hub, self.list_subtree(self.hub).await?.nodes);
        found.add(NodeId::ROOT, vec![NodeEntry { node_id: NodeId::ROOT, ..NodeEntry::default() }]);
        self.walk(&mut found, wanted).await;
        // A MyFlowHub root lists a child hub under the number of the last device that registered
        // through it. The hub's own number is lower, and the root refuses the absent at once.
        let numbers = (NodeId::ROOT.0 + 1..found.highest.0.min(LAST_GUESS)).map(NodeId);
        found.unasked = numbers.filter(|node| !found.nodes.contains_key(node)).collect();
        self.walk(&mut found, wanted).await;
        Ok(found.nodes.into_values().collect())
    }

    async fn walk(&self, found: &mut TreeWalk, wanted: Option<&str>) {
        while !found.unasked.is_empty() && !found.has(wanted) {
            let batch = found.unasked.split_off(found.unasked.len().saturating_sub(ASKED_AT_ONCE));
            let visits = batch.into_iter().map(async |node| (node, self.visit(node).await));
            for (node, visit) in join_all(visits).await {
                match visit {
                    Ok((name, below)) => found.add_visited(node, name, below),
                    Err(fault) if fault.code == Code::NOT_FOUND => drop(found.nodes.remove(&node)),
                    Err(_) => {}
                }
            }
        }
    }

    async fn visit(&self, node: NodeId) -> Result<(String, Vec<NodeEntry>), Fault> {
        let info = self.info(node).await?;
        let below = match ![self.hub, self.node].contains(&node) && info.may_be_hub() {
            true => self.list_subtree(node).await.unwrap_or_default().nodes,
            false => Vec::new(),
        };
        Ok((info.name().into(), below))
    }
}

#[derive(Default)]
struct TreeWalk {
    nodes: BTreeMap<NodeId, NodeEntry>,
    /// Every number that a list has named, so that none is asked twice.
    listed: HashSet<NodeId>,
    unasked: Vec<NodeId>,
    highest: NodeId,
}

impl TreeWalk {
    fn add(&mut self, hub: NodeId, list: Vec<NodeEntry>) {
        for mut entry in list.into_iter().take(MAX_NODES.saturating_sub(self.listed.len())) {
            let node = entry.node_id;
            if entry.hub_id == NodeId::NONE && node != NodeId::ROOT {
                entry.hub_id = if node == hub { NodeId::ROOT } else { hub };
            }
            self.highest = self.highest.max(node);
            if self.listed.insert(node) {
                self.unasked.push(node);
                self.nodes.entry(node).or_insert(entry);
            } else if let Some(known) = self.nodes.get_mut(&node) {
                if known.hub_id == NodeId::ROOT {
                    known.hub_id = entry.hub_id;
                }
                if known.display_name.is_empty() {
                    known.display_name = entry.display_name;
                }
            }
        }
    }

    fn add_visited(&mut self, node_id: NodeId, name: String, below: Vec<NodeEntry>) {
        let guessed = NodeEntry { node_id, hub_id: NodeId::ROOT, ..NodeEntry::default() };
        let entry = self.nodes.entry(node_id).or_insert(guessed);
        entry.has_children |= below.len() > 1;
        if entry.display_name.is_empty() {
            entry.display_name = name;
        }
        self.listed.insert(node_id);
        self.add(node_id, below);
    }

    fn has(&self, name: Option<&str>) -> bool {
        name.is_some_and(|name| self.nodes.values().any(|node| node.display_name == name))
    }
}
