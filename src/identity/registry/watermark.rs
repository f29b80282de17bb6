//! How far a root's registry has come, in a file beside it. It is written after each change and
//! before the change is answered, so a registry that is behind it has been lost or put back.

use std::path::Path;
use std::{fs, io};

use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::identity::write_private;
use crate::wire::NodeId;

pub const WATERMARK_FILE: &str = "watermark.v1.json";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Watermark {
    pub tree: String,
    pub highest: NodeId,
    /// Rises with each change, and is at least its time in milliseconds.
    pub serial: i64,
    /// The serial at which changes were last found or feared to be lost, or 0.
    pub lost_at: i64,
    /// A digest of the unspent permits. A write-ahead log that outlives its file can give an older
    /// copy the latest serial, but not the latest permits.
    pub permits: String,
}

impl Watermark {
    pub fn of(registry: &Connection) -> rusqlite::Result<Self> {
        let (tree, highest, serial, lost_at) =
            registry.query_row("SELECT id, highest, serial, lost_at FROM tree", [], |it| {
                it.try_into()
            })?;
        let mut digest = Sha256::new();
        let mut permits = registry.prepare_cached("SELECT digest FROM permits ORDER BY digest")?;
        for permit in permits.query_map([], |row| row.get::<_, String>(0))? {
            digest.update(permit?);
        }
        let (highest, permits) = (NodeId(highest), hex::encode(digest.finalize()));
        Ok(Self { tree, highest, serial, lost_at, permits })
    }

    pub fn read(folder: &Path) -> io::Result<Option<Self>> {
        match fs::read(folder.join(WATERMARK_FILE)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            json => Ok(Some(serde_json::from_slice(&json?)?)),
        }
    }

    pub fn write(&self, folder: &Path) -> io::Result<()> {
        write_private(&folder.join(WATERMARK_FILE), &serde_json::to_vec(self)?)
    }

    /// A crash can leave the registry ahead of its watermark, but never behind.
    pub fn is_ahead_of(&self, registry: &Self) -> bool {
        self.serial > registry.serial
            || self.highest > registry.highest
            || self.serial == registry.serial && self.permits != registry.permits
            || !self.tree.is_empty() && self.tree != registry.tree
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_version_1_fixture_opens() {
        let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
        let mark = Watermark::read(&fixtures).unwrap().unwrap();
        assert_eq!((&*mark.tree, mark.highest, mark.serial), ("0123abcd", NodeId(9), 5000));
    }
}
