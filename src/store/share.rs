//! The shared folder, and the only way to open anything beneath it.
//!
//! A share is its path. The path is opened afresh for each request, so the store follows a folder
//! that is made again or mounted over, and keeps no drive from being unmounted.

use std::collections::HashMap;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use rustix::fs::{self, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use super::fault::Doing;
use super::filesystem::Mount;
use super::sys;
use crate::wire::file::{Code, Fault};

/// The kernel asks for another try when a rename races with resolving a path.
const MAX_RESOLVE_TRIES: usize = 16;
/// Opening for reading must neither wait for a FIFO's writer nor adopt a terminal.
pub(super) const READ: OFlags = OFlags::RDONLY.union(OFlags::NONBLOCK).union(OFlags::NOCTTY);
const LOOK_UP: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// A folder that peers may reach into.
#[derive(Clone, Debug)]
pub struct Store(pub(super) Arc<Share>);

#[derive(Debug, Default)]
pub(super) struct Share {
    path: PathBuf,
    /// The mounts that the folder's own is mounted on. Once that is gone, the path leads to one.
    covered: Vec<Mount>,
    /// Folders that were made for their contents before their own entry came, with their modes.
    pub implied: Mutex<HashMap<String, u32>>,
    /// Held from looking at a name to taking it, where the file system cannot do both in one step.
    pub placing: Mutex<()>,
}

impl Store {
    /// Opens the folder, making it if need be, but no folder above it: those are missing when a
    /// drive is not mounted.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        if path.parent().is_some_and(|parent| {
            fs::stat(Path::new(".").join(parent)).is_err_and(|error| error == Errno::NOENT)
        }) {
            let cause = "the folder above it does not exist; mount its drive, or make that folder";
            return Err(Fault::new(Code::NOT_FOUND, cause));
        }
        Self::open_with_parents(path)
    }

    /// Opens the folder, making it and those above it if need be.
    pub fn open_with_parents(path: &Path) -> Result<Self, Fault> {
        let path = std::path::absolute(path).doing("find the folder")?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        std::fs::create_dir_all(&path).doing("make the folder")?;
        for (made, parent) in path.ancestors().zip(path.ancestors().skip(1)).take(missing) {
            let open = |path| fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
            match open(parent) {
                Err(Errno::ACCESS) => open(made).and_then(sys::sync_file_system),
                parent => parent.and_then(super::folder::sync_readable),
            }
            .doing("sync the folder")?;
        }
        let real = path.canonicalize().doing("open the folder")?;
        let mount = |path| fs::open(path, LOOK_UP, Mode::empty()).and_then(Mount::of);
        let own = mount(&*real).doing("open the folder")?;
        let above = real.ancestors().filter_map(|above| mount(above).ok());
        let covered = above.filter(|mount| *mount != own).collect();
        Ok(Self(Arc::new(Share { path, covered, ..Share::default() })))
    }

    /// Opens the folder, and changes nothing.
    pub fn existing(path: &Path) -> Result<Self, Fault> {
        fs::open(path, LOOK_UP, Mode::empty()).doing("open the folder")?;
        Ok(Self(Arc::new(Share { path: path.into(), ..Share::default() })))
    }

    /// Its two errors of its own are ones that no entry within the folder can cause.
    fn root(&self) -> Result<OwnedFd, Errno> {
        let Share { path, covered, .. } = &*self.0;
        match fs::open(path, LOOK_UP, Mode::empty()) {
            Err(Errno::NOENT | Errno::NOTDIR) => Err(Errno::STALE),
            Ok(root) if !covered.is_empty() && covered.contains(&Mount::of(&root)?) => {
                Err(Errno::NOMEDIUM)
            }
            opened => opened,
        }
    }

    pub(super) fn open_beneath(&self, path: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
        resolve(self.root()?, path, flags, ResolveFlags::NO_MAGICLINKS)
    }

    /// Refuses a path with any link in it.
    pub(super) fn open_directly(&self, path: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
        open_within(self.root()?, path, flags)
    }

    /// For reading its entries.
    pub(super) fn open_folder(&self, path: &str) -> Result<OwnedFd, Errno> {
        self.open_beneath(path, OFlags::DIRECTORY)
    }
}

/// Opens a path beneath an open folder, and refuses one with any link in it.
pub(super) fn open_within(folder: impl AsFd, path: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
    resolve(folder, path, flags, ResolveFlags::NO_SYMLINKS)
}

fn resolve(
    top: impl AsFd,
    path: &str,
    flags: OFlags,
    rule: ResolveFlags,
) -> Result<OwnedFd, Errno> {
    let path = if path.is_empty() { "." } else { path };
    let resolve = ResolveFlags::BENEATH | rule;
    (0..MAX_RESOLVE_TRIES)
        .map(|_| fs::openat2(&top, path, flags | OFlags::CLOEXEC, Mode::empty(), resolve))
        .find(|opened| !matches!(opened, Err(Errno::AGAIN | Errno::INTR)))
        .unwrap_or(Err(Errno::AGAIN))
}
