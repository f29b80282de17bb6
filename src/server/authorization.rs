//! One request's right to go on, which ends when the right that it began with is taken away.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::Server;
use super::access::{Policy, Rights};
use super::verdicts::{VERDICT_LIFE, Verdict};
use crate::identity::{FILE_READ, FILE_WRITE, ProvenKeys};
use crate::link::{Endpoint, Key};
use crate::store::{Scope, Store};
use crate::wire::NodeId;
use crate::wire::file::{Action, Code, Entry, Fault, Op, Request};

pub(super) struct Authorization {
    device: NodeId,
    /// Those that its channel has proved.
    keys: Option<ProvenKeys>,
    op: Op,
    /// What must stay within the device's rights.
    subject: String,
    /// So must these paths beneath it, each of which ends with a NUL.
    entries: String,
    /// When the request came, which the hubs had just let through, and the policy then.
    since: Instant,
    policy: Arc<Policy>,
    /// The shared folder, as far as the request may touch it.
    pub store: Store,
    /// The same for the new place of a rename.
    pub destination: Store,
    /// And for the basis of a delta.
    pub readable: Store,
    /// How deep the rule lay under which the subject was opened.
    depth: OnceCell<Option<usize>>,
    session: Cell<Option<Key>>,
    ended: OnceCell<Fault>,
}

impl Server {
    /// Refuses what the rules do not allow at all. The store then checks each path that is used.
    pub(super) async fn authorize(
        &self,
        peer: &Endpoint,
        (op, request, entries): (Op, &Request, &[Entry]),
        store: &Store,
    ) -> Result<Rc<Authorization>, Fault> {
        let (device, since, policy) = (peer.node.device(), Instant::now(), self.access.policy());
        let rights = self.rights_of(device, peer.keys()).await?;
        let within = |path: &str| format!("{}/{path}", request.dir);
        let mut authorization = Authorization {
            device,
            keys: peer.keys().cloned(),
            op,
            entries: String::new(),
            subject: match op {
                Op::Trial => String::new(),
                Op::List
                | Op::Page
                | Op::Survey
                | Op::OfferBundle
                | Op::OfferInline
                | Op::PullBundle => request.dir.clone(),
                _ => within(&request.name),
            },
            since,
            policy,
            store: store.confined(Scope::default()),
            destination: store.confined(Scope::default()),
            readable: store.confined(Scope::default()),
            depth: OnceCell::new(),
            session: Cell::default(),
            ended: OnceCell::new(),
        };
        authorization.apply(&rights)?;
        if op == Op::PullBundle {
            // Those that are refused fail one by one. The others are read at once, and sent later.
            let (paths, asked) = (rights.scope(op).0.paths, entries.iter());
            let read =
                asked.filter(|it| !it.path.contains('\0') && paths.covers(&within(&it.path)));
            authorization.entries = read.flat_map(|entry| [&entry.path, "\0"]).collect();
        }
        let authorization = Rc::new(authorization);
        self.verdicts.requester(device).requests.borrow_mut().push(Rc::downgrade(&authorization));
        Ok(authorization)
    }
}

impl Authorization {
    /// The memory that its paths take.
    pub fn bytes(&self) -> usize {
        self.subject.len() + self.entries.len()
    }

    fn apply(&self, rights: &Rights) -> Result<(), Fault> {
        let (scope, right) = rights.scope(self.op);
        let allows = |path: &String| match self.op {
            Op::Pull | Op::ReadText | Op::Signature | Op::Offer | Op::Remove | Op::Rename => {
                scope.paths.covers(path)
            }
            _ => scope.paths.reaches(path),
        };
        // What is open may have been reached by a link that a narrower rule does not follow.
        let depth = scope.paths.depth_over(&self.subject);
        let is_narrower =
            self.depth.get_or_init(|| depth).zip(depth).is_some_and(|(then, now)| now > then);
        let mut entries = self.entries.split_terminator('\0');
        if !allows(&self.subject)
            || !entries.all(|path| allows(&format!("{}/{path}", self.subject)))
            || is_narrower && self.op == Op::Pull && self.store.follows_link(&self.subject)
        {
            let place = if scope.paths.is_empty() { "" } else { " there" };
            let cause = format!("this node's rules do not let node {} {right}{place}", self.device);
            return Err(Fault::new(Code::FORBIDDEN, cause));
        }
        self.store.set_scope(scope);
        self.destination.set_scope(rights.scope(Op::Offer).0);
        self.readable.set_scope(rights.scope(Op::Pull).0);
        Ok(())
    }

    /// Ends the request if `verdict` is against it. Not knowing is no reason to.
    pub fn review(&self, server: &Server, verdict: &Verdict) {
        let (device, writes) = (self.device, self.op.action() == Action::Write);
        let perm = if writes { FILE_WRITE } else { FILE_READ };
        let refusal = |cause| Err(Fault::new(Code::FORBIDDEN, cause));
        // An answer from before the request may lack a permission that was given in between.
        let grant = verdict.grant.as_ref().filter(|_| verdict.asked_at >= self.since);
        let outcome = if verdict.revoked {
            refusal(format!("node {device} has been revoked"))
        } else if grant.is_some_and(|grant| !grant.allows(perm)) {
            refusal(format!("node {device} no longer has the permission {perm}"))
        } else {
            verdict.rights(self.keys.as_ref()).and_then(|rights| self.apply(&rights))
        };
        if let Err(cause) = outcome
            && cause.code == Code::FORBIDDEN
        {
            let cause = self.ended.get_or_init(|| cause);
            self.session.get().into_iter().for_each(|key| server.link.sessions.stop(key, cause));
        }
    }

    pub fn check(&self) -> Result<(), Fault> {
        self.ended.get().cloned().map_or(Ok(()), Err)
    }

    /// Makes the session end with the right.
    pub fn attach(&self, server: &Rc<Server>, session: Key) -> Result<(), Fault> {
        self.session.set(Some(session));
        // A revocation shows as the loss of a record, so the record must have been seen.
        server.refresh(self.device);
        self.check()
    }

    /// Checks once more, before a commit. Only an old request, or a reload, makes it ask the hub.
    pub async fn confirm(&self, server: &Server) -> Result<(), Fault> {
        let reloaded = !Arc::ptr_eq(&self.policy, &server.access.policy());
        if reloaded || self.since.elapsed() >= VERDICT_LIFE {
            self.review(server, &*server.verdict(self.device).await);
        }
        self.check()
    }
}
