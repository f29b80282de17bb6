//! A node's own say in who may do what with its folder, on top of the hubs' roles.

use std::sync::{Arc, Mutex};

use super::Pins;
use crate::identity::StateDir;
use crate::settings::{Principal, Right, Rule, Settings};
use crate::store::{Paths, Scope};
use crate::threads::lock;
use crate::wire::file::{Action, Code, Fault, Op};

/// By default, everything that the hubs let through.
#[derive(Clone, Debug, Default)]
pub struct Access {
    pub read_only: bool,
    pub write_only: bool,
    /// Names, numbers and fingerprints of devices. If there are any, all others are refused.
    pub allowed: Vec<String>,
    /// Clones share it, so that a reload reaches a running node.
    pub policy: Arc<Mutex<Arc<Policy>>>,
    /// Without them, a name or number counts whichever key has it.
    pub pins: Option<Arc<Pins>>,
    /// What no peer's file may be written into.
    pub state: Option<StateDir>,
}

impl Access {
    /// Readies the flags for a node called `name`, which then has no part in other nodes' reloads.
    pub fn open(self, name: &str, state: &StateDir, settings: &Settings) -> crate::Result<Self> {
        for device in &self.allowed {
            let refused = |fault| crate::Error::invalid(format!("cannot allow {device}: {fault}"));
            Principal::parse(device).map_err(refused)?;
        }
        let pins = Some(Arc::new(Pins::new(state, name)));
        let access = Self { policy: Arc::default(), pins, state: Some(state.clone()), ..self };
        access.reload(settings);
        Ok(access)
    }

    /// Fails if the share names devices, and its pins cannot be read.
    pub fn check_pins(&self) -> crate::Result<()> {
        let pins = self.pins.as_ref().filter(|_| self.policy().names_devices());
        pins.map_or(Ok(()), |pins| pins.check_readable())
    }

    /// Puts `share.rules` in force.
    pub fn reload(&self, settings: &Settings) {
        let allowed = self.allowed.iter().filter_map(|it| Principal::parse(it).ok()).collect();
        let new = Arc::new(Policy { allowed, rules: settings.share.rules.clone() });
        let old = std::mem::replace(&mut *lock(&self.policy), new);
        if old.rules.is_some() && settings.share.rules.is_none() {
            tracing::warn!("share.rules is no longer set, so no rule limits any device");
        }
    }

    pub(super) fn policy(&self) -> Arc<Policy> {
        lock(&self.policy).clone()
    }

    pub(super) fn check(&self, op: Op) -> Result<(), Fault> {
        // To remove or rename is to learn what is there, and to destroy it.
        let only_adds =
            matches!(op, Op::Offer | Op::OfferBundle | Op::OfferInline | Op::Trial | Op::Mkdir);
        if self.read_only && op.action() == Action::Write {
            Err(Fault::new(Code::FORBIDDEN, "this node's folder is read-only"))
        } else if self.write_only && !only_adds {
            Err(Fault::new(Code::FORBIDDEN, "this node's folder is write-only"))
        } else {
            Ok(())
        }
    }
}

/// The allowed devices and the rules, between two reloads.
#[derive(Debug, Default)]
pub struct Policy {
    allowed: Vec<Principal>,
    rules: Option<Vec<Rule>>,
}

impl Policy {
    /// The single devices that it names, each once.
    pub(super) fn principals(&self) -> Vec<&Principal> {
        let ruled = self.rules.iter().flatten().map(|rule| &rule.principal);
        let mut named = Vec::new();
        for principal in self.allowed.iter().chain(ruled) {
            if *principal != Principal::Anyone && !named.contains(&principal) {
                named.push(principal);
            }
        }
        named
    }

    /// Whether it matters who is asking.
    pub(super) fn names_devices(&self) -> bool {
        !self.allowed.is_empty()
            || self.rules.iter().flatten().any(|rule| rule.principal != Principal::Anyone)
    }

    /// The rights of the device that is each of `matched`. `None` if it is not allowed at all.
    pub(super) fn rights(&self, matched: &[Principal]) -> Option<Rights> {
        let applies = |it: &Principal| *it == Principal::Anyone || matched.contains(it);
        let paths = |right| {
            let Some(rules) = &self.rules else { return Paths::all() };
            let gives = |rule: &&Rule| applies(&rule.principal) && rule.rights.contains(&right);
            rules.iter().filter(gives).map(|rule| rule.path.as_str()).collect()
        };
        let [read, write, delete] = [Right::Read, Right::Write, Right::Delete].map(paths);
        let allowed = self.allowed.is_empty() || self.allowed.iter().any(applies);
        allowed.then_some(Rights { read, write, delete })
    }
}

/// Where one device has each right.
#[derive(Clone, Debug)]
pub(super) struct Rights {
    read: Paths,
    write: Paths,
    delete: Paths,
}

impl Rights {
    /// What `op` may touch, and the right that this takes. For a rename that is its source, whose
    /// content could be read at its new place.
    pub fn scope(&self, op: Op) -> (Scope, &'static str) {
        let (paths, right) = match op {
            Op::Pull | Op::PullBundle | Op::ReadText | Op::Signature => (self.read.clone(), "read"),
            Op::List | Op::Page | Op::Stat | Op::Survey => (self.read.clone(), "read"),
            Op::Offer | Op::OfferBundle | Op::OfferInline | Op::Trial | Op::Mkdir => {
                (self.write.clone(), "write")
            }
            Op::Remove => (self.delete.clone(), "delete"),
            Op::Rename => (self.read.intersection(&self.delete), "read and delete"),
        };
        (Scope { paths, replaceable: self.delete.clone() }, right)
    }
}
