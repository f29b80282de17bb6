//! Finding the nodes of a tree with MyFlowHub hubs in it, which list only their own links and
//! know no names.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use futures_util::future::join_all;

use super::link::Link;
use super::management::MAX_NODES;
use crate::transfer::SILENCE_LIMIT;
use crate::wire::file::{self, Code, FEATURES, Fault, Op};
use crate::wire::management::{NODE_INFO, NodeEntry, Request};
use crate::wire::{NodeId, auth};

/// Not every node answers `node_info`, and the rest of the list should not wait for those.
const INFO_WAIT: Duration = Duration::from_secs(2);
const ASKED_AT_ONCE: usize = 256;
/// The highest number at which a hub that no list names is looked for.
const LAST_GUESS: u32 = 4096;

/// What a node says about itself.
#[derive(Default)]
pub(super) struct Info(BTreeMap<String, String>);

impl Info {
    pub fn is_stock_hub(&self) -> bool {
        self.0.get("module").is_some_and(|module| module.ends_with("/myflowhub-server"))
    }

    /// Whether it has every extension that we would use.
    pub fn is_extended(&self) -> bool {
        let theirs = self.0.get("features").map_or("", String::as_str);
        FEATURES.split(',').all(|ours| theirs.split(',').any(|feature| feature == ours))
    }

    pub fn epoch(&self) -> Option<u64> {
        self.0.get("link")?.parse().ok()
    }

    pub fn folder_id(&self) -> Option<u64> {
        self.0.get("folder")?.parse().ok()
    }

    /// Whether to ask it for a list. A ringhaul node that is no hub refuses at once.
    fn may_be_hub(&self) -> bool {
        self.is_stock_hub() || self.0.get("app").is_some_and(|app| app == auth::APP)
    }

    fn name(&self) -> String {
        let name = ["name", "display_name"].into_iter().find_map(|key| self.0.get(key));
        name.cloned().unwrap_or_default()
    }
}

impl Link {
    pub(super) async fn info(&self, node: NodeId) -> Result<Info, Fault> {
        self.info_within(node, INFO_WAIT).await
    }

    /// Silence may mean a plain peer, or a slow way to one of ours. A listing tells them apart:
    /// every peer answers it, and only ours know that its cursor is false.
    pub(super) async fn sure_info(&self, node: NodeId) -> Result<Info, Fault> {
        match self.info(node).await {
            Err(fault) if fault.code == Code::TIMED_OUT => {}
            answer => return answer,
        }
        let probe = (Op::Page, file::Request { cursor: "none".into(), ..file::Request::default() });
        match self.ask(node, probe, SILENCE_LIMIT, |_| Ok(())).await {
            Err(fault) if fault.code == Code::GONE => self.info_within(node, SILENCE_LIMIT).await,
            Err(fault) if fault.is_outage() => Err(fault),
            Err(_) => Ok(self.info(node).await.unwrap_or_default()),
            Ok(_) => Ok(Info::default()),
        }
    }

    async fn info_within(&self, node: NodeId, limit: Duration) -> Result<Info, Fault> {
        if node == self.node {
            return Ok(Info(self.own_info()));
        }
        Ok(Info(self.manage(node, NODE_INFO, &Request::default(), limit).await?.items))
    }

    /// Walks down from our hub and from the root, and stops early once it has met `wanted`.
    pub(super) async fn survey(&self, wanted: Option<&str>) -> Result<Vec<NodeEntry>, Fault> {
        let mut found = Survey::default();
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

    async fn walk(&self, found: &mut Survey, wanted: Option<&str>) {
        while !found.unasked.is_empty() && !found.has(wanted) {
            let batch = found.unasked.split_off(found.unasked.len().saturating_sub(ASKED_AT_ONCE));
            let visits = batch.into_iter().map(async |node| (node, self.visit(node).await));
            for (node, visit) in join_all(visits).await {
                match visit {
                    Ok((name, below)) => found.met(node, name, below),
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
        Ok((info.name(), below))
    }
}

#[derive(Default)]
struct Survey {
    nodes: BTreeMap<NodeId, NodeEntry>,
    /// Every number that a list has named, so that none is asked twice.
    listed: HashSet<NodeId>,
    unasked: Vec<NodeId>,
    highest: NodeId,
}

impl Survey {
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

    fn met(&mut self, node_id: NodeId, name: String, below: Vec<NodeEntry>) {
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
