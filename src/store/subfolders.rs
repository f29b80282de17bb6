//! The folders that one bundle leads into: making them, and making their entries durable.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustix::fs;
use rustix::io::Errno;

use super::attrs;
use super::fault::Context;
use super::folder::{Folder, FolderId, lost, moved};
use super::spelling::NameCache;
use crate::threads::lock;
use crate::wire::file::{Code, Fault};

/// The most folders that a store remembers having made before their own entries came. Only those
/// of the bundles in flight matter.
const MAX_IMPLIED: usize = 4096;
/// The paths of one bundle's folders together. Those of a real tree come to far less.
const MAX_PATH_BYTES: usize = 8 << 20;

/// Paths here are relative to `base`, and no link is followed along them.
#[derive(Debug)]
pub(super) struct Subfolders {
    pub base: Arc<Folder>,
    /// One `syncfs` does for everything on the device of `base`.
    pub syncs_together: bool,
    pub name_cache: NameCache,
    /// Each with whether the `syncfs` covers it.
    entered: BTreeMap<String, (FolderId, bool)>,
    path_bytes: usize,
    /// Neighbouring entries mostly share a folder.
    last: Option<(String, Arc<Folder>)>,
}

impl Subfolders {
    /// For a bundle of `count` entries.
    pub fn new(base: Folder, count: usize) -> Self {
        let syncs_together = base.readable && base.system().syncs_together(count);
        let (name_cache, entered, path_bytes, last) = Default::default();
        Self { base: Arc::new(base), syncs_together, name_cache, entered, path_bytes, last }
    }

    /// Whether the `syncfs` covers what is in `folder`.
    pub fn covers(&self, folder: &Folder) -> bool {
        self.syncs_together && folder.inheritance().shares_device_with(self.base.inheritance())
    }

    /// Opens a folder, making it and those above it if need be, and sees to it that it will be synced.
    pub fn enter(&mut self, path: &str) -> Result<Arc<Folder>, Fault> {
        if let Some((_, folder)) = self.last.as_ref().filter(|(last, _)| last == path) {
            return Ok(folder.clone());
        }
        let folder = match self.entered.get(path) {
            _ if path.is_empty() => self.base.clone(),
            Some(_) => Arc::new(self.base.beneath(path).map_err(lost)?),
            None => {
                for (end, _) in path.match_indices('/') {
                    if !self.entered.contains_key(&path[..end]) {
                        self.make(&path[..end], None)?;
                    }
                }
                return self.make(path, None);
            }
        };
        self.note(path, folder)
    }

    /// Like [`Subfolders::enter`]. A folder gets `mode` only if a transfer has just made it, and
    /// stays open to its owner, or a second transfer into it would fail.
    pub fn make(&mut self, path: &str, mode: Option<u32>) -> Result<Arc<Folder>, Fault> {
        let (above, name) = path.rsplit_once('/').unwrap_or(("", path));
        let (parent, mode) = (self.enter(above)?, mode.map(|mode| mode & 0o777 | 0o700));
        // Bundles travel side by side, so a folder's contents may come before its own entry.
        let mut implied = lock(&parent.store.share.implied);
        let (folder, made) =
            parent.open_or_make(name, mode.unwrap_or(0o777), || parent.beneath(name))?;
        let present =
            || fs::fstat(&folder).map(|it| it.st_mode & 0o7777).context("inspect the folder");
        if made {
            self.name_cache.add(&parent, name);
        }
        self.name_cache.check(&parent, name)?;
        match mode {
            None if made => {
                if implied.len() == MAX_IMPLIED {
                    implied.clear();
                }
                implied.insert(folder.path.clone(), present()?);
            }
            None => {}
            Some(mode) => {
                if let Some(old) = implied.remove(&folder.path).filter(|old| present() == Ok(*old))
                {
                    let new = old & 0o7000 | parent.inheritance().allowed(mode) | 0o700;
                    (new != old).then(|| attrs::set_mode(&folder, new)).transpose()?;
                }
            }
        }
        drop(implied);
        self.note(path, Arc::new(folder))
    }

    fn note(&mut self, path: &str, folder: Arc<Folder>) -> Result<Arc<Folder>, Fault> {
        if !self.entered.contains_key(path) {
            self.path_bytes += path.len();
            if self.path_bytes > MAX_PATH_BYTES {
                return Err(Fault::new(Code::TOO_LARGE, "the bundle leads into too many folders"));
            }
            self.entered.insert(path.into(), (folder.id()?, self.covers(&folder)));
        }
        self.last = Some((path.into(), folder.clone()));
        Ok(folder)
    }

    /// Syncs the folders that the `syncfs` does not cover.
    pub fn sync_others(&self) -> Result<(), Fault> {
        let mut others = self.entered.iter().filter(|(_, (_, covered))| !covered);
        others.try_for_each(|(path, _)| match self.base.beneath(path) {
            // One that has gone is named by the check that follows.
            Err(Errno::NOENT | Errno::NOTDIR) => Ok(()),
            opened => opened.context("open the folder")?.sync(),
        })
    }

    /// The folders that no longer hold what was put in them, by their paths.
    pub fn check(&self) -> BTreeMap<&str, Fault> {
        let check = |path: &str, id: FolderId| {
            let folder = self.base.beneath(path).map_err(lost)?;
            if folder.id()? != id {
                return Err(moved());
            }
            folder.check_writable()
        };
        let faults = self.entered.iter().map(|(path, (id, _))| (&**path, check(path, *id).err()));
        faults.filter_map(|(path, fault)| Some((path, fault?))).collect()
    }
}
