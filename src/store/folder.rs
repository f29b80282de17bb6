//! The shared folder, and the only way to open anything beneath it.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use super::fault::Doing;
use super::naming;
use crate::wire::file::{Code, Dir, Fault, FilePath};

/// The kernel asks for another try when a rename races with resolving a path.
const MAX_RESOLVE_TRIES: usize = 16;
/// Opening for reading must neither wait for a FIFO's writer nor adopt a terminal.
pub(super) const READ: OFlags = OFlags::RDONLY.union(OFlags::NONBLOCK).union(OFlags::NOCTTY);

/// A folder that peers may reach into. Clones share one descriptor.
#[derive(Clone, Debug)]
pub struct Store {
    root: Arc<OwnedFd>,
}

impl Store {
    /// Opens the folder, making it if need be.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        let path = std::path::absolute(path).doing("find the folder")?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        std::fs::create_dir_all(&path).doing("make the folder")?;
        for parent in path.ancestors().skip(1).take(missing) {
            sync_folder(File::open(parent).doing("open the folder")?)?;
        }
        Self::existing(&path)
    }

    /// Opens the folder, and changes nothing.
    pub fn existing(path: &Path) -> Result<Self, Fault> {
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root = fs::open(path, flags, Mode::empty()).doing("open the folder")?;
        Ok(Self { root: Arc::new(root) })
    }

    /// The part of this store that lies in an open folder of it.
    pub(super) fn within(folder: OwnedFd) -> Self {
        Self { root: Arc::new(folder) }
    }

    pub(super) fn open_beneath(&self, path: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
        self.resolve(path, flags, ResolveFlags::NO_MAGICLINKS)
    }

    /// Refuses a path with any link in it.
    pub(super) fn open_directly(&self, path: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
        self.resolve(path, flags, ResolveFlags::NO_SYMLINKS)
    }

    fn resolve(&self, path: &str, flags: OFlags, rule: ResolveFlags) -> Result<OwnedFd, Errno> {
        let path = if path.is_empty() { "." } else { path };
        let resolve = ResolveFlags::BENEATH | rule;
        (0..MAX_RESOLVE_TRIES)
            .map(|_| fs::openat2(&self.root, path, flags | OFlags::CLOEXEC, Mode::empty(), resolve))
            .find(|opened| !matches!(opened, Err(Errno::AGAIN | Errno::INTR)))
            .unwrap_or(Err(Errno::AGAIN))
    }

    pub(super) fn open_folder(&self, path: &str) -> Result<OwnedFd, Errno> {
        self.open_beneath(path, OFlags::DIRECTORY)
    }

    /// Opens the folder that `parts` lead to, making those that are missing.
    pub(super) fn make_folders<'a>(
        &self,
        parts: impl Iterator<Item = &'a str>,
    ) -> Result<OwnedFd, Fault> {
        self.make_with(parts, |path| self.open_folder(path))
    }

    /// The same, but a link on the way is an error: what is put there would land in another folder.
    pub(super) fn make_real_folders<'a>(
        &self,
        parts: impl Iterator<Item = &'a str>,
    ) -> Result<OwnedFd, Fault> {
        self.make_with(parts, |path| self.open_directly(path, OFlags::DIRECTORY))
    }

    fn make_with<'a>(
        &self,
        parts: impl Iterator<Item = &'a str>,
        open: impl Fn(&str) -> Result<OwnedFd, Errno>,
    ) -> Result<OwnedFd, Fault> {
        let mut path = String::from(".");
        let mut folder = open(&path).doing("open the shared folder")?;
        for part in parts {
            naming::check_unreserved(part)?;
            path = format!("{path}/{part}");
            let opened = match open(&path) {
                Err(Errno::NOENT) => match fs::mkdirat(&folder, part, Mode::from(0o777)) {
                    Ok(()) | Err(Errno::EXIST) => open(&path),
                    Err(error) => Err(error),
                },
                opened => opened,
            };
            if matches!(opened, Err(Errno::LOOP)) {
                return Err(Fault::new(
                    Code::CONFLICT,
                    "a link stands in the place of a folder; remove it first",
                ));
            }
            let in_the_way = |error| if error == Errno::NOTDIR { Errno::EXIST } else { error };
            folder = opened.map_err(in_the_way).doing("make the folder")?;
        }
        Ok(folder)
    }

    /// Syncs every folder above `dir`. Not only those that we made: whoever made the others may
    /// have been killed before syncing them.
    pub(super) fn sync_above(&self, dir: &Dir) -> Result<(), Fault> {
        let mut path = String::from(".");
        for part in dir.parts() {
            sync_folder(self.open_folder(&path).doing("open the folder")?)?;
            path = format!("{path}/{part}");
        }
        Ok(())
    }

    /// Makes a folder and those above it, durably. One that exists is success.
    pub fn mkdir(&self, path: &FilePath) -> Result<(), Fault> {
        self.make_folders(path.dir.parts().chain([path.name.as_str()]))?;
        sync_folder(self.open_folder(path.dir.as_str()).doing("open the folder")?)?;
        self.sync_above(&path.dir)
    }
}

pub(super) fn sync_folder(folder: impl AsFd) -> Result<(), Fault> {
    match fs::fsync(folder) {
        // Some network file systems have no such operation, as their servers commit names at once.
        Err(Errno::INVAL) => Ok(()),
        result => result.doing("sync the folder"),
    }
}
