//! The devices that a hub knows.
//!
//! All of it is in memory, so the control thread never waits for a disk. Each change also goes to
//! a thread that writes it to SQLite. Tell nobody of a change until [`Registry::is_stored`] holds
//! for its [`Registry::revision`]: then no crash can lose it, and no number is given out twice.

mod database;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender};

use super::replay::{Mark, SeenLogins, Stale};
use crate::error::Result;
use crate::wire::NodeId;
use database::Database;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Device {
    pub node: NodeId,
    /// The protocol's `device_id`.
    pub name: String,
    pub pubkey: String,
    /// Empty for the default role.
    pub role: String,
}

#[derive(Debug, Clone)]
enum Change {
    Device(Device),
    Login { mark: Mark, forget_before: i64 },
}

/// What the writer reports: the last revision that it tried, and how that went.
pub type Written = (u64, Result<(), String>);

#[derive(Default)]
struct Contents {
    devices: BTreeMap<NodeId, Device>,
    numbers: HashMap<String, NodeId>,
    highest: NodeId,
    logins: SeenLogins,
}

impl Contents {
    fn apply(&mut self, change: Change) {
        match change {
            Change::Device(device) => {
                self.highest = self.highest.max(device.node);
                self.numbers.insert(device.name.clone(), device.node);
                self.devices.insert(device.node, device);
            }
            Change::Login { mark, .. } => self.logins.restore(mark),
        }
    }
}

pub struct Registry {
    contents: Contents,
    revision: u64,
    stored: u64,
    /// The revision that first holds each device whose record is not stored yet.
    unstored: BTreeMap<NodeId, u64>,
    fault: Option<String>,
    changes: Option<Sender<(u64, Change)>>,
    writer: Option<JoinHandle<()>>,
}

impl Registry {
    /// Give each report of the writer to [`Self::note_written`].
    pub fn open(path: &Path) -> Result<(Self, Receiver<Written>)> {
        let mut contents = Contents { highest: NodeId::ROOT, ..Contents::default() };
        let database = Database::open(path, &mut contents)?;
        let (changes, queue) = crossbeam_channel::unbounded();
        let (reports, written) = crossbeam_channel::unbounded();
        let writer = std::thread::Builder::new().name("registry".into());
        let writer = writer.spawn(move || database.write_until_closed(&queue, &reports));
        let writer = writer.map_err(|cause| crate::Error::io("cannot start a thread", cause))?;
        let registry = Self {
            contents,
            revision: 0,
            stored: 0,
            unstored: BTreeMap::new(),
            fault: None,
            changes: Some(changes),
            writer: Some(writer),
        };
        Ok((registry, written))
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

    /// A number that no device has ever had.
    pub fn next_number(&self) -> Option<NodeId> {
        Some(NodeId(self.contents.highest.0.checked_add(1)?)).filter(|n| *n <= NodeId::LAST_DEVICE)
    }

    pub fn put(&mut self, device: Device) {
        let (node, new) = (device.node, self.by_node(device.node).is_none());
        self.change(Change::Device(device));
        if new {
            self.unstored.insert(node, self.revision);
        }
    }

    /// Remembers a login, across restarts too, or refuses it.
    pub fn admit_login(&mut self, mark: Mark, now: i64, window_secs: u64) -> Result<(), Stale> {
        self.contents.logins.admit(mark, now, window_secs)?;
        if self.fault.is_none() {
            let forget_before = now.saturating_sub_unsigned(window_secs);
            self.change(Change::Login { mark, forget_before });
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

    /// Why the last write failed. The writer keeps trying; make no further changes meanwhile.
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
