//! Tells the observer of the devices that join and leave this hub's branch.

use std::collections::HashMap;

use super::Control;
use crate::observer::{Notice, Observer};
use crate::wire::NodeId;

pub(super) struct Presence {
    observer: Observer,
    /// Those said to have joined, with their names: a revoked one has left the registry by the
    /// time that it leaves the branch.
    names: HashMap<NodeId, Option<String>>,
}

impl Presence {
    pub fn new(observer: Observer) -> Self {
        Self { observer, names: HashMap::new() }
    }
}

impl Control {
    /// `node` has gained or lost its route. `ended` is a node whose link has just closed.
    pub(super) fn note_presence(&mut self, node: NodeId, routed: bool, ended: Option<NodeId>) {
        if !self.presence.observer.is_listening() || node.is_temporary() || node == self.hub() {
            return;
        }
        let Presence { observer, names } = &mut self.presence;
        if routed {
            let name = self.registry.by_node(node).map(|device| device.name.clone());
            names.insert(node, name.clone());
            observer.tell(|| Notice { topic: "node.joined", node, name, ..Notice::default() });
        } else if let Some(name) = names.remove(&node) {
            let cause = Some(String::from(match ended {
                Some(ended) if ended == node => "its link closed",
                Some(_) => "the link to its hub closed",
                None => "its login ended, or was replaced or revoked",
            }));
            observer.tell(|| Notice { topic: "node.left", node, name, cause, ..Notice::default() });
        }
    }
}
