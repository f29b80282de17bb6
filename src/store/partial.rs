//! A file that is being received.
//!
//! Holding a [`Partial`] is holding the lock on its destination, against other processes too.
//! Dropping it leaves the files for a later session; expiry removes them if none comes.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::OnceLock;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::fault::{Doing, disk_fault};
use super::folder::sync_folder;
use super::meta::{Identity, Meta, Progress};
use super::naming::{self, FolderLock, META, Names, PART};
use super::place::{place, rename_new};
use super::{Meter, Store, attrs};
use crate::transfer::{Checkpoint, Content, DiskStep, Hasher, OPEN_ENDED};
use crate::wire::file::{Attrs, Code, Fault, FilePath, Name, Terms};

/// A file is its owner's alone until it is whole.
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// See the module's description.
#[derive(Debug)]
pub struct Partial {
    store: Store,
    path: FilePath,
    overwrite: bool,
    folder: OwnedFd,
    part: File,
    meta: File,
    record: Meta,
    /// For a sender that gives no `attrs`.
    mode: Mode,
    attrs: OnceLock<Attrs>,
}

/// The start of a file that an earlier session left, read back and found intact.
#[derive(Clone, Debug)]
pub struct Resumable {
    pub content: Content,
    pub hasher: Hasher,
}

impl Resumable {
    pub fn at_start(content: Content) -> Self {
        Self { content, hasher: Hasher::new(content.algorithm()) }
    }
}

impl Store {
    /// Locks the destination and opens its partial file, making that and its folders if need be.
    pub fn receive(&self, path: &FilePath, overwrite: bool) -> Result<Partial, Fault> {
        let name = path.name.as_str();
        naming::check_unreserved(name)?;
        let folder = self.make_folders(path.dir.parts())?;
        let lock = FolderLock::take(&folder)?;
        let mode = check_destination(&folder, name, overwrite)?;
        let (part, meta, record) = match reopen(&folder, name)? {
            Some(found) => found,
            None => create(&folder, name)?,
        };
        drop(lock);
        Ok(Partial {
            store: self.clone(),
            path: path.clone(),
            overwrite,
            folder,
            part,
            meta,
            record,
            mode,
            attrs: OnceLock::new(),
        })
    }
}

/// Refuses early what the rename would refuse, and gives the mode for the new file: a private
/// file must not become readable by being replaced.
fn check_destination(folder: &OwnedFd, name: &str, overwrite: bool) -> Result<Mode, Fault> {
    let usual = Mode::from(0o666);
    let old = match fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => return Ok(usual),
        Ok(_) if naming::is_ours(folder, name) => return Ok(usual),
        old => old.doing("inspect the destination")?,
    };
    match FileType::from_raw_mode(old.st_mode) {
        FileType::Directory => Err(disk_fault("write the file", Errno::ISDIR)),
        _ if !overwrite => Err(Fault::exists()),
        FileType::RegularFile => Ok(Mode::from(old.st_mode & 0o777 | 0o600)),
        _ => Ok(usual),
    }
}

fn reopen(folder: &OwnedFd, name: &str) -> Result<Option<(File, File, Meta)>, Fault> {
    let Some((meta, record)) = naming::find_meta(folder, name, OFlags::RDWR) else {
        return Ok(None);
    };
    if !naming::try_lock(&meta) {
        return Err(Fault::busy());
    }
    let open = |found: &str| {
        // A commit that was cut short may have made it read-only.
        naming::open_entry(folder, found, OFlags::RDONLY).map(|file| fs::fchmod(file, PRIVATE));
        let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        fs::openat(folder, found, flags, Mode::empty())
            .map(File::from)
            .doing("open the partial file")
    };
    let names = Names::new(name, PART);
    let alone = |found: &&str| {
        fs::statat(folder, *found, AtFlags::SYMLINK_NOFOLLOW).is_ok_and(|it| it.st_nlink == 1)
    };
    // A second name may be the destination, if a commit by hard link was cut short.
    let part = names.locate(folder, record.part).filter(alone).map(open).transpose()?;
    if part.is_none() {
        remove(folder, &record)?;
    }
    Ok(part.map(|part| (part, meta, record)))
}

fn create(folder: &OwnedFd, name: &str) -> Result<(File, File, Meta), Fault> {
    let names = [Names::new(name, META), Names::new(name, PART)];
    let clear = || {
        for names in &names {
            let _ = fs::unlinkat(folder, &names.reserved, AtFlags::empty());
        }
    };
    let make = |names: &Names, mode| {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        fs::openat(folder, &names.reserved, flags, mode).map(File::from)
    };
    let both = || -> std::io::Result<_> {
        let (meta, part) = (make(&names[0], Mode::from(0o666))?, make(&names[1], PRIVATE)?);
        naming::try_lock(&meta);
        let (own, other) = (Identity::of(&meta)?, Identity::of(&part)?);
        let record = Meta { name: name.to_owned(), meta: own, part: other, progress: None };
        record.write(&meta)?;
        Ok((part, meta, record))
    };
    // Reserved names that no record accounts for were left by a crash during these very steps.
    clear();
    let made = both().inspect_err(|_| clear()).doing("create the file")?;
    let free = |names: &Names| {
        names.plain.len() <= Name::MAX_BYTES && Identity::at(folder, &names.plain).is_none()
    };
    if names.iter().all(free) {
        for names in &names {
            // The reserved name serves as well, should this fail.
            let _ = rename_new((folder, &names.reserved), (folder, &names.plain));
        }
    }
    Ok(made)
}

/// The record goes last: without it, nothing would show that the data file is ours.
pub(super) fn remove(folder: &OwnedFd, record: &Meta) -> Result<(), Fault> {
    Names::new(&record.name, PART)
        .remove(folder, record.part)
        .and_then(|()| Names::new(&record.name, META).remove(folder, record.meta))
        .doing("remove the partial file")
}

impl Partial {
    /// Where the data is written, by position.
    pub fn file(&self) -> &File {
        &self.part
    }

    /// Reads back what the last checkpoint covers, unless it is of other content than `wanted`.
    /// `None` if there is nothing, or if the bytes are no longer those that were written.
    pub fn resumable(
        &self,
        wanted: Option<Content>,
        meter: &Meter,
    ) -> Result<Option<Resumable>, Fault> {
        let progress = self.record.progress.as_ref().and_then(Progress::parse);
        let Some((content, checkpoint)) = progress else {
            return Ok(None);
        };
        if wanted.is_some_and(|wanted| wanted != content) {
            return Ok(None);
        }
        let hasher = meter.hash(&self.part, (0, checkpoint.offset), content.algorithm())?;
        Ok((hasher.checkpoint() == checkpoint).then_some(Resumable { content, hasher }))
    }

    /// Drops everything from `offset` on, before a session starts there.
    pub fn start_at(&self, offset: u64, size: u64, terms: &Terms) -> Result<(), Fault> {
        if let Some(given) = terms.attrs {
            self.attrs.get_or_init(|| given);
        }
        if offset == 0 && self.record.progress.is_some() {
            self.write_record(None)?;
        }
        // Truncating to zero makes ext4 flush the file when it is closed, so it is not done idly.
        if self.part.metadata().doing("inspect the file")?.len() != offset {
            self.part.set_len(offset).doing("shorten the partial file")?;
        }
        if terms.sparse && size != OPEN_ENDED {
            // Holes are never written, so nothing else would give the file its length.
            self.part.set_len(size).doing("lengthen the partial file")?;
        }
        Ok(())
    }

    /// Carries out a step of the consumer that is receiving `content`.
    pub fn apply(&self, step: DiskStep, content: Content) -> Result<(), Fault> {
        match step {
            DiskStep::Finish(size) => self.finish(size),
            DiskStep::Sync => self.part.sync_all().doing("sync the file"),
            DiskStep::Record(checkpoint) => self.checkpoint(content, checkpoint),
            DiskStep::Rename => self.rename(),
            DiskStep::SyncFolders => {
                sync_folder(&self.folder)?;
                self.store.sync_above(&self.path.dir)
            }
            DiskStep::Discard => self.discard(),
        }
    }

    fn checkpoint(&self, content: Content, checkpoint: Checkpoint) -> Result<(), Fault> {
        self.write_record(Progress::new(content, checkpoint))
    }

    fn write_record(&self, progress: Option<Progress>) -> Result<(), Fault> {
        let record = Meta { progress, ..self.record.clone() };
        record.write(&self.meta).and_then(|()| self.meta.sync_data()).doing("save a checkpoint")
    }

    fn finish(&self, size: u64) -> Result<(), Fault> {
        if self.part.metadata().doing("inspect the file")?.len() != size {
            return Err(Fault::new(Code::INTERNAL, "another program resized the partial file"));
        }
        match self.attrs.get() {
            Some(given) => attrs::apply(&self.part, *given),
            None => attrs::set_mode(&self.part, self.mode.bits()),
        }
    }

    fn rename(&self) -> Result<(), Fault> {
        let (folder, name) = (&self.folder, self.path.name.as_str());
        let _lock = FolderLock::take(folder)?;
        let names = Names::new(name, PART);
        let Some(from) = names.locate(folder, self.record.part) else {
            return Err(Fault::new(Code::INTERNAL, "another program removed the partial file"));
        };
        place((folder, from), (folder, name), self.overwrite)?;
        // The file is delivered either way, and expiry removes a record that stays.
        let _ = Names::new(name, META).remove(folder, self.record.meta);
        Ok(())
    }

    /// Removes both files, unless there is data that a later session could use.
    pub fn discard_if_empty(&self) -> Result<(), Fault> {
        if self.part.metadata().doing("inspect the file")?.len() > 0 {
            return Ok(());
        }
        self.discard()
    }

    fn discard(&self) -> Result<(), Fault> {
        let _lock = FolderLock::take(&self.folder)?;
        remove(&self.folder, &self.record)
    }
}
