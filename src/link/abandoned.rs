//! Writes that we have given up with no word from their node.
//!
//! A hub could be holding one back, to deliver it after a later write to the same file. So each
//! encrypted write names those, and the node voids them before it does anything else.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::{Endpoint, Link, Role};
use crate::identity::ProvenKeys;
use crate::threads::lock;
use crate::wire::NodeId;
use crate::wire::file::{Code, Fault, MAX_ENTRIES, SessionId, Void};

/// By then the node has ended a silent session, and refuses a request as late.
const REMEMBERED_FOR: Duration = Duration::from_secs(150);

/// It outlasts the node's links. The oldest come first.
#[derive(Clone, Debug, Default)]
pub struct Abandoned(Arc<Mutex<VecDeque<(Instant, NodeId, Void)>>>);

impl Abandoned {
    /// A request by its packet's number, or else a session.
    pub fn add(&self, to: &Endpoint, number: Option<u64>, session: Option<SessionId>) {
        let Some(channel) = to.channel_id() else { return };
        let session_id = session.map(|id| id.to_string()).unwrap_or_default();
        let mut all = lock(&self.0);
        if all.len() == MAX_ENTRIES {
            all.pop_front();
        }
        all.push_back((
            Instant::now(),
            to.node,
            Void { channel: channel.other_end().0, number, session_id },
        ));
    }

    pub(super) fn at(&self, node: NodeId) -> Vec<Void> {
        let mut all = lock(&self.0);
        all.retain(|(since, ..)| since.elapsed() < REMEMBERED_FOR);
        all.iter().filter(|it| it.1 == node).map(|it| it.2.clone()).collect()
    }

    /// The node has seen these.
    pub(super) fn remove(&self, voided: &[Void]) {
        if !voided.is_empty() {
            lock(&self.0).retain(|(.., void)| !voided.contains(void));
        }
    }
}

impl Link {
    /// Makes sure that nothing more comes of what the holder of `keys` has given up.
    pub fn void(&self, keys: &ProvenKeys, voids: &[Void]) {
        if voids.is_empty() {
            return;
        }
        let peers = self.channels.of_holder(keys, &voids.iter().map(|it| it.channel).collect());
        for void in voids {
            let Some(peer) = peers.get(&void.channel) else { continue };
            peer.channel
                .as_ref()
                .zip(void.number)
                .inspect(|(it, number)| it.cipher().refuse(*number));
            let cause = Fault::new(Code::CANCELLED, "its sender has given it up");
            let session = SessionId::parse(&void.session_id);
            session.inspect(|id| self.sessions.stop(peer.session(*id, Role::Consumer), &cause));
        }
    }
}
