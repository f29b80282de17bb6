//! A folder that is being written into: making it, syncing it, and checking that its path still
//! leads to it.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;

use rustix::fs::{self, OFlags};
use rustix::io::Errno;

use super::fault::{Context, disk_fault};
use super::filesystem::FileSystem;
use super::inheritance::Inheritance;
use super::listing::join;
use super::naming::{self, Names, PART};
use super::scope::OUT_OF_SCOPE;
use super::share::open_within;
use super::{Store, sys};
use crate::wire::file::{Code, Dir, Fault, FilePath, SessionId};

/// A device and an inode number.
pub(super) type FolderId = (u64, u64);

/// An open folder of a store, and the path by which it was found.
#[derive(Debug)]
pub(super) struct Folder {
    pub store: Store,
    pub path: String,
    descriptor: OwnedFd,
    /// A write-only folder may be written but not read. Its descriptor serves only to name entries.
    pub readable: bool,
    system: OnceLock<FileSystem>,
    inheritance: OnceLock<Inheritance>,
}

impl AsFd for Folder {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl Store {
    pub(super) fn folder(&self, path: &str) -> Result<Folder, Errno> {
        Folder::open(self, path.into(), |flags| self.open_beneath(path, flags))
    }

    /// Opens the folder that `parts` lead to, making those that are missing.
    pub(super) fn make_folders<'a>(
        &self,
        parts: impl Iterator<Item = &'a str>,
    ) -> Result<Folder, Fault> {
        let mut folder = self.folder("").context("open the shared folder")?;
        for name in parts {
            let open = || self.folder(&join(&folder.path, name));
            folder = folder.open_or_make(name, 0o777, open)?.0;
        }
        Ok(folder)
    }

    /// Syncs every folder above `dir`. Not only those that we made: whoever made the others may
    /// have been killed before syncing them.
    pub(super) fn sync_above(&self, dir: &Dir) -> Result<(), Fault> {
        let mut path = String::new();
        for part in dir.parts() {
            self.folder(&path).context("open the folder")?.sync()?;
            path = join(&path, part);
        }
        Ok(())
    }

    /// Makes a folder and those above it, durably. One that exists is success.
    pub fn mkdir(&self, path: &FilePath) -> Result<(), Fault> {
        self.make_folders(path.dir.parts().chain([path.name.as_str()]))?;
        self.folder(path.dir.as_str()).context("open the folder")?.make_durable(&path.dir)
    }
}

impl Folder {
    fn open(
        store: &Store,
        path: String,
        open: impl Fn(OFlags) -> Result<OwnedFd, Errno>,
    ) -> Result<Self, Errno> {
        let (descriptor, readable) = match open(OFlags::DIRECTORY) {
            Err(Errno::ACCESS) => (open(OFlags::DIRECTORY | OFlags::PATH)?, false),
            opened => (opened?, true),
        };
        let (system, inheritance) = Default::default();
        Ok(Self { store: store.clone(), path, descriptor, readable, system, inheritance })
    }

    /// The folder at `relative`, to which no link may lead. The empty path opens this one again.
    pub fn beneath(&self, relative: &str) -> Result<Self, Errno> {
        let path = if relative.is_empty() { self.path.clone() } else { join(&self.path, relative) };
        if !self.store.paths().reaches(&path) {
            return Err(OUT_OF_SCOPE);
        }
        let folder = Self::open(&self.store, path, |flags| open_within(self, relative, flags))?;
        self.store.excluded().check_folder(&folder, self).map(|()| folder)
    }

    /// Opens the folder `name` with `open`, making it first if need be. Says whether it did.
    pub fn open_or_make(
        &self,
        name: &str,
        mode: u32,
        open: impl Fn() -> Result<Self, Errno>,
    ) -> Result<(Self, bool), Fault> {
        naming::check_unreserved(name)?;
        let (opened, made) = match open() {
            Err(Errno::NOENT) => match sys::mkdir((self.as_fd(), name), mode) {
                made @ (Ok(()) | Err(Errno::EXIST)) => (open(), made.is_ok()),
                Err(error) => (Err(error), false),
            },
            opened => (opened, false),
        };
        match opened {
            Ok(folder) => Ok((folder, made)),
            Err(error) => Err(mkdir_fault(error)),
        }
    }

    pub fn system(&self) -> FileSystem {
        *self.system.get_or_init(|| FileSystem::of(self))
    }

    pub fn inheritance(&self) -> &Inheritance {
        self.inheritance.get_or_init(|| Inheritance::of(self))
    }

    pub fn id(&self) -> Result<FolderId, Fault> {
        fs::fstat(self).map(|it| (it.st_dev, it.st_ino)).context("inspect the folder")
    }

    /// Fails unless the path still leads to this folder.
    pub fn check_in_place(&self) -> Result<(), Fault> {
        match self.store.folder(&self.path).map_err(lost)?.id()? == self.id()? {
            true => Ok(()),
            false => Err(moved()),
        }
    }

    pub fn sync(&self) -> Result<(), Fault> {
        if self.readable {
            return sync_readable(self).context("sync the folder");
        }
        // Only a file within it leads to its file system.
        let name = Names::new(&SessionId::random().to_string(), PART).reserved;
        let sync = |file| sys::unlink(self, &name).and_then(|()| sys::sync_file_system(file));
        match sys::create((self.as_fd(), &name), 0) {
            // Then we have changed nothing in it either.
            Err(Errno::ACCESS | Errno::ROFS) => Ok(()),
            file => file.and_then(sync).context("sync the folder"),
        }
    }

    /// The last step of a change to this folder, which is `dir`. Success means that its entries
    /// are durable, and that its path leads to them.
    pub fn make_durable(&self, dir: &Dir) -> Result<(), Fault> {
        self.sync()?;
        let synced = self.store.sync_above(dir);
        self.check_writable().and_then(|()| self.check_in_place()).and(synced)
    }

    pub fn check_writable(&self) -> Result<(), Fault> {
        sys::check_writable(self).context("sync the folder")
    }
}

pub(super) fn sync_readable(folder: impl AsFd) -> Result<(), Errno> {
    match sys::sync(folder) {
        // Some network file systems have no such operation, as their servers commit names at once.
        Err(Errno::INVAL) => Ok(()),
        result => result,
    }
}

pub(super) fn mkdir_fault(error: Errno) -> Fault {
    match error {
        Errno::LOOP => Fault::new(Code::CONFLICT, "a link stands in the place of a folder")
            .with_advice("remove it first"),
        Errno::NOTDIR => disk_fault("make the folder", Errno::EXIST),
        error => disk_fault("make the folder", error),
    }
}

pub(super) fn moved() -> Fault {
    Fault::new(
        Code::NOT_FOUND,
        "its folder was moved, replaced or mounted over during the transfer",
    )
}

/// Why a folder that was there cannot be opened again.
pub(super) fn lost(error: Errno) -> Fault {
    match error {
        Errno::NOENT | Errno::NOTDIR => moved(),
        error => disk_fault("open the folder", error),
    }
}
