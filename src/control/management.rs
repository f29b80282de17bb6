//! Management requests: answered here if they are for this hub, else passed on by header target.

use super::requests::Failure;
use super::{Control, send_back};
use crate::identity::ACT_AS_HUB;
use crate::plane::relay::Link;
use crate::routing::RequestRoute;
use crate::wire::data::{DATA_OFFER, DATA_TICKETS};
use crate::wire::envelope::{self, Envelope, skim_action};
use crate::wire::management::{self, NodeEntry, Request, Response};
use crate::wire::{Frame, NodeId, auth};

/// Keeps a page within the smallest frame limit that a node may have.
const NODES_PER_PAGE: usize = 2048;
/// These only read, so any one permission is enough. Others, such as `config_set`, do not pass.
const OPEN_ACTIONS: [&str; 5] = [
    management::NODE_ECHO,
    management::NODE_INFO,
    management::LIST_NODES,
    management::LIST_SUBTREE,
    management::FIND_NODE,
];

impl Control {
    pub(super) fn on_management(&mut self, frame: &Frame, from: &Link) {
        let message = Envelope::parse(&frame.payload).ok();
        let message = message.filter(|_| skim_action(&frame.payload).is_some());
        let action = message.as_ref().map_or("error", |message| &message.action);
        let outcome = match &message {
            Some(message) => self.route_management(frame, from, message),
            None => Err((400, "the request is malformed".into())),
        };
        let response = outcome.unwrap_or_else(|(code, cause)| Some(Response::failure(code, cause)));
        if let Some(response) = response.filter(|_| !action.ends_with("_resp")) {
            let payload = envelope::encode(&envelope::response_to(action), &response);
            send_back(from, frame.header.reply(self.hub()), payload);
        }
    }

    /// Gives `None` if the request has been passed on.
    fn route_management(
        &mut self,
        frame: &Frame,
        from: &Link,
        message: &Envelope,
    ) -> Result<Option<Response>, Failure> {
        if !message.action.ends_with("_resp") {
            self.count_request(from)?;
        }
        let (routes, action) = (self.tree.routes(), message.action.as_str());
        let target = Some(frame.header.target).filter(|target| *target != NodeId::NONE);
        let target = target.unwrap_or(self.hub());
        let open = OPEN_ACTIONS.contains(&action.strip_suffix("_resp").unwrap_or(action));
        let (source, route_request) = (frame.header.source, routes.route_request(from, target));
        let free = match action {
            management::NODE_ECHO => true,
            management::NODE_INFO => self.callers.may_ask(source, target),
            // It needs a request that was allowed, and a share's role may have no permission.
            DATA_TICKETS => target == self.hub(),
            _ => action.ends_with("_resp"),
        };
        if !free && route_request != RequestRoute::Unreachable {
            self.require_any_permission(from, source, action)?;
        }
        // Only a hub may send a node to an address.
        let is_hub = |node| self.grant(node).allows(ACT_AS_HUB);
        let issuer = match action {
            DATA_TICKETS => Some(target),
            DATA_OFFER => Some(source),
            _ => None,
        };
        // The hub where the two branches meet may be a MyFlowHub one, which checks nothing.
        let is_below = |node| {
            node != self.hub() && self.tree.get(node).is_some_and(|it| it.home == self.hub())
        };
        if issuer.is_some_and(|node| is_below(node) && !is_hub(node)) {
            return Err(self.unsupported(action));
        }
        let open = open || issuer.is_some_and(is_hub);
        let link = match route_request {
            RequestRoute::Unreachable => return Err(self.no_route_to(target)),
            RequestRoute::Forward { check: true, .. } if !open => {
                return Err(self.unsupported(action));
            }
            RequestRoute::Forward { link, .. } => link,
            // Only the hub's own node knows what it can do with files.
            RequestRoute::Local { .. } => match routes.link_to(target) {
                Some(own) if action == management::NODE_INFO => own,
                _ => {
                    let request: Request =
                        message.data().map_err(|_| (400, "a field has the wrong type".into()))?;
                    if action == DATA_TICKETS {
                        let wanted = request.wanted.unwrap_or_default();
                        return self.issue_tickets((source, from), wanted).map(Some);
                    }
                    // The hub that passed it on could not know how long the answer would be.
                    let lists = [management::LIST_NODES, management::LIST_SUBTREE];
                    if lists.contains(&action) && self.limited_device(from).is_none() {
                        self.count_device_request(source.device())?;
                    }
                    let response = self.manage(action, request)?;
                    self.charge_listing(source.device(), response.nodes.len());
                    return Ok(Some(response));
                }
            },
        };
        self.pass_on(frame, from, link, target).map(|()| None)
    }

    fn unsupported(&self, action: &str) -> Failure {
        (400, format!("the hub {} does not serve {action:.64}", self.name))
    }

    fn manage(&self, action: &str, request: Request) -> Result<Response, Failure> {
        let (hub, after) = (self.hub(), request.after);
        Ok(match action {
            management::NODE_ECHO => Response { echo: request.message, ..Response::ok() },
            management::NODE_INFO => {
                let (name, number) = (self.name.as_str(), &hub.to_string()[..]);
                let version = env!("CARGO_PKG_VERSION");
                let items =
                    [("app", auth::APP), ("version", version), ("name", name), ("node_id", number)];
                let items = items.map(|(key, value)| (key.into(), value.into())).into();
                Response { items, ..Response::ok() }
            }
            management::LIST_NODES => {
                self.page(self.tree.linked_to(hub).filter(|node| *node > after))
            }
            management::LIST_SUBTREE => {
                let below = |from| self.tree.after(from).map(|claim| claim.node);
                let lower = below(after).take_while(|node| *node < hub);
                self.page(lower.chain((hub > after).then_some(hub)).chain(below(after.max(hub))))
            }
            management::FIND_NODE => self.find(&request.name)?,
            _ => return Err(self.unsupported(action)),
        })
    }

    fn find(&self, name: &str) -> Result<Response, Failure> {
        let known = self.registry.by_name(name).map(|device| device.node);
        match known.filter(|node| self.tree.get(*node).is_some()) {
            _ if name == self.name => Ok(self.page([self.hub()].into_iter())),
            Some(node) => Ok(self.page([node].into_iter())),
            None if self.parent_state.parent.is_some() => Ok(self.page([].into_iter())),
            None if !self.is_root() => Err((503, self.cut_off().unwrap_or_default())),
            None if known.is_some() => Err((404, "it is not online".into())),
            None => Err((404, "no device has that name".into())),
        }
    }

    /// `nodes` come in order. Temporary numbers come last and serve nothing, so they are left out.
    fn page(&self, nodes: impl Iterator<Item = NodeId>) -> Response {
        let mut nodes = nodes.take_while(|node| !node.is_temporary());
        let parent = self.parent_state.parent.as_ref();
        let (above, above_is_ours) = parent.map(|it| (it.node, it.is_ringhaul)).unwrap_or_default();
        let entries = nodes.by_ref().take(NODES_PER_PAGE).map(|node| {
            let name = self.registry.by_node(node).filter(|_| node != self.hub());
            NodeEntry {
                node_id: node,
                display_name: name.map_or(&self.name, |device| &device.name).clone(),
                has_children: self.tree.linked_to(node).any(|child| !child.is_temporary()),
                hub_id: self.tree.get(node).map_or(above, |claim| claim.home),
            }
        });
        let entries = entries.collect();
        Response {
            nodes: entries,
            more: nodes.next().is_some(),
            above,
            above_is_ours,
            ..Response::ok()
        }
    }
}
