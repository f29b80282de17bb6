//! Noticing that a name leads to an entry that is spelt otherwise, as `mark.h` leads to `Mark.h`
//! on exFAT. Delivering to it would replace a file that the sender never named.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::os::fd::AsFd;

use rustix::fs::{self, AtFlags};
use rustix::io::Errno;

use super::folder::Folder;
use super::listing::each_entry;
use crate::wire::file::{Code, Fault};

/// Only a folder's listing shows how its entries are spelt. This remembers the listings that one
/// commit has read, as hashes.
#[derive(Debug, Default)]
pub(super) struct NameCache {
    keys: RandomState,
    listed: HashSet<u64>,
}

impl NameCache {
    /// Fails if `name` leads to an entry of another name.
    pub fn check(&mut self, folder: &Folder, name: &str) -> Result<(), Fault> {
        if folder.system().compares_bytes() || !folder.readable || self.knows(folder, name) {
            return Ok(());
        }
        if !exists(folder, name) || tells_case_apart(folder, name) {
            return Ok(());
        }
        each_entry(folder, |name, _| {
            self.add(folder, name);
            Ok(())
        })?;
        if self.knows(folder, name) || !exists(folder, name) {
            return Ok(());
        }
        let cause = "this file system takes the name for another that is there, as when they \
                     differ only in case or by a dot at the end; rename it";
        Err(Fault::new(Code::CONFLICT, cause))
    }

    pub fn add(&mut self, folder: &Folder, name: &str) {
        self.listed.insert(self.keys.hash_one((&folder.path, name)));
    }

    fn knows(&self, folder: &Folder, name: &str) -> bool {
        self.listed.contains(&self.keys.hash_one((&folder.path, name)))
    }
}

fn exists(folder: impl AsFd, name: &str) -> bool {
    fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).is_ok()
}

/// Whether `name`, which exists, is sure to have no other spelling. Beyond ASCII a file system may
/// keep case and yet normalise.
pub(super) fn tells_case_apart(folder: impl AsFd, name: &str) -> bool {
    let other = [name.to_ascii_uppercase(), name.to_ascii_lowercase()];
    let other = other.into_iter().find(|other| name.is_ascii() && other != name);
    other.is_some_and(|other| {
        fs::statat(folder, other, AtFlags::SYMLINK_NOFOLLOW).is_err_and(|it| it == Errno::NOENT)
    })
}
