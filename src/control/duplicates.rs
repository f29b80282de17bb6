//! One process at a time has a device's own number.
//!
//! A login for a number that is online by another link waits while that link is probed with a
//! `node_echo`. An answer proves a second live process, and the login is refused. After silence the
//! login replaces the link. A process that was only slow then reconnects, and is refused in its turn.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::login::PendingLogin;
use super::{Control, send_back};
use crate::identity::random;
use crate::routing::{Claim, Refusal};
use crate::wire::auth::Login;
use crate::wire::management::{NODE_ECHO, Request};
use crate::wire::{Header, Major, NodeId, SubProto, envelope};

/// The most that a half-open link delays a reconnect by.
const PROBE_WAIT: Duration = Duration::from_millis(400);
/// For a number that has changed hands within [`CONTESTED_FOR`]. Two processes that are far from
/// the hub would otherwise replace each other for ever.
const LONG_PROBE_WAIT: Duration = Duration::from_secs(3);
const CONTESTED_FOR: Duration = Duration::from_secs(10);
const MAX_PROBES: usize = 4096;

struct Probe {
    trace_id: u32,
    /// The login that is being probed.
    holder: u64,
    due: Instant,
    waiter: PendingLogin,
    claim: Claim<Arc<Login>>,
}

#[derive(Default)]
pub(super) struct Probes {
    waiting: Vec<Probe>,
    /// When each number's link was last replaced after silence.
    replaced: HashMap<NodeId, Instant>,
}

impl Control {
    /// Makes a fresh claim, once any other holder of its number has proved silent.
    pub(super) fn claim_unless_in_use(&mut self, waiter: PendingLogin, claim: Claim<Arc<Login>>) {
        let node = claim.node;
        // MyFlowHub peers expect their newest login to win.
        let is_ringhaul = claim.proof.as_ref().is_some_and(|login| login.challenge().is_some());
        let applies = is_ringhaul && !node.is_temporary() && self.probes.waiting.len() < MAX_PROBES;
        // Where both are beyond one link, the lowest hub above both has already probed.
        let link = self.tree.routes().link_to(node).filter(|link| **link != waiter.pending.link);
        let Some((link, holder)) = link.zip(self.tree.get(node)).filter(|_| applies) else {
            return self.claim(waiter, claim, false);
        };
        let trace_id = u32::from_ne_bytes(random());
        let header = Header::new(Major::Cmd, SubProto::MANAGEMENT, self.hub(), node);
        let request = Request { message: "probe".into(), ..Request::default() };
        send_back(link, Header { trace_id, ..header }, envelope::encode(NODE_ECHO, &request));
        let contested = self.probes.replaced.contains_key(&node);
        let due = Instant::now() + if contested { LONG_PROBE_WAIT } else { PROBE_WAIT };
        self.probes.waiting.push(Probe { trace_id, holder: holder.login, due, waiter, claim });
    }

    /// A hub on the way may answer that the node is gone, so only the node's own answer counts.
    pub(super) fn on_probe_answer(&mut self, header: &Header) {
        let answered =
            |it: &mut Probe| (it.claim.node, it.trace_id) == (header.source, header.trace_id);
        for probe in self.probes.waiting.extract_if(.., answered).collect::<Vec<_>>() {
            self.finish_login(probe.waiter, Err(Refusal::Duplicate));
        }
    }

    /// Goes on with the claims whose probes are overdue, or whose holders have left.
    pub(super) fn end_probes(&mut self, now: Instant) {
        let Self { probes, tree, .. } = self;
        probes.replaced.retain(|_, at| now.saturating_duration_since(*at) < CONTESTED_FOR);
        let holds = |it: &Probe| tree.get(it.claim.node).is_some_and(|now| now.login == it.holder);
        let ended = probes.waiting.extract_if(.., |it| it.due <= now || !holds(it));
        for Probe { holder, waiter, claim, .. } in ended.collect::<Vec<_>>() {
            if self.tree.get(claim.node).is_some_and(|online| online.login == holder) {
                self.probes.replaced.insert(claim.node, now);
                self.claim(waiter, claim, false);
            } else {
                self.claim_unless_in_use(waiter, claim);
            }
        }
    }
}
