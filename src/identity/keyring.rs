//! A device's other keys, beside its key file: the one that is to replace it, and those that it
//! has replaced. They are kept for the trees, restored roots and peers that still know one of them.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::{DeviceKey, StateDir, read_or_create};
use crate::error::{Error, Result};

const NEXT: &str = "next";

#[derive(Clone, Debug)]
pub struct Keyring(PathBuf);

impl Keyring {
    pub fn of(state: &StateDir, name: &str) -> Self {
        Self(state.key_file(name))
    }

    fn beside(&self, suffix: &str) -> PathBuf {
        self.0.with_added_extension(suffix)
    }

    fn former_files(&self) -> impl Iterator<Item = PathBuf> {
        (1..).map(|number| self.beside(&format!("former-{number}")))
    }

    /// Another process may have replaced it since we started.
    pub fn current(&self) -> Option<DeviceKey> {
        read(&self.0)
    }

    /// The keys that it has replaced, the oldest first.
    pub fn former(&self) -> Vec<DeviceKey> {
        self.former_files().map_while(|path| read(&path)).collect()
    }

    /// The next key if there is one, then the former ones, the latest first.
    pub fn others(&self) -> Vec<DeviceKey> {
        let mut keys = self.former();
        keys.extend(read(&self.beside(NEXT)));
        keys.reverse();
        keys
    }

    pub fn is_next(&self, key: &DeviceKey) -> bool {
        read(&self.beside(NEXT)).is_some_and(|next| next.public() == key.public())
    }

    /// Made on first use, and durable before any hub hears of it.
    pub fn next(&self) -> Result<DeviceKey> {
        let path = self.beside(NEXT);
        let pem = read_or_create(&path, || DeviceKey::generate().to_pem())?;
        let damaged =
            || Error::invalid(format!("{} is not a P-256 key: delete it", path.display()));
        DeviceKey::from_pem(&pem).ok_or_else(damaged)
    }

    /// Makes the next key the current one. Whenever this is cut short, no key is lost.
    pub fn advance(&self) -> Result<()> {
        let failed = |cause| Error::io(format!("cannot replace {}", self.0.display()), cause);
        let pem = fs::read_to_string(&self.0).map_err(failed)?;
        for path in self.former_files() {
            if read_or_create(&path, || pem.clone())? == pem {
                break;
            }
        }
        fs::rename(self.beside(NEXT), &self.0).map_err(failed)?;
        let folder = self.0.parent().expect("a file in the state folder");
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed)
    }
}

fn read(path: &Path) -> Option<DeviceKey> {
    DeviceKey::from_pem(&fs::read_to_string(path).ok()?)
}
