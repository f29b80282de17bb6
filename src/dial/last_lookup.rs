//! What a hub's look-up said last time, so that over TLS a login can go with the next one and save
//! a round trip. It is a cache: if it is wrong or missing, the hub just answers the look-up.

use std::fs;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Address;
use crate::identity::{StateDir, digest_of};
use crate::wire::NodeId;

const FOLDER: &str = "cache/lookups";

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct LastLookup {
    pub device: NodeId,
    pub hub: NodeId,
    pub tree: String,
}

fn path(state: &StateDir, name: &str, address: &Address) -> PathBuf {
    state.path().join(FOLDER).join(format!("{}.v1.json", digest_of(&format!("{name}\n{address}"))))
}

impl LastLookup {
    pub fn read(state: &StateDir, name: &str, address: &Address) -> Option<Self> {
        serde_json::from_slice(&fs::read(path(state, name, address)).ok()?).ok()
    }

    /// Neither atomic nor synced, and it may fail.
    pub fn write(&self, state: &StateDir, name: &str, address: &Address) {
        if Self::read(state, name, address).as_ref() != Some(self) && state.folder(FOLDER).is_ok() {
            let _ = fs::write(path(state, name, address), serde_json::json!(self).to_string());
        }
    }
}
