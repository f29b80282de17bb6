//! `enrolled.json` in the state folder: which names have joined which hubs.
//!
//! - The first entry that fits a command's flags fills in the flags that it lacks.
//! - Only a permit displaces the first entry, and only with another hub.
//! - Trying out a hub on loopback that admits anyone leaves no entry.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Address;
use crate::error::{Error, Result};
use crate::identity::StateDir;

const FILE: &str = "enrolled.json";
const VERSION: u32 = 1;
/// Beyond this, the last entry is dropped.
const MAX_ENTRIES: usize = 256;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Enrolment {
    pub name: String,
    pub hubs: Vec<Address>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Enrolments {
    version: u32,
    devices: Vec<Enrolment>,
}

impl Enrolment {
    fn is_with(&self, hubs: &[Address]) -> bool {
        self.hubs.iter().any(|own| hubs.iter().any(|hub| hub.is_same_port(own)))
    }
}

impl Enrolments {
    pub fn file(state: &StateDir) -> PathBuf {
        state.path().join(FILE)
    }

    pub fn read(state: &StateDir) -> Result<Self> {
        let path = Self::file(state);
        let parsed = match fs::read(&path) {
            // What is wrong with the folder itself is named by whoever needs a key from it.
            Err(_) if !path.exists() => Ok(Self { version: VERSION, devices: Vec::new() }),
            read => read.map_err(|cause| cause.to_string()).and_then(|raw| Self::parse(&raw)),
        };
        parsed.map_err(|cause| {
            let next = "mend or delete it, or give both --hub and --name";
            Error::invalid(format!("cannot use {}: {cause}; {next}", path.display()))
        })
    }

    fn parse(raw: &[u8]) -> Result<Self, String> {
        let value: serde_json::Value = serde_json::from_slice(raw).map_err(|it| it.to_string())?;
        match value["version"].as_u64() {
            Some(newer) if newer > VERSION.into() => {
                Err(format!("its version {newer} needs a newer ringhaul"))
            }
            _ => serde_json::from_value(value).map_err(|cause| cause.to_string()),
        }
    }

    /// The first entry that has this name, if one is given, and one of these hubs, if any are.
    pub fn find(&self, name: Option<&str>, hubs: &[Address]) -> Option<&Enrolment> {
        self.devices.iter().find(|entry| {
            name.is_none_or(|name| name == entry.name) && (hubs.is_empty() || entry.is_with(hubs))
        })
    }

    /// Notes a login. Gives whether commands without flags now go to it, and did not before.
    pub fn note(state: &StateDir, joined: &Enrolment, by_permit: bool) -> Result<bool> {
        let known = Self::read(state)?;
        if known.clone().with(joined, by_permit) == known {
            return Ok(false);
        }
        let path = Self::file(state);
        let failed = |cause| Error::io(format!("cannot write {}", path.display()), cause);
        // Commands that enrol at the same moment must not drop each other's entries.
        let lock = File::create(path.with_extension("lock")).map_err(failed)?;
        lock.lock().map_err(failed)?;
        let old = Self::read(state)?;
        let new = old.clone().with(joined, by_permit);
        new.write(state.path()).map_err(failed)?;
        Ok(new.devices.first() != old.devices.first())
    }

    fn with(mut self, joined: &Enrolment, by_permit: bool) -> Self {
        let same =
            |entry: &&mut Enrolment| entry.name == joined.name && entry.is_with(&joined.hubs);
        if let Some(entry) = self.devices.iter_mut().find(same) {
            // A hub with a new certificate has a new pin.
            for own in &mut entry.hubs {
                let given = joined.hubs.iter().find(|hub| hub.is_same_port(own));
                *own = given.unwrap_or(own).clone();
            }
            return self;
        }
        let is_new_name = self.find(Some(&joined.name), &[]).is_none();
        if by_permit || is_new_name && !joined.hubs.iter().all(Address::is_loopback) {
            self.devices.truncate(MAX_ENTRIES - 1);
            let leads = by_permit && self.find(None, &joined.hubs).is_none();
            self.devices.insert(if leads { 0 } else { self.devices.len() }, joined.clone());
        }
        self
    }

    fn write(&self, folder: &Path) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        writeln!(file, "{}", serde_json::to_string_pretty(self)?)?;
        file.as_file().sync_all()?;
        file.persist(folder.join(FILE))?;
        File::open(folder)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(name: &str, hubs: &[&str]) -> Enrolment {
        Enrolment { name: name.into(), hubs: hubs.iter().map(|hub| hub.parse().unwrap()).collect() }
    }

    fn fixture() -> Enrolments {
        Enrolments::parse(include_bytes!("../../tests/fixtures/enrolled-v1.json")).unwrap()
    }

    fn pinned(byte: &str) -> String {
        format!("tls://hub.example:9000/sha256={}", byte.repeat(32))
    }

    #[test]
    fn the_version_1_fixture_opens_and_a_newer_one_says_so() {
        let wanted =
            [entry("nas", &[&pinned("ab"), "spare.example"]), entry("pc", &["[2001:db8::1]:7"])];
        assert_eq!(fixture().devices, wanted);
        assert!(Enrolments::parse(br#"{"version":2}"#).unwrap_err().contains("newer"));
    }

    #[test]
    fn only_a_permit_for_another_hub_displaces_the_first_entry() {
        for (name, hub, by_permit, index) in [
            ("new", "other.example", true, Some(0)),
            ("pc", "127.0.0.1:7", true, Some(0)),
            ("new", "spare.example", true, Some(2)),
            ("new", "other.example", false, Some(2)),
            ("new", "localhost:7", false, None),
            ("nas", "other.example", false, None),
        ] {
            let joined = entry(name, &[hub]);
            let devices = fixture().with(&joined, by_permit).devices;
            assert_eq!(devices.iter().position(|it| *it == joined), index, "{name} at {hub}");
        }
    }

    #[test]
    fn a_new_pin_replaces_the_old_one_and_leaves_the_other_hubs() {
        let devices = fixture().with(&entry("nas", &[&pinned("cd")]), false).devices;
        assert_eq!(devices[0], entry("nas", &[&pinned("cd"), "spare.example"]));
    }

    #[test]
    fn commands_that_enrol_at_once_are_all_remembered() {
        let folder = tempfile::tempdir().unwrap();
        let state = &StateDir::open(Some(folder.path().into())).unwrap();
        std::thread::scope(|scope| {
            for name in ["a", "b", "c", "d"] {
                scope.spawn(move || Enrolments::note(state, &entry(name, &["hub"]), true).unwrap());
            }
        });
        assert_eq!(Enrolments::read(state).unwrap().devices.len(), 4);
    }
}
