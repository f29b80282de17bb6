//! Keeping the state folder out of a store that holds it.
//!
//! It is known by device and inode number, so no link, bind mount or other spelling leads into it.

use std::collections::HashSet;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::Errno;

use super::Store;
use super::fault::Context;
use super::share::{LOOK_UP, resolve};
use crate::threads::lock;
use crate::wire::file::{Code, Fault};

/// The error for a path in the state folder. No file system gives it for a name.
pub(super) const EXCLUDED: Errno = Errno::KEYREVOKED;
/// The folders within the state folder that are ours alone. A share may be any other there.
const PRIVATE: [&str; 5] = ["keys", "hubs", "broker", "pins", "slots"];
/// How long the inode numbers are used before they are read again.
const REREAD_AFTER: Duration = Duration::from_secs(1);
/// As many as the kernel follows.
const MAX_LINKS: usize = 40;

type Id = (u64, u64);

fn id(stat: &Stat) -> Id {
    (stat.st_dev, stat.st_ino)
}

fn id_at(path: &Path) -> Option<Id> {
    fs::stat(path).ok().map(|stat| id(&stat))
}

#[derive(Debug, Default)]
pub(super) struct Inodes {
    /// The state folder, and what in it could be linked or mounted elsewhere by itself.
    hidden: HashSet<Id>,
    /// The folders and links on the way to those. Moving one would move or replace the state.
    above: HashSet<Id>,
}

impl Inodes {
    fn read(state: &Path) -> Self {
        let within = |name| state.join(name).read_dir().into_iter().flatten().flatten();
        let keys = within("keys").map(|key| key.path());
        let keys = keys.filter(|key| key.extension().is_some_and(|it| it == "pem"));
        let folders = PRIVATE.iter().map(|name| state.join(name)).chain([state.into()]);
        let mut inodes = Self::default();
        for path in folders.chain(within("hubs").map(|hub| hub.path())) {
            inodes.hidden.extend(id_at(&path));
            inodes.add_ancestors(&path);
        }
        inodes.hidden.extend(keys.filter_map(|key| id_at(&key)));
        inodes
    }

    fn add_ancestors(&mut self, path: &Path) {
        for step in path.ancestors() {
            if let Ok(found) = step.symlink_metadata()
                && self.above.insert((found.dev(), found.ino()))
                && let (Ok(target), Some(folder)) = (step.read_link(), step.parent())
            {
                self.add_ancestors(&folder.join(target));
            }
        }
    }

    pub fn hides(&self, stat: &Stat) -> bool {
        self.hidden.contains(&id(stat))
    }

    pub fn hides_entry(&self, folder: impl AsFd, name: &str) -> bool {
        !self.hidden.is_empty()
            && fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).is_ok_and(|it| self.hides(&it))
    }

    /// Fails if the entry may not be removed, moved or replaced.
    pub fn check_movable(
        &self,
        folder: impl AsFd,
        name: impl rustix::path::Arg,
    ) -> Result<(), Fault> {
        let is_fixed = |stat: Stat| self.hides(&stat) || self.above.contains(&id(&stat));
        if !self.hidden.is_empty()
            && fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).is_ok_and(is_fixed)
        {
            let cause = "it is, or leads to, ringhaul's state folder, which is left alone";
            return Err(Fault::new(Code::FORBIDDEN, cause));
        }
        Ok(())
    }

    /// Fails if `folder` is hidden, or any between it and `root`.
    pub fn check_folder(&self, folder: impl AsFd, root: impl AsFd) -> Result<(), Errno> {
        if self.hidden.is_empty() {
            return Ok(());
        }
        let (root, mut at) = (id(&fs::fstat(root)?), id(&fs::fstat(&folder)?));
        let mut above: Option<OwnedFd> = None;
        while !self.hidden.contains(&at) {
            if at == root {
                return Ok(());
            }
            let from = above.as_ref().map_or(folder.as_fd(), AsFd::as_fd);
            let parent = match fs::openat(from, "..", LOOK_UP, Mode::empty()) {
                // Nothing within a folder that cannot be searched can be opened.
                Err(Errno::ACCESS) if above.is_none() => return Ok(()),
                parent => parent?,
            };
            if std::mem::replace(&mut at, id(&fs::fstat(&parent)?)) == at
                && fs::statat(from, "../..", AtFlags::empty()).is_ok_and(|it| id(&it) == at)
            {
                return Ok(());
            }
            above = Some(parent);
        }
        Err(EXCLUDED)
    }

    /// Like [`resolve`], beneath `top`, which is `root` or within it. A file does not know its
    /// folder, so a link in the last place is followed here and not by the kernel.
    pub fn open(
        &self,
        (root, top): (&OwnedFd, &OwnedFd),
        path: &str,
        flags: OFlags,
        rule: ResolveFlags,
    ) -> Result<OwnedFd, Errno> {
        if self.hidden.is_empty() {
            return resolve(top, path.as_bytes(), flags, rule);
        }
        let folder = |path: &[u8], flags| {
            let folder = resolve(top, path, flags, rule)?;
            self.check_folder(&folder, root).map(|()| folder)
        };
        let follows = !flags.contains(OFlags::NOFOLLOW) && rule != ResolveFlags::NO_SYMLINKS;
        let mut path = path.as_bytes().to_vec();
        for _ in 0..=MAX_LINKS {
            let cut = path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1);
            let (dir, name) = path.split_at(cut);
            if flags.contains(OFlags::DIRECTORY) || matches!(name, b"" | b"." | b"..") {
                return folder(&path, flags);
            }
            let parent = folder(dir, LOOK_UP)?;
            match follows.then(|| fs::readlinkat(&parent, name, Vec::new())) {
                Some(Ok(target)) if target.as_bytes().starts_with(b"/") => return Err(Errno::XDEV),
                Some(Ok(target)) => path = [dir, target.as_bytes()].concat(),
                _ => {
                    let found = resolve(&parent, name, flags, ResolveFlags::NO_SYMLINKS)?;
                    return if self.hides(&fs::fstat(&found)?) { Err(EXCLUDED) } else { Ok(found) };
                }
            }
        }
        Err(Errno::LOOP)
    }
}

#[derive(Debug)]
pub(super) struct Exclusion {
    state: PathBuf,
    inodes: Mutex<(Instant, Arc<Inodes>)>,
}

/// How a shared folder lies to the state folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    None,
    HoldsState,
    /// It is the state folder, or within a private part of it.
    WithinState,
}

impl Overlap {
    /// Either folder may be yet to be made.
    pub fn of(share: &Path, state: &Path) -> Self {
        let (share, state) = (real_path(share), real_path(state));
        let same = |a: &Path, b: &Path| a == b || id_at(a).is_some_and(|it| Some(it) == id_at(b));
        let holds = |outer: &Path, inner: &Path| inner.ancestors().any(|it| same(it, outer));
        if same(&share, &state) || PRIVATE.iter().any(|name| holds(&state.join(name), &share)) {
            Self::WithinState
        } else if holds(&share, &state) {
            Self::HoldsState
        } else {
            Self::None
        }
    }

    /// Fails for a folder that cannot be used at all.
    pub fn check(self) -> Result<Self, Fault> {
        let cause = "it is ringhaul's state folder, or a private part of it";
        match self {
            Self::WithinState => {
                Err(Fault::new(Code::FORBIDDEN, cause).with_advice("choose another folder"))
            }
            _ => Ok(self),
        }
    }
}

/// With the links resolved in as much of it as exists.
fn real_path(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    let real = |above: &Path| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?));
    path.ancestors().find_map(real).unwrap_or_else(|| path.clone())
}

impl Store {
    /// Opens `folder` with `open`, as a store that neither shows nor changes the `state` folder.
    pub fn excluding(
        state: Option<&Path>,
        folder: &Path,
        open: impl FnOnce(&Path) -> Result<Self, Fault>,
    ) -> Result<Self, Fault> {
        let Some(state) = state else { return open(folder) };
        let overlap = Overlap::of(folder, state).check()?;
        let store = open(folder)?;
        if overlap == Overlap::HoldsState {
            // Or a peer could make it. Where we cannot, no peer can through us.
            let _ = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(state);
        }
        let state = std::path::absolute(state).context("find the state folder")?;
        let inodes = Mutex::new((Instant::now(), Arc::new(Inodes::read(&state))));
        let digests = super::DigestCache::within(Some(&state));
        Ok(Self { exclusion: Some(Arc::new(Exclusion { state, inodes })), digests, ..store })
    }

    pub(super) fn excluded(&self) -> Arc<Inodes> {
        let Some(exclusion) = &self.exclusion else { return Arc::default() };
        let mut known = lock(&exclusion.inodes);
        if known.0.elapsed() >= REREAD_AFTER {
            *known = (Instant::now(), Arc::new(Inodes::read(&exclusion.state)));
        }
        known.1.clone()
    }
}
