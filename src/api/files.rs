//! What a node's calls take and give.

use crate::wire::NodeId;
use crate::wire::management::NodeEntry;

/// A node that is online.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeInfo {
    /// Its number.
    pub id: NodeId,
    /// Its name, or empty if it gives none. This is a peer's text: escape it before showing it.
    pub name: String,
    /// Whether other nodes are linked through it.
    pub has_children: bool,
    /// The hub that it is linked to, where that is known.
    pub hub: Option<NodeId>,
}

impl NodeInfo {
    pub(super) fn new(entry: NodeEntry) -> Self {
        let hub = (entry.hub_id != NodeId::NONE).then_some(entry.hub_id);
        Self { id: entry.node_id, name: entry.display_name, has_children: entry.has_children, hub }
    }
}

/// What a folder holds, as paths relative to it. They are a peer's text: escape them before
/// showing them, and check them before using them as local paths.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// The folders.
    pub dirs: Vec<String>,
    /// The files.
    pub files: Vec<String>,
}

/// The start of a text file.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Preview {
    /// Whole characters only, without a byte-order mark.
    pub text: String,
    /// The size of the whole file, in bytes.
    pub size: u64,
    /// Whether the file goes on.
    pub truncated: bool,
}
