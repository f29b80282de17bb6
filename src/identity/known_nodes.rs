//! The keys of the nodes that this machine has called: `known-nodes.v1.json` in the state folder.
//! All of it blocks.
//!
//! A pin holds in its tree. A hub could name any tree, so it also holds at the address that was
//! dialled, whatever the hub there says.

use std::path::Path;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};

use super::{PinFile, ProvenKeys, StateDir};
use crate::error::Result;
use crate::threads::lock;
use crate::wire::file::Fault;
use crate::wire::{NodeId, is_default, printable};

const FILE: &str = "known-nodes.v1.json";
/// In place of a refused key, for a node that did not encrypt.
pub const UNENCRYPTED: &str = "unencrypted";

/// Where a node is called.
#[derive(Clone, Debug, Default)]
pub struct PinScope {
    /// Empty from a hub that does not say.
    pub tree: String,
    /// `HOST:PORT` of each hub that the caller may dial. None stands for any.
    pub hubs: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Pin {
    /// The name or number by which it was called.
    device: String,
    /// Empty for a pin that was given with no hub, and holds anywhere until it has been used.
    hub: String,
    #[serde(default)]
    tree: String,
    /// Its number when it last answered.
    #[serde(default)]
    node: NodeId,
    key: String,
    /// The other key that answered last.
    #[serde(default, skip_serializing_if = "is_default")]
    refused: String,
}

impl Pin {
    fn holds_in(&self, scope: &PinScope) -> bool {
        let is_anywhere = self.hub.is_empty() || scope.hubs.is_empty();
        is_anywhere
            || scope.hubs.contains(&self.hub)
            || !self.tree.is_empty() && self.tree == scope.tree
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Contents {
    nodes: Vec<Pin>,
}

impl Contents {
    /// The places of the pins for `device`. A number that has none takes those of its names.
    fn pins_for(&self, scope: &PinScope, device: &str) -> Vec<usize> {
        let find = |wanted: &dyn Fn(&Pin) -> bool| {
            let is_found = |at: &usize| self.nodes[*at].holds_in(scope) && wanted(&self.nodes[*at]);
            (0..self.nodes.len()).filter(is_found).collect::<Vec<_>>()
        };
        match find(&|pin| pin.device == device) {
            own if own.is_empty() => find(&|pin| device.parse() == Ok(pin.node.0)),
            own => own,
        }
    }

    /// Gives the pin that `keys` do not fit, and notes that. Else pins them, or follows them.
    fn check(
        &mut self,
        scope: &PinScope,
        (device, node): (&str, NodeId),
        keys: Option<&ProvenKeys>,
    ) -> Option<Pin> {
        let mut broken = None;
        for at in self.pins_for(scope, device) {
            let pin = &mut self.nodes[at];
            if keys.is_none_or(|keys| !keys.has_held(&pin.key)) {
                pin.refused = keys.map_or(UNENCRYPTED, |keys| &keys.current).into();
                broken = Some(pin.clone());
            }
        }
        let Some(keys) = keys.filter(|_| broken.is_none()) else { return broken };
        // A key that was replaced must not come back under another name, or in another tree.
        for pin in self.nodes.iter_mut().filter(|pin| keys.former.contains(&pin.key)) {
            pin.key = keys.current.clone();
        }
        self.nodes.retain(|pin| pin.device != device || !pin.hub.is_empty());
        self.set(scope, (device, node), &keys.current);
        None
    }

    fn set(&mut self, scope: &PinScope, (device, node): (&str, NodeId), key: &str) {
        for pin in self.nodes.iter_mut().filter(|it| it.device == device && it.holds_in(scope)) {
            (pin.key, pin.refused) = (key.into(), String::new());
            pin.node = if node == NodeId::NONE { pin.node } else { node };
            if pin.tree.is_empty() && !pin.hub.is_empty() {
                pin.tree = scope.tree.clone();
            }
        }
        let anywhere = scope.hubs.is_empty().then(String::new);
        for hub in scope.hubs.iter().chain(&anywhere) {
            if !self.nodes.iter().any(|pin| pin.device == device && pin.hub == *hub) {
                let (device, hub, tree) = (device.into(), hub.clone(), scope.tree.clone());
                let (key, refused) = (key.into(), String::new());
                self.nodes.push(Pin { device, hub, tree, node, key, refused });
            }
        }
    }
}

/// The default has no file, and keeps its pins for as long as it lives.
#[derive(Debug, Default)]
pub struct KnownNodes {
    file: Option<PinFile>,
    /// What could not be written.
    unsaved: Mutex<Vec<Pin>>,
}

impl KnownNodes {
    pub fn new(state: &StateDir) -> Self {
        Self { file: Some(PinFile::new(state, state.path().join(FILE))), ..Self::default() }
    }

    pub fn path(&self) -> &Path {
        self.file.as_ref().map_or(Path::new(FILE), PinFile::path)
    }

    fn stored(&self) -> Result<Contents> {
        self.file.as_ref().map_or(Ok(Contents::default()), PinFile::read)
    }

    /// The number that a pinned node had last, which is `NONE` if it has yet to answer.
    pub fn number_of(&self, scope: &PinScope, device: &str) -> Option<NodeId> {
        let contents = self.all();
        contents.pins_for(scope, device).into_iter().map(|at| contents.nodes[at].node).max()
    }

    /// Whether `device` is pinned as such, and not only through a name that had this number.
    pub fn has_own_pin(&self, scope: &PinScope, device: &str) -> bool {
        self.all().nodes.iter().any(|pin| pin.device == device && pin.holds_in(scope))
    }

    /// A file that cannot be read is reported by [`Self::check`].
    fn all(&self) -> Contents {
        with_unsaved(self.stored().unwrap_or_default(), &lock(&self.unsaved))
    }

    /// Fails unless what answered for `device` fits its pin. The first key to answer is pinned.
    pub fn check(
        &self,
        scope: &PinScope,
        device: (&str, NodeId),
        keys: Option<&ProvenKeys>,
    ) -> Result<(), Fault> {
        let mut unsaved = lock(&self.unsaved);
        let checked = |stored: &Contents| {
            let mut contents = with_unsaved(stored.clone(), &unsaved);
            (contents.check(scope, device, keys), contents)
        };
        let stored = self.stored().map_err(|error| Fault::untrusted(error.to_string()))?;
        let (mut broken, mut contents) = checked(&stored);
        if contents != stored {
            let save = |stored: &mut Contents| {
                (broken, contents) = checked(stored);
                *stored = contents.clone();
            };
            match self.file.as_ref().map(|file| file.update(save)) {
                Some(Ok(())) => contents.nodes.clear(),
                Some(Err(error)) if *unsaved != contents.nodes => {
                    tracing::warn!("{error}; new pins last only until this process ends");
                }
                _ => {}
            }
            *unsaved = contents.nodes;
        }
        broken.map_or(Ok(()), |pin| Err(self.refusal(&pin)))
    }

    fn refusal(&self, pin: &Pin) -> Fault {
        let (shown, Pin { device, key, refused, .. }) = (printable(&pin.device), pin);
        let (cause, check, word) = match refused.as_str() {
            UNENCRYPTED => (
                format!("{shown} is pinned to the key {key}, but answers without encryption"),
                "if it does run an older ringhaul now",
                "--unencrypted",
            ),
            _ => (
                format!("the key of {shown} has changed from {key} to {refused}"),
                "if `ringhaul id` on that node prints the new key",
                refused.as_str(),
            ),
        };
        let cause = format!("{cause}, so a hub or another device may be posing as it");
        let fault = Fault::untrusted(cause);
        let Some(file) = &self.file else { return fault };
        fault.with_advice(format!("{check}, run: {}", file.trust_command(&[device, word])))
    }

    /// The keys that were last refused for `device`.
    pub fn refused(&self, scope: &PinScope, device: &str) -> Result<Vec<String>> {
        let pins = self.stored()?.nodes.into_iter().filter(|pin| pin.is_called(scope, device));
        let mut keys: Vec<_> = pins.map(|pin| pin.refused).filter(|it| !it.is_empty()).collect();
        keys.sort();
        keys.dedup();
        Ok(keys)
    }

    /// Accepts `key` wherever it was refused for `device`. For [`UNENCRYPTED`] those pins go.
    pub fn accept(&self, scope: &PinScope, device: &str, key: &str) -> Result<()> {
        self.update(|Contents { nodes }| {
            let is_meant = |pin: &&Pin| pin.is_called(scope, device) && pin.refused == key;
            let refused: Vec<_> = nodes.iter().filter(is_meant).cloned().collect();
            // The same node may be pinned by its name and by its number.
            let is_same = |pin: &Pin| {
                let place =
                    |it: &Pin| it.hub == pin.hub || !it.tree.is_empty() && it.tree == pin.tree;
                refused.iter().any(|it| it.key == pin.key && it.node == pin.node && place(it))
            };
            nodes.retain(|pin| key != UNENCRYPTED || !is_same(pin));
            for pin in nodes.iter_mut().filter(|pin| is_same(pin)) {
                (pin.key, pin.refused) = (key.into(), String::new());
            }
        })
    }

    /// Pins `key` for `device`, in place of any other.
    pub fn trust(&self, scope: &PinScope, device: &str, key: &str) -> Result<()> {
        self.update(|contents| {
            let here = contents.nodes.iter().filter(|pin| scope.hubs.contains(&pin.hub));
            let trees = [&scope.tree].into_iter().chain(here.rev().map(|pin| &pin.tree));
            let tree = trees.into_iter().find(|tree| !tree.is_empty()).cloned().unwrap_or_default();
            contents.set(&PinScope { tree, ..scope.clone() }, (device, NodeId::NONE), key);
        })
    }

    fn update(&self, change: impl FnOnce(&mut Contents)) -> Result<()> {
        self.file.as_ref().map_or(Ok(()), |file| file.update(change))
    }
}

impl Pin {
    fn is_called(&self, scope: &PinScope, device: &str) -> bool {
        self.holds_in(scope) && (self.device == device || device.parse() == Ok(self.node.0))
    }
}

/// What is stored comes first, so that `ringhaul trust` reaches a running process.
fn with_unsaved(mut contents: Contents, unsaved: &[Pin]) -> Contents {
    for new in unsaved {
        if !contents.nodes.iter().any(|pin| (&pin.device, &pin.hub) == (&new.device, &new.hub)) {
            contents.nodes.push(new.clone());
        }
    }
    contents
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn known() -> (tempfile::TempDir, KnownNodes) {
        let folder = tempfile::tempdir().unwrap();
        let known = KnownNodes::new(&StateDir::open(Some(folder.path().into())).unwrap());
        (folder, known)
    }

    /// `keys` are the current one and then the former ones, or none for no encryption.
    fn accepts(known: &KnownNodes, (tree, hub): (&str, &str), device: &str, keys: &[&str]) -> bool {
        let scope = PinScope { tree: tree.into(), hubs: vec![hub.into()] };
        let keys = keys.split_first().map(|(current, former)| ProvenKeys {
            current: current.to_string(),
            former: former.iter().map(ToString::to_string).collect(),
        });
        known.check(&scope, (device, NodeId(5)), keys.as_ref()).is_ok()
    }

    #[test]
    fn a_pin_holds_in_its_tree_and_at_its_hub_and_follows_its_device() {
        let (_folder, stored) = known();
        for known in [stored, KnownNodes::default()] {
            for (place, device, keys, accepted) in [
                (("home", "a:1"), "nas", &[][..], true),
                (("home", "a:1"), "nas", &["k1"], true),
                (("home", "a:1"), "nas", &["k2"], false),
                (("home", "a:1"), "nas", &[], false),
                (("home", "a:1"), "5", &["k2"], false),
                (("home", "b:1"), "nas", &["k2"], false),
                (("invented", "a:1"), "nas", &["k2"], false),
                (("", "a:1"), "nas", &[], false),
                (("work", "c:1"), "nas", &["k2"], true),
                (("work", "a:1"), "nas", &["k2"], false),
                (("home", "b:1"), "nas", &["k3", "k1"], true),
                (("home", "a:1"), "nas", &["k1"], false),
                (("home", "a:1"), "5", &["k3"], true),
            ] {
                assert_eq!(accepts(&known, place, device, keys), accepted, "{place:?} {keys:?}");
            }
        }
    }

    #[test]
    fn a_pin_given_with_no_hub_holds_anywhere_until_it_has_been_used() {
        let ((_folder, known), home, work) = (known(), ("home", "a:1"), ("work", "b:1"));
        known.trust(&PinScope::default(), "nas", "k1").unwrap();
        assert!(!accepts(&known, work, "nas", &["k2"]) && !accepts(&known, home, "nas", &[]));
        assert!(accepts(&known, home, "nas", &["k1"]) && accepts(&known, work, "nas", &["k2"]));
        assert!(!accepts(&known, home, "nas", &["k2"]));
    }

    #[test]
    fn pins_of_version_1_open_and_others_are_left_alone() {
        let ((_folder, known), place) = (known(), ("", "hub.example:9000"));
        let fixture = include_str!("../../tests/fixtures/known-nodes-v1.json");
        fs::write(known.path(), format!("\u{feff}{fixture}")).unwrap();
        let [refused] = &known.refused(&PinScope::default(), "nas").unwrap()[..] else {
            panic!("one was refused")
        };
        assert!(!accepts(&known, place, "nas", &[refused]));
        known.accept(&PinScope::default(), "nas", refused).unwrap();
        assert!(accepts(&known, place, "nas", &[refused]) && !accepts(&known, place, "pc", &[]));
        known.accept(&PinScope::default(), "pc", UNENCRYPTED).unwrap();
        assert!(accepts(&known, place, "pc", &[]) && !accepts(&known, place, "nas", &[]));
        for text in [&fixture.replace("\"version\": 1", "\"version\": 2"), "{", "{\"version\":1}"] {
            fs::write(known.path(), text).unwrap();
            assert!(!accepts(&known, place, "nas", &[refused]));
            assert_eq!(fs::read_to_string(known.path()).unwrap(), text);
        }
    }
}
