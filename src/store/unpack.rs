//! Delivering a bundle, in the steps of any commit: every file is written to a stage, all are
//! synced, each is renamed, and the names are synced.
//!
//! An entry that fails is given its fault and leaves the others alone.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{self, Mode, OFlags};

use super::fault::Doing;
use super::folder::sync_folder;
use super::naming::{self, FolderLock};
use super::place::place;
use super::stage::Stage;
use super::{Store, attrs, flush};
use crate::transfer::{Content, DiskStep, Hasher, Proof};
use crate::wire::file::{Attrs, Bundle, Code, Dir, Entry, Fate, Fault, FilePath, Kind, Terms};

/// What the receiver allows.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub overwrite: bool,
    /// Whether a folder may be opened to more users than it is.
    pub may_widen: bool,
    pub max_size: u64,
}

/// One bundle on its way into a folder.
#[derive(Debug)]
pub struct Unpacker {
    store: Store,
    dir: Dir,
    rules: Rules,
    base: OwnedFd,
    device: u64,
    /// One `syncfs` does for everything on the device of `base`.
    at_once: bool,
    stage: Option<Stage>,
    staged: Vec<(usize, FilePath)>,
    /// Folders that still need a sync of their own.
    unsynced: BTreeSet<String>,
    /// Neighbouring entries mostly share a folder.
    last: Option<(Dir, OwnedFd, bool)>,
    pub bundle: Bundle,
}

impl Store {
    /// Delivers a bundle that needs no session. Gives its entries, each with the fault that it met.
    pub fn unpack(&self, dir: &Dir, bundle: Bundle, rules: Rules) -> Result<Vec<Entry>, Fault> {
        let mut unpacker = self.unpacker(dir, bundle, rules)?;
        DiskStep::commit(0).into_iter().try_for_each(|step| unpacker.apply(step))?;
        Ok(unpacker.bundle.entries)
    }

    /// Makes `dir`, into which the entries' paths lead.
    pub fn unpacker(&self, dir: &Dir, bundle: Bundle, rules: Rules) -> Result<Unpacker, Fault> {
        let base = self.make_folders(dir.parts())?;
        Ok(Unpacker {
            store: self.clone(),
            dir: dir.clone(),
            rules,
            device: fs::fstat(&base).doing("inspect the folder")?.st_dev,
            at_once: flush::all_at_once(&base, bundle.entries.len()),
            base,
            stage: None,
            staged: Vec::new(),
            unsynced: BTreeSet::new(),
            last: None,
            bundle,
        })
    }
}

impl Unpacker {
    /// An error is one that no entry can be vouched for after.
    pub fn apply(&mut self, step: DiskStep) -> Result<(), Fault> {
        match step {
            DiskStep::Finish(_) => self.write_all(),
            DiskStep::Sync if self.at_once && !self.staged.is_empty() => return self.sync_device(),
            DiskStep::Rename => self.rename_all(),
            DiskStep::SyncFolders => return self.sync_folders(),
            DiskStep::Sync | DiskStep::Record(_) | DiskStep::Discard => {}
        }
        Ok(())
    }

    fn write_all(&mut self) {
        let bodies = self.bundle.bodies();
        let mut entries = std::mem::take(&mut self.bundle.entries);
        let new =
            |it: &Entry| it.kind != Kind::Dir && it.fate == Fate::Carried && it.fault.is_none();
        self.stage = entries.iter().any(new).then(|| Stage::open(&self.base)).flatten();
        for (index, (entry, body)) in entries.iter_mut().zip(bodies).enumerate() {
            if entry.fault.is_none() {
                entry.fault = self.write(index, entry, &body).err();
            }
        }
        self.bundle.entries = entries;
    }

    fn write(&mut self, index: usize, entry: &Entry, body: &[u8]) -> Result<(), Fault> {
        let path = self.dir.join(&entry.path)?;
        naming::check_unreserved(path.name.as_str())?;
        match (entry.kind, entry.fate) {
            (Kind::Dir, _) => self.make_folder(&path, entry),
            (Kind::Link, Fate::Kept) | (Kind::File, Fate::Apart) => self.enter(&path.dir).map(drop),
            (Kind::Link, _) => self.make_link(index, path, entry),
            (Kind::File, Fate::Kept) => self.keep(&path, entry),
            (Kind::File, _) => self.make_file(index, path, entry, body),
            _ => Err(Fault::new(Code::INVALID, "only files, folders and links can be delivered")),
        }
    }

    /// Opens a folder, making it if need be, and sees to it that it will be synced. Also says
    /// whether it is on the same device as the stage.
    fn enter(&mut self, dir: &Dir) -> Result<(&OwnedFd, bool), Fault> {
        if self.last.as_ref().is_none_or(|(last, ..)| last != dir) {
            let base = Store::within(self.base.try_clone().doing("open the folder")?);
            let folder = base.make_real_folders(dir.parts().skip(self.dir.parts().count()))?;
            let near = fs::fstat(&folder).doing("inspect the folder")?.st_dev == self.device;
            if !(self.at_once && near) {
                self.unsynced.extend(dir.ancestors());
            }
            self.last = Some((dir.clone(), folder, near));
        }
        let (_, folder, near) = self.last.as_ref().expect("it has just been set");
        Ok((folder, *near))
    }

    /// A folder comes again as `Kept` once it has been filled, and only then gets its time.
    fn make_folder(&mut self, path: &FilePath, entry: &Entry) -> Result<(), Fault> {
        let may_widen = self.rules.may_widen;
        let (folder, _) = self.enter(&Dir::parse(&format!("./{}", path.joined()))?)?;
        let Some(given) = entry.attrs else { return Ok(()) };
        attrs::set_folder_mode(folder, given.mode, may_widen)?;
        if entry.fate == Fate::Kept { attrs::set_mtime(folder, given) } else { Ok(()) }
    }

    fn make_link(&mut self, index: usize, path: FilePath, entry: &Entry) -> Result<(), Fault> {
        if !entry.link_stays_inside(0) {
            return Err(Fault::new(Code::FORBIDDEN, "the link leads out of the folder"));
        }
        let (folder, near) = self.enter(&path.dir)?;
        let folder = folder.try_clone().doing("open its folder")?;
        let Some(stage) = self.stage.as_ref().filter(|_| near) else {
            return fs::symlinkat(&entry.target, folder, path.name.as_str()).doing("make the link");
        };
        fs::symlinkat(&entry.target, &stage.folder, index.to_string()).doing("make the link")?;
        self.staged.push((index, path));
        Ok(())
    }

    /// What the survey hashed may not be durable yet, as when a commit was cut short.
    fn keep(&mut self, path: &FilePath, entry: &Entry) -> Result<(), Fault> {
        let at_once = self.at_once;
        let (folder, near) = self.enter(&path.dir)?;
        let found = naming::open_entry(folder, path.name.as_str(), OFlags::RDONLY)
            .and_then(|file| Some((fs::fstat(&file).ok()?, file)))
            .filter(|(stat, _)| attrs::stamp(stat) == entry.stamp);
        let changed = || Fault::new(Code::GONE, "the destination changed while it was compared");
        let (stat, file) = found.ok_or_else(changed)?;
        let wanted = entry.attrs.map(|it| Attrs { mode: attrs::allowed(it.mode), ..it });
        if let Some(wanted) = wanted.filter(|it| self.rules.overwrite && *it != attrs::of(&stat)) {
            attrs::apply(&file, wanted)?;
        }
        if at_once && near { Ok(()) } else { file.sync_all().doing("sync the file") }
    }

    fn make_file(
        &mut self,
        index: usize,
        path: FilePath,
        entry: &Entry,
        body: &[u8],
    ) -> Result<(), Fault> {
        super::check_size(entry.size, self.rules.max_size)?;
        if entry.digest.is_none_or(|digest| Hasher::digest_of(digest.parts().0, body) != digest) {
            return Err(Fault::new(Code::BAD_DIGEST, "the data does not match its digest"));
        }
        let (_, near) = self.enter(&path.dir)?;
        let Some(stage) = self.stage.as_ref().filter(|_| near) else {
            return self.deliver_alone(&path, entry.attrs, body);
        };
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mode = Mode::from(entry.attrs.map_or(0o666, |given| attrs::allowed(given.mode)));
        let made = fs::openat(&stage.folder, index.to_string(), flags, mode);
        let mut file = File::from(made.doing("create the file")?);
        file.write_all(body).doing("write the file")?;
        entry.attrs.map_or(Ok(()), |given| attrs::set_mtime(&file, given))?;
        if !self.at_once {
            file.sync_all().doing("sync the file")?;
        }
        self.staged.push((index, path));
        Ok(())
    }

    /// The slow way, for where no stage can be had on the destination's file system.
    fn deliver_alone(
        &self,
        path: &FilePath,
        attrs: Option<Attrs>,
        body: &[u8],
    ) -> Result<(), Fault> {
        let partial = self.store.receive(path, self.rules.overwrite)?;
        let content = Content { size: body.len() as u64, proof: Proof::Size };
        let deliver = || {
            partial.start_at(0, content.size, &Terms { attrs, ..Terms::default() })?;
            partial.file().write_all_at(body, 0).doing("write the file")?;
            DiskStep::commit(content.size)
                .into_iter()
                .try_for_each(|step| partial.apply(step, content))
        };
        deliver().inspect_err(|_| drop(partial.apply(DiskStep::Discard, content)))
    }

    fn rename_all(&mut self) {
        let Some(stage) = self.stage.take() else { return };
        let (overwrite, bodies) = (self.rules.overwrite, self.bundle.bodies());
        for (index, path) in std::mem::take(&mut self.staged) {
            let name = path.name.as_str();
            let placed = self.enter(&path.dir).and_then(|(folder, _)| {
                let _lock =
                    naming::may_be_partial(name).then(|| FolderLock::take(folder)).transpose()?;
                place((&stage.folder, &index.to_string()), (folder, name), overwrite)
            });
            let entry = &self.bundle.entries[index];
            self.bundle.entries[index].fault = match placed {
                // No rename crosses a mount point, even within one device.
                Err(fault) if fault.code == Code::FORBIDDEN && entry.kind == Kind::File => {
                    self.deliver_alone(&path, entry.attrs, &bodies[index]).err()
                }
                placed => placed.err(),
            };
        }
    }

    fn sync_device(&self) -> Result<(), Fault> {
        fs::syncfs(&self.base).doing("sync the files")
    }

    fn sync_folders(&mut self) -> Result<(), Fault> {
        if self.at_once {
            self.sync_device()?;
        }
        let sync =
            |path: &String| sync_folder(self.store.open_folder(path).doing("open the folder")?);
        self.unsynced.iter().try_for_each(sync)
    }
}
