//! The devices and permits that a hub knows. Below the root, it is a copy of the part in use there.
//!
//! All of it is in memory, so the control thread never waits for a disk. Each change also goes to
//! a thread that writes it to SQLite. Tell nobody of a change until [`Registry::is_stored`] holds
//! for its [`Registry::revision`]: then no crash can lose it, and no number is given out twice.

mod database;
mod recovery;
mod watermark;

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::path::Path;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender};
use serde::{Deserialize, Serialize};

use super::replay::{LoginRecord, ReplayCache, ReplayError};
use super::{Grant, PublicKey};
use crate::error::Result;
use crate::threads::spawn_thread;
use crate::wire::NodeId;
use crate::wire::auth::FormerKey;
use database::Database;
pub use recovery::{
    Restored, files_in, install, lock_stopped, prepare_restore, snapshot_of_stopped,
};

/// These three are in a root's folder.
pub const REGISTRY_FILE: &str = "registry.db";
/// A copy that waits for `admin backup` to take it.
pub const SNAPSHOT_FILE: &str = "snapshot.db";
/// It exists while a restore replaces files.
pub const RESTORING_FILE: &str = "restoring";

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Device {
    pub node: NodeId,
    /// The protocol's `device_id`.
    pub name: String,
    pub pubkey: String,
    /// Empty for the default role.
    pub role: String,
    /// The record stays, so that neither the number nor the name can be registered again.
    pub revoked: bool,
    /// Set on a hub that has a parent.
    pub above: Option<ParentGrant>,
    /// It has logged in over TLS, somewhere in the tree.
    pub tls: bool,
    /// It was logged in by registering, and has signed nothing yet: `pubkey` may be another's.
    pub unproven: bool,
    /// The oldest first.
    pub former_keys: Vec<FormerKey>,
}

impl Device {
    /// Whether `pubkey` is its key, or one that it has replaced.
    pub fn has_had(&self, pubkey: &str) -> bool {
        self.pubkey == pubkey || self.former_keys.iter().any(|former| former.pubkey == pubkey)
    }

    /// Of all the keys that it has had, the oldest first.
    fn fingerprints(&self) -> impl Iterator<Item = String> {
        let keys = self.former_keys.iter().map(|former| &former.pubkey).chain([&self.pubkey]);
        keys.filter_map(|key| Some(PublicKey::parse(key)?.fingerprint()))
    }
}

/// What the parent last said that a device may do.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ParentGrant {
    #[serde(flatten)]
    pub grant: Grant,
    /// The parent is a MyFlowHub hub, which knows nothing of permits, approvals or our roles.
    #[serde(rename = "stock")]
    pub myflowhub: bool,
}

/// Lets one device register, once.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Permit {
    /// The digest of the token, which is not kept; or of the name and key, for an approval.
    pub digest: String,
    /// The only name that it is good for, if not empty.
    pub name: String,
    pub role: String,
    pub expires_at: i64,
    /// The device that gave it.
    pub issuer: NodeId,
    /// The permission by which it did. Empty in a record of version 1.
    pub needs: String,
    /// What its role allowed at the time.
    pub perms: Vec<String>,
}

#[derive(Debug, Clone)]
enum Change {
    Device(Device),
    Forget(NodeId),
    Permit(Permit),
    Spend(String),
    Login {
        login: LoginRecord,
        forget_before: i64,
    },
    Tree {
        id: String,
        highest: NodeId,
    },
    /// Moves the [`watermark`]'s serial past this one, and notes whether changes were lost.
    Serial {
        serial: i64,
        lost: bool,
    },
    Snapshot,
}

/// What the writer reports: the last revision that it tried, and how that went.
pub type Written = (u64, Result<(), String>);

#[derive(Default)]
struct Contents {
    devices: BTreeMap<NodeId, Device>,
    numbers: HashMap<String, NodeId>,
    /// Each device that has had the key with a fingerprint, and whether it enrolled with it.
    holders: BTreeMap<(String, NodeId), bool>,
    highest: NodeId,
    tree: String,
    permits: BTreeMap<String, Permit>,
    logins: ReplayCache,
}

impl Contents {
    fn apply(&mut self, change: Change) {
        match change {
            Change::Device(device) => {
                self.highest = self.highest.max(device.node);
                self.forget(device.node);
                if let Some(former) = self.numbers.get(&device.name) {
                    self.forget(*former);
                }
                self.numbers.insert(device.name.clone(), device.node);
                let keys = device.fingerprints().enumerate();
                self.holders.extend(keys.map(|(at, key)| ((key, device.node), at == 0)));
                self.devices.insert(device.node, device);
            }
            Change::Forget(node) => self.forget(node),
            Change::Serial { .. } | Change::Snapshot => {}
            Change::Permit(permit) => drop(self.permits.insert(permit.digest.clone(), permit)),
            Change::Spend(digest) => drop(self.permits.remove(&digest)),
            Change::Login { login, .. } => self.logins.restore(login),
            Change::Tree { id, highest } => {
                (self.tree, self.highest) = (id, self.highest.max(highest))
            }
        }
    }

    fn forget(&mut self, node: NodeId) {
        if let Some(device) = self.devices.remove(&node) {
            self.numbers.remove(&device.name);
            device.fingerprints().for_each(|key| _ = self.holders.remove(&(key, node)));
        }
    }
}

pub struct Registry {
    contents: Contents,
    revision: u64,
    stored: u64,
    /// The revision that first holds each device whose record, or new key, is not stored yet.
    unstored: BTreeMap<NodeId, u64>,
    fault: Option<String>,
    changes: Option<Sender<(u64, Change)>>,
    writer: Option<JoinHandle<()>>,
    /// No root has run in this folder before.
    is_new: bool,
    _lock: Option<File>,
}

impl Registry {
    /// A file called [`REGISTRY_FILE`] is a root's, and is checked against the rest of its folder.
    /// Give each report of the writer to [`Self::note_written`].
    pub fn open(path: &Path) -> Result<(Self, Receiver<Written>)> {
        let mut contents = Contents { highest: NodeId::ROOT, ..Contents::default() };
        let (database, _lock, is_new) =
            match path.parent().filter(|_| path.ends_with(REGISTRY_FILE)) {
                Some(folder) => {
                    let (database, lock, is_new) = recovery::open_root(folder, &mut contents)?;
                    (database, Some(lock), is_new)
                }
                None => (Database::open(path, &mut contents)?, None, false),
            };
        let (changes, queue) = crossbeam_channel::unbounded();
        let (reports, written) = crossbeam_channel::unbounded();
        let writer =
            spawn_thread("registry", move || database.write_until_closed(&queue, &reports))?;
        let registry = Self {
            contents,
            revision: 0,
            stored: 0,
            unstored: BTreeMap::new(),
            fault: None,
            changes: Some(changes),
            writer: Some(writer),
            is_new,
            _lock,
        };
        Ok((registry, written))
    }

    /// The random name of the tree that these records belong to, or empty.
    pub fn tree(&self) -> &str {
        &self.contents.tree
    }

    pub fn set_tree(&mut self, id: &str) {
        if self.tree() != id {
            self.change(Change::Tree { id: id.into(), highest: self.contents.highest });
        }
    }

    pub fn by_name(&self, name: &str) -> Option<&Device> {
        self.by_node(*self.contents.numbers.get(name)?)
    }

    pub fn by_node(&self, node: NodeId) -> Option<&Device> {
        self.contents.devices.get(&node)
    }

    pub fn devices(&self) -> impl ExactSizeIterator<Item = &Device> {
        self.contents.devices.values()
    }

    /// The device that first had the key. Others may have shown the public key, or stolen the key
    /// since it was replaced. If the records do not tell which was first, it is nobody's.
    pub fn holder_of(&self, fingerprint: &str) -> Option<NodeId> {
        let range = (fingerprint.to_owned(), NodeId::NONE)..=(fingerprint.into(), NodeId(u32::MAX));
        // A replacement proves the key, and is refused once any other device has shown it.
        let holders = self.contents.holders.range(range);
        holders.min_by_key(|(_, enrolled_with_it)| **enrolled_with_it).map(|((_, node), _)| *node)
    }

    /// Every device that has had the key, or has shown it.
    pub fn devices_with(&self, fingerprint: &str) -> impl Iterator<Item = NodeId> + use<'_> {
        let range = (fingerprint.to_owned(), NodeId::NONE)..=(fingerprint.into(), NodeId(u32::MAX));
        self.contents.holders.range(range).map(|((_, node), _)| *node)
    }

    /// Whether this run has started the tree.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Writes [`SNAPSHOT_FILE`], by the time that the current revision is stored.
    pub fn snapshot(&mut self) {
        self.change(Change::Snapshot);
    }

    /// A number that no device has ever had.
    pub fn next_number(&self) -> Option<NodeId> {
        Some(NodeId(self.contents.highest.0.checked_add(1)?)).filter(|n| *n <= NodeId::LAST_DEVICE)
    }

    pub fn put(&mut self, device: Device) {
        let node = device.node;
        let new = self.by_node(node).is_none_or(|old| old.former_keys != device.former_keys);
        self.change(Change::Device(device));
        if new {
            self.unstored.insert(node, self.revision);
        }
    }

    /// Only for a hub that gives out no numbers: the highest one is known from its record.
    pub fn forget(&mut self, node: NodeId) {
        self.change(Change::Forget(node));
    }

    pub fn permit(&self, digest: &str) -> Option<&Permit> {
        self.contents.permits.get(digest)
    }

    pub fn permits(&self) -> impl ExactSizeIterator<Item = &Permit> {
        self.contents.permits.values()
    }

    pub fn put_permit(&mut self, permit: Permit) {
        self.change(Change::Permit(permit));
    }

    pub fn spend_permit(&mut self, digest: String) {
        self.change(Change::Spend(digest));
    }

    /// Remembers a login, or refuses it. With `durable` it is remembered across restarts too.
    pub fn admit_login(
        &mut self,
        login: LoginRecord,
        durable: bool,
        now: i64,
        window_secs: u64,
    ) -> Result<(), ReplayError> {
        self.contents.logins.admit(login, now, window_secs)?;
        if durable && self.fault.is_none() {
            let forget_before = now.saturating_sub_unsigned(window_secs);
            self.change(Change::Login { login, forget_before });
        }
        Ok(())
    }

    fn change(&mut self, change: Change) {
        self.revision += 1;
        self.contents.apply(change.clone());
        let changes = self.changes.as_ref().expect("taken only on drop");
        changes.send((self.revision, change)).expect("the writer outlives its queue");
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The revision that must be stored before `node` is given out.
    pub fn revision_of(&self, node: NodeId) -> u64 {
        self.unstored.get(&node).copied().unwrap_or(0)
    }

    pub fn is_stored(&self, revision: u64) -> bool {
        revision <= self.stored
    }

    /// Why the last write failed. The writer keeps trying; meanwhile, only take rights away.
    pub fn fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    pub fn note_written(&mut self, (revision, outcome): Written) {
        self.fault = outcome.err();
        if self.fault.is_none() {
            self.stored = revision;
            self.unstored.retain(|_, first| *first > revision);
        }
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        self.changes = None;
        self.writer.take().map(JoinHandle::join);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(fixture: &str) -> (tempfile::TempDir, Registry) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("registry.db");
        rusqlite::Connection::open(&path).unwrap().execute_batch(fixture).unwrap();
        (folder, Registry::open(&path).unwrap().0)
    }

    #[test]
    fn the_version_1_fixture_opens() {
        let (_folder, mut registry) = open(include_str!("../../../tests/fixtures/registry-v1.sql"));
        assert_eq!(
            registry.by_name("laptop").map(|it| (it.node, &*it.role)),
            Some((NodeId(2), "admin"))
        );
        assert!(registry.by_name("stolen").unwrap().revoked);
        assert_eq!(
            registry.by_name("edge").unwrap().above.as_ref().unwrap().grant.perms,
            ["auth.hub"]
        );
        assert_eq!(registry.next_number(), Some(NodeId(8)));
        assert_eq!(
            registry.permit("00ff").map(|it| (&*it.name, it.expires_at)),
            Some(("nas", 2000))
        );
        let login = LoginRecord { device: NodeId(2), id: (1000, u64::MAX), home: NodeId::ROOT };
        assert_eq!(
            registry.admit_login(login, true, 1000, 300),
            Err(ReplayError::Replayed(NodeId::NONE))
        );
    }

    #[test]
    fn a_key_belongs_to_its_first_holder_even_once_it_is_replaced() {
        let (_folder, mut registry) = open("");
        let keys = [(); 2].map(|()| crate::identity::DeviceKey::generate().public());
        let mut put = |node, had: &[usize]| {
            let mut had: Vec<_> = had.iter().map(|at| keys[*at].encode()).collect();
            let (node, name, pubkey) = (NodeId(node), node.to_string(), had.pop().unwrap());
            let former_keys =
                had.into_iter().map(|pubkey| FormerKey { pubkey, sig: String::new() }).collect();
            registry.put(Device { node, name, pubkey, former_keys, ..Device::default() });
            [0, 1].map(|at| registry.holder_of(&keys[at].fingerprint()).map(|node| node.0))
        };
        assert_eq!(put(5, &[0, 1]), [Some(5), Some(5)]);
        assert_eq!(put(6, &[0]), [Some(5), Some(5)]);
        assert_eq!(put(3, &[1]), [Some(5), Some(5)]);
    }

    #[test]
    fn the_version_2_fixture_opens() {
        let (_folder, mut registry) = open(include_str!("../../../tests/fixtures/registry-v2.sql"));
        let laptop = registry.by_name("laptop").unwrap();
        assert!(laptop.tls && laptop.has_had("an older key") && laptop.pubkey == "a key");
        assert_eq!((registry.tree(), registry.next_number()), ("0123abcd", Some(NodeId(10))));
        let login = LoginRecord { device: NodeId(2), id: (1000, u64::MAX), home: NodeId::ROOT };
        assert_eq!(
            registry.admit_login(login, true, 1000, 300),
            Err(ReplayError::Replayed(NodeId(3)))
        );
    }
}
