//! Saying who we are, and finding out who else is there.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::link::Link;
use crate::wire::envelope::{self, Envelope};
use crate::wire::file::{Code, FEATURES, Fault};
use crate::wire::management::{
    FIND_NODE, LIST_SUBTREE, NODE_ECHO, NODE_INFO, NodeEntry, Request, Response,
};
use crate::wire::{Header, Major, NodeId, auth};

const MAX_REQUEST_BYTES: usize = 64 << 10;
const MAX_RESPONSE_BYTES: usize = 2 << 20;
const ANSWER_WAIT: Duration = Duration::from_secs(10);
/// The hop limit lets no request go further.
const MAX_DEPTH: usize = 16;
pub(super) const MAX_NODES: usize = 250_000;

pub(super) fn handle(link: &Link, header: &Header, payload: &[u8]) {
    let Some(Ok(message)) = (payload.len() <= MAX_RESPONSE_BYTES).then(|| Envelope::parse(payload))
    else {
        return;
    };
    if message.action.ends_with("_resp") {
        link.calls.handle_management(header, &message);
    } else if message.action == NODE_ECHO && link.check().is_err() {
        // The silence of a node that is stopping lets its successor have the number.
    } else if header.major == Major::Cmd && payload.len() <= MAX_REQUEST_BYTES {
        let action = envelope::response_to(&message.action);
        let payload = envelope::encode(&action, &answer(link, &message));
        link.outbox.message(header.reply(link.node), payload.into());
    }
}

fn answer(link: &Link, message: &Envelope) -> Response {
    let invalid = |cause| Response::failure(Code::INVALID.0.cast_unsigned(), cause);
    match (message.action.as_str(), message.data::<Request>()) {
        (_, Err(_)) => invalid("malformed request"),
        (NODE_ECHO, Ok(request)) => Response { echo: request.message, ..Response::ok() },
        (NODE_INFO, _) => Response { items: link.own_info(), ..Response::ok() },
        _ => invalid("a node does not serve this action"),
    }
}

impl Link {
    pub fn own_info(&self) -> BTreeMap<String, String> {
        let items = [
            ("app", auth::APP),
            ("version", env!("CARGO_PKG_VERSION")),
            ("name", &self.config.name),
            ("node_id", &self.node.to_string()),
            ("features", FEATURES),
            ("link", &self.epoch.to_string()),
        ];
        let folder = self.config.folder_id.map(|id| ("folder".to_owned(), id.to_string()));
        items
            .map(|(key, value)| (key.to_owned(), value.to_owned()))
            .into_iter()
            .chain(folder)
            .collect()
    }

    pub async fn ping(&self, node: NodeId) -> Result<Duration, Fault> {
        let request = Request { message: "ping".to_owned(), ..Request::default() };
        let started = Instant::now();
        self.manage(node, NODE_ECHO, &request, ANSWER_WAIT).await?;
        Ok(started.elapsed())
    }

    /// Every node of the tree, by number, with its name where one can be had.
    pub async fn nodes(&self) -> Result<Vec<NodeEntry>, Fault> {
        let mut next = (self.hub, self.hub_is_ours);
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
        self.survey(None).await
    }

    pub(super) async fn list_subtree(&self, hub: NodeId) -> Result<Response, Fault> {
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

    /// The node that is online under `name`.
    pub async fn find(&self, name: &str) -> Result<Option<NodeId>, Fault> {
        let request = Request { name: name.to_owned(), ..Request::default() };
        let mut next = Some((self.hub, self.hub_is_ours));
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
        let nodes = self.survey(Some(name)).await?;
        let mut named = nodes.iter().filter(|node| node.display_name == name);
        // A command's temporary number has its device's name, but shares no folder.
        Ok(named.find(|node| !node.node_id.is_temporary()).map(|node| node.node_id))
    }
}
