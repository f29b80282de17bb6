//! Requests (Major `Cmd`) from links that have logged in: check them, and pass them on.

use serde::{Deserialize, Serialize};

use super::{Control, send_back};
use crate::identity::{FILE_READ, FILE_WRITE};
use crate::plane::relay::Link;
use crate::routing::RequestRoute;
use crate::wire::envelope::{self, Envelope, skim_action};
use crate::wire::{Frame, Header, NodeId, SubProto, is_default, printable};

/// The part of a file request that a hub reads. A refusal repeats it, since clients match on it.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct FileRequest {
    op: String,
    #[serde(skip_serializing)]
    target: NodeId,
    #[serde(skip_serializing_if = "is_default")]
    session_id: String,
    #[serde(skip_serializing_if = "is_default")]
    dir: String,
    #[serde(skip_serializing_if = "is_default")]
    name: String,
}

#[derive(Serialize)]
struct FileRefusal<'a> {
    code: u32,
    msg: String,
    accept: bool,
    /// The node cannot be reached, which a 404 alone does not tell from a missing file.
    #[serde(skip_serializing_if = "is_default")]
    offline: bool,
    #[serde(flatten)]
    request: &'a FileRequest,
}

/// A response code and its cause.
pub(super) type Failure = (u32, String);

impl Control {
    pub(super) fn on_request(&mut self, frame: &Frame, from: &Link) {
        // The core checked this, but the link may have lost its route since.
        if !self.tree.routes().may_speak_for(from, frame.header.source) {
            return;
        }
        match frame.header.sub {
            SubProto::FILE => self.on_file_request(frame, from),
            _ if self.tree.routes().is_probe_answer(&frame.header) => {
                self.on_probe_answer(&frame.header);
            }
            SubProto::MANAGEMENT => self.on_management(frame, from),
            _ => self.on_unserved(frame, from),
        }
    }

    /// We do not know which permission such a request needs, so it passes only where another hub
    /// does the checking.
    fn on_unserved(&self, frame: &Frame, from: &Link) {
        let target = frame.header.target;
        if let RequestRoute::Forward { link, check: false } =
            self.tree.routes().route_request(from, target)
            && self.require_any_permission(from, frame.header.source, "a request").is_ok()
        {
            // There is no known form in which to report a refusal or a spent hop limit.
            let _ = self.pass_on(frame, from, link, target);
        }
    }

    fn on_file_request(&self, frame: &Frame, from: &Link) {
        let json = frame.payload.get(1..).unwrap_or_default();
        let message = Envelope::parse(json).ok();
        let writes = message.as_ref().is_some_and(|message| message.action == "write");
        let request = message.filter(|_| skim_action(json).is_some()).and_then(|it| it.data().ok());
        let perm = if writes { FILE_WRITE } else { FILE_READ };
        let outcome = match &request {
            Some(request) => self.route_file_request(frame, from, request, perm),
            None => Err((400, "the request is malformed".into())),
        };
        let Err((code, msg)) = outcome else { return };
        let request = &request.unwrap_or_default();
        // Clients expect the answer from the node that they asked, and trust their hub. A parent
        // would take that for a false source.
        let downward = self.tree.routes().parent.as_ref() != Some(from);
        let source = Some(request.target).filter(|target| downward && *target != NodeId::NONE);
        let action = if writes { "write_resp" } else { "read_resp" };
        let way = self.tree.routes().route_request(from, request.target);
        let offline = code == 404 && matches!(way, RequestRoute::Unreachable);
        let refusal = FileRefusal { code, msg, accept: false, offline, request };
        let payload = envelope::encode_after(&frame.payload[..1], action, &refusal);
        send_back(from, frame.header.reply(source.unwrap_or(self.hub())), payload);
    }

    fn route_file_request(
        &self,
        frame: &Frame,
        from: &Link,
        request: &FileRequest,
        perm: &str,
    ) -> Result<(), Failure> {
        self.count_request(from)?;
        let target = match request.target {
            NodeId::NONE if request.op == "list" => self.hub(),
            NodeId::NONE => return Err((400, "the request names no target".into())),
            target => target,
        };
        let routes = self.tree.routes();
        let (link, check) = match routes.route_request(from, target) {
            RequestRoute::Local { check } => (routes.link_to(target), check),
            RequestRoute::Forward { link, check } => (Some(link), check),
            RequestRoute::Unreachable => return Err(self.no_route_to(target)),
        };
        if check {
            let grant = self.grant(frame.header.source);
            let (allowed, source) = (grant.allows(perm), frame.header.source);
            tracing::info!(
                audit = "permission",
                allowed,
                peer = source.device().0,
                to = target.0,
                perm,
                "{} {} for {}",
                if allowed { "allowed" } else { "denied" },
                printable(&request.op.chars().take(32).collect::<String>()),
                printable(self.name_of(source)),
            );
            if !allowed {
                self.stats.denied_requests.add(1);
                return Err((
                    403,
                    format!("the role {:?} lacks the permission {perm}", grant.role),
                ));
            }
        }
        let bare = || (404, format!("the hub {} shares no folder; start it with --dir", self.name));
        let link = link.ok_or_else(bare)?;
        if !self.is_parent(link) {
            self.callers.note(target, frame.header.source);
        }
        self.pass_on(frame, from, link, target)
    }

    pub(super) fn no_route_to(&self, target: NodeId) -> Failure {
        match self.cut_off() {
            Some(cause) => (503, format!("node {target} is not in this branch, and {cause}")),
            None => (404, format!("node {target} is not online")),
        }
    }

    pub(super) fn pass_on(
        &self,
        frame: &Frame,
        from: &Link,
        to: &Link,
        target: NodeId,
    ) -> Result<(), Failure> {
        let hop_limit = self.tree.routes().hop_limit_toward(&frame.header, target);
        let hop_limit = hop_limit.ok_or((500, "the request ran out of hops".into()))?;
        let header = Header { target, hop_limit, ..frame.header };
        to.send(from, &Frame::new(header, frame.payload.clone()));
        Ok(())
    }
}
