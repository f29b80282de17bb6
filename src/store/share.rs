//! The shared folder, and the only way to open anything beneath it.
//!
//! A share is its path. The path is opened afresh for each request, so the store follows a folder
//! that is made again or mounted over, and keeps no drive from being unmounted.

use std::collections::HashMap;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use rustix::fs::{self, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use super::exclusion::Exclusion;
use super::fault::Context;
use super::filesystem::Mount;
use super::scope::{OUT_OF_SCOPE, Scope, parts};
use super::{DigestCache, sys};
use crate::wire::file::{Code, Fault};

/// The kernel asks for another try when a rename races with resolving a path.
const MAX_RESOLVE_TRIES: usize = 16;
/// Opening for reading must neither wait for a FIFO's writer nor adopt a terminal.
pub(super) const READ: OFlags = OFlags::RDONLY.union(OFlags::NONBLOCK).union(OFlags::NOCTTY);
pub(super) const LOOK_UP: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// A folder that peers may reach into.
#[derive(Clone, Debug)]
pub struct Store {
    pub(super) share: Arc<Share>,
    pub(super) scope: Arc<Mutex<Scope>>,
    pub(super) exclusion: Option<Arc<Exclusion>>,
    pub(super) digests: DigestCache,
}

#[derive(Debug, Default)]
pub(super) struct Share {
    path: PathBuf,
    /// The mounts that the folder's own is mounted on. Once that is gone, the path leads to one.
    covered: Vec<Mount>,
    /// Folders that were made for their contents before their own entry came, with their modes.
    pub implied: Mutex<HashMap<String, u32>>,
    /// Held from looking at a name to taking it, where the file system cannot do both in one step.
    pub placing: Mutex<()>,
    /// The device that was last synced for a summary, and when that began.
    pub synced: Mutex<Option<(u64, SystemTime)>>,
}

impl Store {
    fn new(share: Share) -> Self {
        let (scope, exclusion, digests) = Default::default();
        Self { share: Arc::new(share), scope, exclusion, digests }
    }

    /// With `rereads`, it takes no file's digest from its cache.
    pub fn rereading(self, rereads: bool) -> Self {
        Self { digests: self.digests.rereading(rereads), ..self }
    }

    /// Opens the folder, making it if need be, but no folder above it: those are missing when a
    /// drive is not mounted.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        if path.parent().is_some_and(|parent| {
            fs::stat(Path::new(".").join(parent)).is_err_and(|error| error == Errno::NOENT)
        }) {
            let fault = Fault::new(Code::NOT_FOUND, "the folder above it does not exist");
            return Err(fault.with_advice("mount its drive, or make that folder"));
        }
        Self::open_with_parents(path)
    }

    /// Opens the folder, making it and those above it if need be.
    pub fn open_with_parents(path: &Path) -> Result<Self, Fault> {
        let path = std::path::absolute(path).context("find the folder")?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        std::fs::create_dir_all(&path).context("make the folder")?;
        for (made, parent) in path.ancestors().zip(path.ancestors().skip(1)).take(missing) {
            let open = |path| fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
            match open(parent) {
                Err(Errno::ACCESS) => open(made).and_then(sys::sync_file_system),
                parent => parent.and_then(super::folder::sync_readable),
            }
            .context("sync the folder")?;
        }
        let real = path.canonicalize().context("open the folder")?;
        let mount = |path| fs::open(path, LOOK_UP, Mode::empty()).and_then(Mount::of);
        let own = mount(&*real).context("open the folder")?;
        let above = real.ancestors().filter_map(|above| mount(above).ok());
        let covered = above.filter(|mount| *mount != own).collect();
        Ok(Self::new(Share { path, covered, ..Share::default() }))
    }

    /// Opens the folder, and changes nothing.
    pub fn existing(path: &Path) -> Result<Self, Fault> {
        fs::open(path, LOOK_UP, Mode::empty()).context("open the folder")?;
        Ok(Self::new(Share { path: path.into(), ..Share::default() }))
    }

    /// Its two errors of its own are ones that no entry within the folder can cause.
    fn root(&self) -> Result<OwnedFd, Errno> {
        let Share { path, covered, .. } = &*self.share;
        match fs::open(path, LOOK_UP, Mode::empty()) {
            Err(Errno::NOENT | Errno::NOTDIR) => Err(Errno::STALE),
            Ok(root) if !covered.is_empty() && covered.contains(&Mount::of(&root)?) => {
                Err(Errno::NOMEDIUM)
            }
            opened => opened,
        }
    }

    pub(super) fn open_beneath(&self, path: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
        let (paths, root, excluded) = (self.paths(), self.root()?, self.excluded());
        let (direct, beneath) = (ResolveFlags::NO_SYMLINKS, ResolveFlags::NO_MAGICLINKS);
        let open = |top, path, flags, rule| excluded.open((&root, top), path, flags, rule);
        let opened = match paths.depth_over(path) {
            Some(0) => return open(&root, path, flags, beneath),
            Some(depth) if depth == parts(path).count() => open(&root, path, flags, direct),
            Some(depth) => {
                let names: Vec<_> = parts(path).collect();
                let (top, rest) = (names[..depth].join("/"), names[depth..].join("/"));
                let top = resolve(&root, top.as_bytes(), LOOK_UP, direct);
                top.and_then(|top| excluded.open((&root, &top), &rest, flags, beneath))
            }
            None if paths.reaches(path) => open(&root, path, flags | OFlags::DIRECTORY, direct),
            None => Err(OUT_OF_SCOPE),
        };
        opened.map_err(|it| if matches!(it, Errno::LOOP | Errno::XDEV) { OUT_OF_SCOPE } else { it })
    }

    /// Refuses a path with any link in it.
    pub(super) fn open_directly(&self, path: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
        let root = self.root()?;
        self.excluded().open((&root, &root), path, flags, ResolveFlags::NO_SYMLINKS)
    }

    /// For reading its entries.
    pub(super) fn open_folder(&self, path: &str) -> Result<OwnedFd, Errno> {
        self.open_beneath(path, OFlags::DIRECTORY)
    }
}

/// Opens a path beneath an open folder, and refuses one with any link in it.
pub(super) fn open_within(folder: impl AsFd, path: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
    resolve(folder, path.as_bytes(), flags, ResolveFlags::NO_SYMLINKS)
}

pub(super) fn resolve(
    top: impl AsFd,
    path: &[u8],
    flags: OFlags,
    rule: ResolveFlags,
) -> Result<OwnedFd, Errno> {
    let path = if path.is_empty() { b"." } else { path };
    let resolve = ResolveFlags::BENEATH | rule;
    (0..MAX_RESOLVE_TRIES)
        .map(|_| fs::openat2(&top, path, flags | OFlags::CLOEXEC, Mode::empty(), resolve))
        .find(|opened| !matches!(opened, Err(Errno::AGAIN | Errno::INTR)))
        .unwrap_or(Err(Errno::AGAIN))
}
