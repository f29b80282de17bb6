//! What a node proves of itself in a handshake, and what it demands of the nodes that it calls.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex};

use crate::channel::Credentials;
use crate::dial::Dialer;
use crate::identity::{DeviceKey, Keyring, KnownNodes, PinScope, ProvenKeys};
use crate::threads::lock;
use crate::wire::NodeId;
use crate::wire::auth::FormerKey;
use crate::wire::file::Fault;

#[derive(Clone, Debug)]
pub struct OwnKeys {
    pub(super) credentials: Credentials,
    pub(super) former: Vec<FormerKey>,
}

impl OwnKeys {
    /// With the keys in `keyring` that `key` has replaced. It blocks.
    pub fn new(key: &DeviceKey, keyring: Option<&Keyring>) -> Self {
        let credentials = Credentials::new(&key.to_der()).expect("a device's key is P-256");
        let former = keyring.into_iter().flat_map(Keyring::former);
        Self { credentials, former: former.map(|it| it.hand_over_to(&key.public())).collect() }
    }

    pub fn of(dialer: &Dialer) -> Self {
        Self::new(&dialer.key(), Some(&dialer.keyring()))
    }
}

/// A node's pins, and the names to which they apply. It outlasts the node's links.
#[derive(Clone, Debug, Default)]
pub struct PeerTrust(Arc<State>);

#[derive(Debug, Default)]
struct State {
    known: KnownNodes,
    /// Every name that a hub has answered with each number. Callers go on with the number alone,
    /// so it must fit the pins of those names.
    names: Mutex<HashMap<NodeId, BTreeSet<String>>>,
    warned: Mutex<HashSet<NodeId>>,
}

impl PeerTrust {
    pub fn new(known: KnownNodes) -> Self {
        Self(Arc::new(State { known, ..State::default() }))
    }

    pub fn note_name(&self, node: NodeId, name: &str) {
        lock(&self.0.names).entry(node).or_default().insert(name.into());
    }

    /// What the caller calls `node`.
    pub fn labels(&self, node: NodeId) -> Vec<String> {
        let names = lock(&self.0.names).get(&node).cloned();
        names.map_or_else(|| vec![node.device().to_string()], Vec::from_iter)
    }

    /// As [`KnownNodes::number_of`]. It blocks, like the two below.
    pub fn number_of(&self, scope: &PinScope, name: &str) -> Option<NodeId> {
        self.0.known.number_of(scope, name)
    }

    pub fn is_pinned(&self, scope: &PinScope, node: NodeId) -> bool {
        self.labels(node).iter().any(|label| self.number_of(scope, label).is_some())
    }

    pub fn check(
        &self,
        scope: &PinScope,
        node: NodeId,
        keys: Option<&ProvenKeys>,
    ) -> Result<(), Fault> {
        let check = |label: &String| self.0.known.check(scope, (label, node.device()), keys);
        self.labels(node).iter().try_for_each(check)
    }

    /// Says once for each node that it is spoken to in the clear.
    pub fn warn_of_unencrypted(&self, node: NodeId) {
        if lock(&self.0.warned).insert(node) {
            tracing::warn!(
                "not encrypted: node {node} is an older ringhaul or a MyFlowHub peer, so hubs can \
                 read and change what is sent; file.require_encryption refuses that"
            );
        }
    }
}
