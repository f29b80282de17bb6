//! `ringhaul nodes`: who is online, drawn as the tree that they form.

use std::collections::{BTreeMap, HashSet};

use clap::Args;
use serde_json::json;

use super::client::Client;
use super::{Outcome, output};
use crate::wire::printable;
use crate::{NodeId, NodeInfo};

#[derive(Args)]
pub struct NodesArgs {
    #[command(flatten)]
    client: Client,
}

pub fn run(args: NodesArgs) -> Outcome {
    let nodes = args.client.connect()?.nodes()?;
    if args.client.common.output.json {
        for NodeInfo { id, name, hub, has_children } in nodes {
            let json =
                json!({ "node": id, "name": name, "hub": hub, "has_children": has_children });
            output::print_line(json);
        }
    } else {
        draw(&nodes).iter().for_each(output::print_line);
    }
    Ok(())
}

/// Without recursion, and showing every node once, whatever the hub claims about who is where.
fn draw(nodes: &[NodeInfo]) -> Vec<String> {
    let known: HashSet<NodeId> = nodes.iter().map(|node| node.id).collect();
    let mut below: BTreeMap<Option<NodeId>, Vec<&NodeInfo>> = BTreeMap::new();
    for node in nodes {
        below.entry(node.hub.filter(|hub| known.contains(hub))).or_default().push(node);
    }
    let mut lines = Vec::new();
    while let Some((_, tops)) = below.pop_first() {
        let mut stack: Vec<_> =
            tops.into_iter().rev().map(|top| (top, String::new(), "")).collect();
        while let Some((node, indent, branch)) = stack.pop() {
            let name = if node.name.is_empty() { "(no name)" } else { &node.name };
            lines.push(format!("{indent}{branch}{} ({})", printable(name), node.id));
            let indent = match branch {
                "├─ " => indent + "│  ",
                "└─ " => indent + "   ",
                _ => indent,
            };
            let children = below.remove(&Some(node.id)).unwrap_or_default().into_iter().rev();
            let branches = ["└─ "].into_iter().chain(std::iter::repeat("├─ "));
            stack.extend(children.zip(branches).map(|(it, branch)| (it, indent.clone(), branch)));
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_hang_beneath_their_hubs_and_a_loop_loses_none() {
        let nodes = [(1, "root", 0), (2, "edge", 1), (3, "a", 2), (4, "b", 1), (5, "\x1b", 5)];
        let nodes = nodes.map(|(id, name, hub)| NodeInfo {
            id: NodeId(id),
            name: name.into(),
            has_children: false,
            hub: (hub > 0).then_some(NodeId(hub)),
        });
        assert_eq!(
            draw(&nodes),
            ["root (1)", "├─ edge (2)", "│  └─ a (3)", "└─ b (4)", r"\u{1b} (5)"]
        );
    }
}
