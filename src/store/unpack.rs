//! Delivering a bundle, in the steps of any commit: every file is written to a stage, all are
//! synced, each is renamed, and the names are synced.
//!
//! An entry that fails is given its fault and leaves the others alone.

use std::fs::File;
use std::os::fd::AsFd;

use bytes::Bytes;
use rustix::fs::{self, Advice, OFlags};
use rustix::io::Errno;

use super::commit;
use super::fault::Context;
use super::folder::Folder;
use super::inheritance::Inheritance;
use super::naming::{self, FolderLock};
use super::stage::Stage;
use super::subfolders::Subfolders;
use super::{Store, attrs, sys};
use crate::transfer::{Content, DiskStep, Hasher, Proof};
use crate::wire::file::{Bundle, Code, Dir, Disposition, Entry, Fault, Kind, Terms};

/// Each holds two descriptors. Files that need yet another stage are delivered one by one.
const MAX_STAGES: usize = 16;
/// So many files are written before the first is synced, so that one journal commit serves all.
const SYNC_BATCH: usize = 16;

/// What the receiver allows.
#[derive(Clone, Copy, Debug)]
pub struct UnpackPolicy {
    pub overwrite: bool,
    pub max_size: u64,
}

/// One bundle on its way into a folder.
#[derive(Debug)]
pub struct Unpacker {
    dir: Dir,
    rules: UnpackPolicy,
    folders: Subfolders,
    /// A file waits in a stage that gives it the group and ACL that its own folder would.
    stages: Vec<(Inheritance, Option<Stage>)>,
    /// An entry's index in the bundle, which is its name in the stage, and that stage's.
    staged: Vec<(usize, usize)>,
    /// Files that the `syncfs` does not cover.
    unsynced: Vec<(usize, File)>,
    bodies: Vec<Bytes>,
    pub bundle: Bundle,
}

impl Store {
    /// Delivers a bundle that needs no session. Gives its entries, each with the fault that it met.
    pub fn unpack(
        &self,
        dir: &Dir,
        bundle: Bundle,
        rules: UnpackPolicy,
    ) -> Result<Vec<Entry>, Fault> {
        let mut unpacker = self.unpacker(dir, bundle, rules)?;
        DiskStep::commit(0).into_iter().try_for_each(|step| unpacker.apply(step))?;
        Ok(unpacker.bundle.entries)
    }

    /// Makes `dir`, into which the entries' paths lead.
    pub fn unpacker(
        &self,
        dir: &Dir,
        bundle: Bundle,
        rules: UnpackPolicy,
    ) -> Result<Unpacker, Fault> {
        let folders = Subfolders::new(self.make_folders(dir.parts())?, bundle.entries.len());
        let (stages, staged, unsynced) = Default::default();
        let (dir, bodies) = (dir.clone(), bundle.bodies());
        Ok(Unpacker { dir, rules, folders, stages, staged, unsynced, bodies, bundle })
    }
}

/// An entry's folder and its name.
fn split(entry: &Entry) -> (&str, &str) {
    entry.path.rsplit_once('/').unwrap_or(("", &entry.path))
}

impl Unpacker {
    /// After an error, no entry is known to be durable.
    pub fn apply(&mut self, step: DiskStep) -> Result<(), Fault> {
        let mut entries = std::mem::take(&mut self.bundle.entries);
        let outcome = match step {
            DiskStep::Finish(_) => self.write_all(&mut entries),
            DiskStep::Sync => self.sync_files(&mut entries),
            DiskStep::Rename => self.rename_all(&mut entries),
            DiskStep::SyncFolders => self.sync_folders(&mut entries),
            DiskStep::Record(_) | DiskStep::Discard => Ok(()),
        };
        self.bundle.entries = entries;
        outcome
    }

    fn write_all(&mut self, entries: &mut [Entry]) -> Result<(), Fault> {
        for (index, body) in self.bodies.clone().into_iter().enumerate() {
            let entry = &mut entries[index];
            if entry.fault.is_none() {
                entry.fault = self.write(index, entry, &body).err();
            }
            if self.unsynced.len() == SYNC_BATCH {
                self.sync_batch(entries);
            }
        }
        Ok(())
    }

    fn write(&mut self, index: usize, entry: &Entry, body: &[u8]) -> Result<(), Fault> {
        let path = self.dir.join(&entry.path)?;
        naming::check_unreserved(path.name.as_str())?;
        let depth = match self.folders.base.store.check_covered(&path.joined()) {
            // One on the way to where the sender may write is made, but given no mode or time.
            Err(_) if entry.kind == Kind::Dir => return self.folders.enter(&entry.path).map(drop),
            depth => depth?,
        };
        match (entry.kind, entry.disposition) {
            (Kind::Dir, _) => self.make_folder(entry),
            (Kind::File, Disposition::Separate) => self.folders.enter(split(entry).0).map(drop),
            (Kind::File | Kind::Link, Disposition::Unchanged) => self.keep(index, entry),
            (Kind::Link, _) => {
                self.make_link(index, entry, depth.saturating_sub(self.dir.parts().count()))
            }
            (Kind::File, Disposition::Copied) => {
                Err(Fault::new(Code::GONE, "its twin cannot be read"))
            }
            (Kind::File, _) => self.make_file(index, entry, body),
            _ => Err(Fault::new(Code::INVALID, "only files, folders and links can be delivered")),
        }
    }

    /// A folder comes again as `Unchanged` once it has been filled, and only then gets its time.
    fn make_folder(&mut self, entry: &Entry) -> Result<(), Fault> {
        let folder = self.folders.make(&entry.path, entry.attrs.map(|given| given.mode))?;
        let given =
            entry.attrs.filter(|_| entry.disposition == Disposition::Unchanged && folder.readable);
        given.map_or(Ok(()), |given| attrs::set_mtime(&*folder, given.mtime))
    }

    /// The stage for the folder at `path`. It is made as far up as can be, where the next bundle
    /// will find it if we crash.
    fn stage(&mut self, path: &str, folder: &Folder) -> Option<(usize, &Stage)> {
        let wanted = folder.inheritance();
        let found = self.stages.iter().position(|(inheritance, _)| inheritance == wanted);
        if found.is_none() && self.stages.len() < MAX_STAGES {
            let cuts = path.match_indices('/').map(|(at, _)| at);
            let above = [0].into_iter().chain(cuts).chain([path.len()]);
            let above = above.filter_map(|end| self.folders.base.beneath(&path[..end]).ok());
            let above = above.filter(|it| it.store.paths().covers(&it.path));
            let stage = above.filter(|it| it.inheritance() == wanted).find_map(Stage::open);
            self.stages.push((wanted.clone(), stage));
            return self.stage(path, folder);
        }
        Some((found?, self.stages[found?].1.as_ref()?))
    }

    /// It may not lead above the first `fixed` folders of its path.
    fn make_link(&mut self, index: usize, entry: &Entry, fixed: usize) -> Result<(), Fault> {
        if !entry.link_stays_inside(fixed) {
            return Err(Fault::new(Code::FORBIDDEN, "the link leads out of the folder"));
        }
        let folder = self.folders.enter(split(entry).0)?;
        let Some((number, stage)) = self.stage(split(entry).0, &folder) else {
            return make_link(entry, (folder.as_fd(), split(entry).1));
        };
        make_link(entry, (stage.folder.as_fd(), &index.to_string()))?;
        self.staged.push((index, number));
        Ok(())
    }

    /// What the survey found may not be durable yet, as when a commit was cut short.
    fn keep(&mut self, index: usize, entry: &Entry) -> Result<(), Fault> {
        let (folder, name) = (self.folders.enter(split(entry).0)?, split(entry).1);
        self.folders.name_cache.check(&folder, name)?;
        if entry.kind == Kind::Link {
            return Ok(());
        }
        let found = naming::open_entry(&*folder, name, OFlags::RDONLY)
            .and_then(|file| Some((fs::fstat(&file).ok()?, file)))
            .filter(|(stat, _)| attrs::stamp(stat) == entry.stamp);
        let changed = || Fault::new(Code::GONE, "the destination changed while it was compared");
        let (stat, file) = found.ok_or_else(changed)?;
        folder.store.excluded().check_movable(&*folder, name)?;
        if let Some(given) =
            entry.attrs.filter(|_| self.rules.overwrite && folder.may_replace(name))
        {
            let (mode, present) = (folder.inheritance().allowed(given.mode), attrs::of(&stat));
            (mode != present.mode).then(|| attrs::set_mode(&file, mode)).transpose()?;
            (given.mtime != present.mtime)
                .then(|| attrs::set_mtime(&file, given.mtime))
                .transpose()?;
        }
        self.unsynced.extend((!self.folders.covers(&folder)).then_some((index, file)));
        Ok(())
    }

    fn make_file(&mut self, index: usize, entry: &Entry, body: &[u8]) -> Result<(), Fault> {
        super::check_size(entry.size, self.rules.max_size)?;
        if entry.digest.is_none_or(|digest| Hasher::digest_of(digest.parts().0, body) != digest) {
            return Err(Fault::new(Code::BAD_DIGEST, "the data does not match its digest"));
        }
        let folder = self.folders.enter(split(entry).0)?;
        let Some((number, stage)) = self.stage(split(entry).0, &folder) else {
            return self.deliver_alone(entry, body);
        };
        let mode = folder.inheritance().allowed(entry.attrs.map_or(0o666, |given| given.mode));
        let made = sys::create((stage.folder.as_fd(), &index.to_string()), mode);
        let file = made.context("create the file")?;
        sys::write(&file, 0, body).context("write the file")?;
        commit::finish(&file, entry.size, mode, entry.attrs.map(|given| given.mtime))?;
        if !self.folders.covers(&folder) {
            // On pages that are dirty this only starts the write-back.
            let _ = fs::fadvise(&file, 0, None, Advice::DontNeed);
            self.unsynced.push((index, file));
        }
        self.staged.push((index, number));
        Ok(())
    }

    /// The slow way, for where no stage can be had on the destination's file system.
    fn deliver_alone(&self, entry: &Entry, body: &[u8]) -> Result<(), Fault> {
        let (store, path) = (&self.folders.base.store, self.dir.join(&entry.path)?);
        let content = Content { size: entry.size, proof: Proof::Size };
        let terms = Terms { attrs: entry.attrs, ..Terms::default() };
        let mut writer =
            store.receive(&path, self.rules.overwrite)?.writer(content, &terms, false)?;
        writer.append(body)?;
        writer.commit()
    }

    fn sync_batch(&mut self, entries: &mut [Entry]) {
        for (index, file) in self.unsynced.drain(..) {
            entries[index].fault = sys::sync(file).context("sync the file").err();
        }
    }

    fn sync_files(&mut self, entries: &mut [Entry]) -> Result<(), Fault> {
        self.sync_batch(entries);
        if self.staged.is_empty() { Ok(()) } else { self.sync_together() }
    }

    fn sync_together(&self) -> Result<(), Fault> {
        match self.folders.syncs_together {
            true => sys::sync_file_system(&*self.folders.base).context("sync the files"),
            false => Ok(()),
        }
    }

    fn rename_all(&mut self, entries: &mut [Entry]) -> Result<(), Fault> {
        let stages = std::mem::take(&mut self.stages);
        self.folders.base.check_in_place()?;
        for (index, number) in std::mem::take(&mut self.staged) {
            let stage = stages[number].1.as_ref().expect("a file was staged in it");
            let entry = &mut entries[index];
            if entry.fault.is_none() {
                entry.fault = self.rename(stage, index, entry).err();
            }
        }
        Ok(())
    }

    fn rename(&mut self, stage: &Stage, index: usize, entry: &Entry) -> Result<(), Fault> {
        let (folder, name) = (self.folders.enter(split(entry).0)?, split(entry).1);
        let lock = naming::may_be_partial(name)
            .then(|| FolderLock::take_to_commit(&folder))
            .transpose()?;
        let rules = (self.rules.overwrite.into(), &mut self.folders.name_cache);
        if folder.install((stage.folder.as_fd(), &index.to_string()), name, rules)?.is_ok() {
            return Ok(());
        }
        // No rename leaves a quota project, an encrypted folder or a branch of a union mount.
        drop(lock);
        if entry.kind == Kind::Link {
            return make_link(entry, (folder.as_fd(), name));
        }
        self.deliver_alone(entry, &self.bodies[index])
    }

    fn sync_folders(&mut self, entries: &mut [Entry]) -> Result<(), Fault> {
        self.sync_together()?;
        self.folders.sync_others()?;
        let base = &self.folders.base;
        let synced = base.store.sync_above(&self.dir);
        let failed = self.folders.check();
        base.check_in_place().and(synced)?;
        for entry in entries.iter_mut().filter(|entry| entry.fault.is_none()) {
            let folder = if entry.kind == Kind::Dir { &entry.path } else { split(entry).0 };
            entry.fault = failed.get(folder).cloned();
        }
        Ok(())
    }
}

fn make_link(entry: &Entry, at: sys::At) -> Result<(), Fault> {
    match sys::symlink(&entry.target, at) {
        Err(Errno::PERM | Errno::NOSYS | Errno::OPNOTSUPP) => {
            Err(Fault::new(Code::FORBIDDEN, "this file system has no symbolic links"))
        }
        // Some FUSE file systems have no other way to say so.
        Err(Errno::IO) => {
            let cause = "this file system has no symbolic links, or its disk has failed";
            Err(Fault::new(Code::INTERNAL, cause))
        }
        made => made.context("make the link"),
    }
}
