//! The key that each name or number in a share's rules stands for: `pins/NAME.v1.json` in the
//! state folder. All of it blocks.
//!
//! The file is read for each check, which is how a running node notices `ringhaul trust`.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::identity::{PinFile, PublicKey, StateDir};
use crate::threads::lock;
use crate::wire::auth::Reply;
use crate::wire::{NodeId, printable};

const FOLDER: &str = "pins";
/// In place of a fingerprint, for a MyFlowHub device that registered without a key.
const NO_KEY: &str = "none";

/// A device, as our hub vouches for it.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub node: NodeId,
    pub name: String,
    /// Empty from a hub that does not say.
    pub tree: String,
    /// Fingerprints: of its key, and of those that it has replaced.
    pub key: String,
    pub former_keys: Vec<String>,
}

impl Identity {
    pub(super) fn of(reply: &Reply) -> Self {
        let fingerprint = |key: &str| PublicKey::parse(key).map(|key| key.fingerprint());
        let (node, tree) = (reply.node_id.device(), reply.tree.clone());
        let key = fingerprint(&reply.pubkey).unwrap_or_else(|| NO_KEY.into());
        let mut former_keys: Vec<_> =
            reply.former_keys.iter().filter_map(|it| fingerprint(&it.pubkey)).collect();
        // Anyone can register with a public key. Until it has signed, that stands for this record alone.
        let shown = format!("{}@{tree}:{node}", former_keys.first().unwrap_or(&key));
        former_keys.push(shown.clone());
        Self {
            node,
            name: reply.device_id.clone(),
            tree,
            key: if reply.unproven { shown } else { key },
            former_keys,
        }
    }

    /// Whether it has `key`, or had it and replaced it.
    pub(super) fn has_held(&self, key: &str) -> bool {
        self.key == key || self.former_keys.iter().any(|former| former == key)
    }

    /// Its key, as that of `device`.
    pub fn pin(&self, device: &str) -> Pin {
        Pin { device: device.into(), tree: self.tree.clone(), key: self.key.clone() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    /// A name or a number.
    pub device: String,
    pub tree: String,
    pub key: String,
}

impl Pin {
    fn has_place_of(&self, other: &Self) -> bool {
        (&self.device, &self.tree) == (&other.device, &other.tree)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Contents {
    #[serde(default)]
    pins: Vec<Pin>,
    /// For each name or number, the other key that came under it last.
    #[serde(default)]
    refused: Vec<Pin>,
}

impl Contents {
    /// Whether `identity` may go by the name or number `device`. Pins it, or notes the refusal.
    fn check(&mut self, device: &str, identity: &Identity) -> bool {
        let new = identity.pin(device);
        let mut own = self.pins.iter().filter(|pin| pin.device == device).peekable();
        let here = |pin: &Pin| pin.tree == new.tree || pin.tree.is_empty() || new.tree.is_empty();
        let accepted = match self.pins.iter().find(|pin| pin.has_place_of(&new)) {
            Some(pin) => identity.has_held(&pin.key),
            None if own.peek().is_some() => own.any(|pin| identity.has_held(&pin.key)),
            None => self.pins.is_empty() || self.pins.iter().any(here),
        };
        if !accepted {
            if !self.refused.contains(&new) {
                self.refused.retain(|pin| pin.device != device);
                self.refused.push(new);
            }
            return false;
        }
        self.refused.retain(|pin| pin.device != device);
        // A key that was replaced must not come back by way of another tree.
        let followed = |pin: &&mut Pin| pin.device == device && identity.has_held(&pin.key);
        self.pins.iter_mut().filter(followed).for_each(|pin| pin.key = new.key.clone());
        if !self.pins.contains(&new) {
            self.pins.push(new);
        }
        true
    }

    fn trust(&mut self, new: Pin) {
        let old = self.pins.iter().find(|pin| pin.has_place_of(&new)).map(|pin| pin.key.clone());
        let superseded = |pin: &Pin| pin.tree.is_empty() || Some(&pin.key) == old.as_ref();
        self.pins.retain(|pin| pin.device != new.device || !superseded(pin));
        self.refused.retain(|pin| pin.device != new.device);
        self.pins.push(new);
    }
}

/// The pins of one share.
#[derive(Debug)]
pub struct Pins {
    file: PinFile,
    /// What could not be written, and holds for as long as this process runs.
    unsaved: Mutex<Vec<Pin>>,
}

impl Pins {
    /// Those of the node called `name`.
    pub fn new(state: &StateDir, name: &str) -> Self {
        let key = state.key_file(name).with_extension("json");
        Self::at(state, state.path().join(FOLDER).join(key.file_name().unwrap_or_default()))
    }

    /// Those of every node that has any in this state folder.
    pub fn all(state: &StateDir) -> Vec<Self> {
        let files = state.path().join(FOLDER).read_dir().into_iter().flatten().flatten();
        let files = files.map(|it| it.path());
        let is_json = |file: &PathBuf| file.extension().is_some_and(|it| it == "json");
        files.filter(is_json).map(|file| Self::at(state, file)).collect()
    }

    fn at(state: &StateDir, file: PathBuf) -> Self {
        Self { file: PinFile::new(state, file), unsaved: Mutex::default() }
    }

    pub fn file(&self) -> &Path {
        self.file.path()
    }

    pub(super) fn check_readable(&self) -> Result<()> {
        self.read().map(drop)
    }

    pub(super) fn has(&self, device: &str) -> Result<bool> {
        Ok(self.read()?.pins.iter().chain(&*lock(&self.unsaved)).any(|pin| pin.device == device))
    }

    /// Whether `identity` may go by the name or number `device`. The first to do so is pinned.
    pub(super) fn check(&self, device: &str, identity: &Identity) -> Result<bool> {
        let mut unsaved = lock(&self.unsaved);
        let checked = |stored: &Contents| {
            let mut contents = stored.clone();
            let is_new = |new: &&Pin| !stored.pins.iter().any(|pin| pin.has_place_of(new));
            contents.pins.extend(unsaved.iter().filter(is_new).cloned());
            (contents.check(device, identity), contents)
        };
        let stored = self.read()?;
        let (mut accepted, mut contents) = checked(&stored);
        if contents == stored {
            return Ok(accepted);
        }
        let saved = self.file.update(|stored: &mut Contents| {
            (accepted, contents) = checked(stored);
            *stored = contents.clone();
        });
        match saved {
            Ok(()) => unsaved.clear(),
            Err(_) if *unsaved == contents.pins => {}
            Err(error) => {
                tracing::warn!("{error}; new pins last only until this node stops");
                *unsaved = contents.pins;
            }
        }
        Ok(accepted)
    }

    /// The key that was last refused under this name or number.
    pub fn refused(&self, device: &str) -> Result<Option<Pin>> {
        Ok(self.read()?.refused.into_iter().find(|pin| pin.device == device))
    }

    pub fn trust(&self, pin: Pin) -> Result<()> {
        self.file.update(|contents: &mut Contents| contents.trust(pin))
    }

    /// The log's line about a key that was refused.
    pub(super) fn refusal(&self, device: &str, identity: &Identity) -> String {
        format!(
            "{} (node {}) has the key {}, which is not pinned for {} in this tree, so it gets none \
             of those rights. If it should, run: {}",
            printable(&identity.name),
            identity.node,
            identity.key,
            printable(device),
            self.file.trust_command(&[device]),
        )
    }

    fn read(&self) -> Result<Contents> {
        self.file.read()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn identity(tree: &str, key: &str, former: &[&str]) -> Identity {
        let former_keys = former.iter().map(ToString::to_string).collect();
        Identity { tree: tree.into(), key: key.into(), former_keys, ..Identity::default() }
    }

    fn pins() -> (tempfile::TempDir, Pins) {
        let folder = tempfile::tempdir().unwrap();
        let pins = Pins::new(&StateDir::open(Some(folder.path().into())).unwrap(), "nas");
        (folder, pins)
    }

    #[test]
    fn a_pin_follows_its_device_and_passes_to_no_other_key() {
        let (_folder, pins) = pins();
        for (device, tree, key, former, accepted) in [
            ("a", "one", "k1", &[][..], true),
            ("a", "one", "k2", &[], false),
            ("a", "two", "k2", &[], false),
            ("b", "two", "k3", &[], false),
            ("a", "two", "k1", &[], true),
            ("a", "one", "k4", &["k1"], true),
            ("a", "one", "k1", &[], false),
            ("a", "two", "k1", &[], false),
            ("a", "", "k4", &[], true),
        ] {
            let found = pins.check(device, &identity(tree, key, former)).unwrap();
            assert_eq!(found, accepted, "{device} {tree} {key}");
        }
    }

    #[test]
    fn pins_of_version_1_open_and_others_are_left_alone() {
        let (_folder, pins) = pins();
        let fixture = include_str!("../../tests/fixtures/pins-v1.json");
        fs::create_dir(pins.file().parent().unwrap()).unwrap();
        fs::write(pins.file(), fixture).unwrap();
        let refused = pins.refused("laptop").unwrap().unwrap();
        let newcomer = identity(&refused.tree, &refused.key, &[]);
        assert!(!pins.check("laptop", &newcomer).unwrap());
        pins.trust(refused).unwrap();
        assert!(pins.check("laptop", &newcomer).unwrap() && pins.has("5").unwrap());
        for text in [&fixture.replace("\"version\": 1", "\"version\": 2"), "{"] {
            fs::write(pins.file(), text).unwrap();
            assert!(pins.check("laptop", &newcomer).is_err());
            assert_eq!(fs::read_to_string(pins.file()).unwrap(), text);
        }
    }
}
