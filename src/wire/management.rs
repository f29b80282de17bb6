//! Sub-protocol 1: asking a node or hub about itself.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::auth::FormerKey;
use super::data::{TicketRequest, Tickets};
use super::envelope::OK;
use super::file::Base64;
use super::{NodeId, is_default};

pub const NODE_ECHO: &str = "node_echo";
pub const NODE_INFO: &str = "node_info";
pub const LIST_NODES: &str = "list_nodes";
pub const LIST_SUBTREE: &str = "list_subtree";
/// Ours: the online node with a given name, anywhere in the tree. It is the one entry of `nodes`.
pub const FIND_NODE: &str = "find_node";

/// The `data` of any management request.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Request {
    /// For `node_echo`.
    #[serde(skip_serializing_if = "is_default")]
    pub message: String,
    /// For `find_node`.
    #[serde(skip_serializing_if = "is_default")]
    pub name: String,
    /// Ours, for the lists: only nodes with a higher number.
    #[serde(skip_serializing_if = "is_default")]
    pub after: NodeId,
    /// Ours, for `node_info`: begins a handshake.
    #[serde(skip_serializing_if = "is_default")]
    pub hello: Base64,
    /// Ours, for `data_tickets`.
    #[serde(skip_serializing_if = "is_default")]
    pub wanted: Option<TicketRequest>,
    /// Ours, for `data_offer`.
    #[serde(skip_serializing_if = "is_default")]
    pub tickets: Option<Tickets>,
}

/// The `data` of any management response.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Response {
    pub code: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub msg: String,
    #[serde(skip_serializing_if = "is_default")]
    pub echo: String,
    #[serde(skip_serializing_if = "is_default")]
    pub items: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "is_default")]
    pub nodes: Vec<NodeEntry>,
    /// Ours: the list goes on `after` its last node.
    #[serde(skip_serializing_if = "is_default")]
    pub more: bool,
    /// Ours: the hub's parent, which knows more.
    #[serde(skip_serializing_if = "is_default")]
    pub above: NodeId,
    /// Ours: that parent is a ringhaul hub too.
    #[serde(skip_serializing_if = "is_default")]
    pub above_is_ours: bool,
    /// Ours: answers `hello`.
    #[serde(skip_serializing_if = "is_default")]
    pub reply: Base64,
    /// Ours: answers `data_tickets`.
    #[serde(skip_serializing_if = "is_default")]
    pub tickets: Option<Tickets>,
}

/// Ours: what a node says of itself within a handshake, where no hub can change it.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Introduction {
    /// Those of `node_info`.
    #[serde(skip_serializing_if = "is_default")]
    pub items: BTreeMap<String, String>,
    /// Each with its signature of the present key.
    #[serde(skip_serializing_if = "is_default")]
    pub former_keys: Vec<FormerKey>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeEntry {
    pub node_id: NodeId,
    #[serde(skip_serializing_if = "is_default")]
    pub display_name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub has_children: bool,
    /// Ours: the hub that this node is linked to.
    #[serde(skip_serializing_if = "is_default")]
    pub hub_id: NodeId,
}

impl Response {
    /// The hub to ask next, and whether it is a ringhaul hub.
    pub fn next_hub(&self) -> Option<(NodeId, bool)> {
        (self.above != NodeId::NONE).then_some((self.above, self.above_is_ours))
    }

    pub fn ok() -> Self {
        Self::failure(OK, "ok")
    }

    pub fn failure(code: u32, msg: impl Into<String>) -> Self {
        let msg = msg.into();
        Self { code, msg, ..Self::default() }
    }
}
