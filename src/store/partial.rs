//! A file that is being received.
//!
//! Holding a [`Partial`] is holding the lock on its destination, against other processes too.
//! Dropping it leaves the files for a later session; expiry removes them if none comes.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::commit::{self, Replace};
use super::fault::{Context, disk_fault};
use super::filesystem::check_space;
use super::folder::Folder;
use super::meta::{Identity, Meta, Progress};
use super::naming::{self, FolderLock, META, Names, PART};
use super::scope::not_replaceable;
use super::spelling::NameCache;
use super::{Meter, Store, sys};
use crate::transfer::{Content, DiskStep, Hasher, OPEN_ENDED};
use crate::wire::file::{Attrs, Code, Fault, FilePath, Name, Terms};

/// A file is its owner's alone until it is whole.
const PRIVATE: u32 = 0o600;

/// See the module's description.
#[derive(Debug)]
pub struct Partial {
    path: FilePath,
    pub(super) replace: Replace,
    folder: Folder,
    part: File,
    meta: File,
    record: Meta,
    /// For a sender that gives no `attrs`.
    mode: u32,
    attrs: OnceLock<Attrs>,
    sparse: AtomicBool,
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
    pub fn receive(&self, path: &FilePath, replace: impl Into<Replace>) -> Result<Partial, Fault> {
        let (name, replace) = (path.name.as_str(), replace.into());
        naming::check_unreserved(name)?;
        self.check_covered(&path.joined())?;
        let folder = self.make_folders(path.dir.parts())?;
        let lock = FolderLock::take(&folder)?;
        let mode = check_destination(&folder, path, replace)?;
        let (part, meta, record) = match reopen(&folder, name)? {
            Some(found) => found,
            None => create(&folder, name)?,
        };
        drop(lock);
        let (path, (attrs, sparse)) = (path.clone(), Default::default());
        Ok(Partial { path, replace, folder, part, meta, record, mode, attrs, sparse })
    }
}

/// Refuses early what the rename would refuse, and gives the mode for the new file: a private
/// file must not become readable by being replaced, even where a link led to it.
fn check_destination(folder: &Folder, path: &FilePath, replace: Replace) -> Result<u32, Fault> {
    let (name, usual) = (path.name.as_str(), 0o666);
    folder.check_unchanged(name, replace)?;
    let old = match fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => return Ok(usual),
        Ok(_) if naming::is_ours(folder, name) => return Ok(usual),
        old => old.context("inspect the destination")?,
    };
    NameCache::default().check(folder, name)?;
    folder.store.excluded().check_movable(folder, name)?;
    let followed = match FileType::from_raw_mode(old.st_mode) {
        FileType::Directory => return Err(disk_fault("write the file", Errno::ISDIR)),
        _ if replace == Replace::Nothing => return Err(Fault::exists()),
        _ if !folder.may_replace(name) => return Err(not_replaceable()),
        FileType::Symlink => {
            folder.store.open_beneath(&path.joined(), OFlags::PATH).and_then(fs::fstat)
        }
        _ => Ok(old),
    };
    let file = followed.ok().filter(|it| FileType::from_raw_mode(it.st_mode).is_file());
    Ok(file.map_or(usual, |old| old.st_mode & 0o777 | PRIVATE))
}

fn reopen(folder: &Folder, name: &str) -> Result<Option<(File, File, Meta)>, Fault> {
    let Some((meta, record)) = naming::find_meta(folder, name, OFlags::RDWR) else {
        return Ok(None);
    };
    if !naming::try_lock(&meta) {
        return Err(Fault::busy());
    }
    let open = |found: &str| {
        // A commit that was cut short may have made it read-only.
        naming::open_entry(folder, found, OFlags::RDONLY)
            .map(|file| fs::fchmod(file, PRIVATE.into()));
        let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        fs::openat(folder, found, flags, Mode::empty())
            .map(File::from)
            .context("open the partial file")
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

fn create(folder: &Folder, name: &str) -> Result<(File, File, Meta), Fault> {
    let names = [Names::new(name, META), Names::new(name, PART)];
    let clear = || {
        for names in &names {
            let _ = sys::unlink(folder, &names.reserved);
        }
    };
    let make = |names: &Names, mode| sys::create((folder.as_fd(), &names.reserved), mode);
    let both = || -> std::io::Result<_> {
        let (meta, part) = (make(&names[0], 0o666)?, make(&names[1], PRIVATE)?);
        naming::try_lock(&meta);
        let (own, other) = (Identity::of(&meta)?, Identity::of(&part)?);
        let record = Meta { name: name.to_owned(), meta: own, part: other, progress: None };
        record.write(&meta)?;
        Ok((part, meta, record))
    };
    // Reserved names that no record accounts for were left by a crash during these very steps.
    clear();
    let made = both().inspect_err(|_| clear()).context("create the file")?;
    let free = |names: &Names| {
        names.preferred.len() <= Name::MAX_BYTES && Identity::at(folder, &names.preferred).is_none()
    };
    if folder.system().keeps_inode_numbers() && names.iter().all(free) {
        for names in &names {
            // The reserved name serves as well, should this fail.
            let (from, to) =
                ((folder.as_fd(), &*names.reserved), (folder.as_fd(), &*names.preferred));
            let _ = sys::rename(from, to, RenameFlags::NOREPLACE);
        }
    }
    Ok(made)
}

/// The record goes last: without it, nothing would show that the data file is ours.
pub(super) fn remove(folder: &Folder, record: &Meta) -> Result<(), Fault> {
    Names::new(&record.name, PART)
        .remove(folder, record.part)
        .and_then(|()| Names::new(&record.name, META).remove(folder, record.meta))
        .context("remove the partial file")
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
        if self.part.metadata().context("inspect the file")?.len() != offset {
            sys::set_len(&self.part, offset).context("shorten the partial file")?;
        }
        if size == OPEN_ENDED {
            return Ok(());
        }
        // Holes are never written, so nothing else would give the file its length.
        match terms.sparse.then(|| sys::set_len(&self.part, size)) {
            None | Some(Err(Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS)) => {
                check_space(&self.folder, size.saturating_sub(offset))
            }
            Some(lengthened) => {
                self.sparse.store(true, Relaxed);
                lengthened.context("lengthen the partial file")
            }
        }
    }

    /// Whether runs of zeros need not be written.
    pub fn is_sparse(&self) -> bool {
        self.sparse.load(Relaxed)
    }

    /// Gets ready for `content`, from where an earlier attempt left it if `resume` allows.
    pub fn begin(
        &self,
        (content, terms): (Content, &Terms),
        resume: bool,
        meter: &Meter,
    ) -> Result<Resumable, Fault> {
        let begin = || {
            let found = resume.then(|| self.resumable(Some(content), meter)).transpose()?;
            let from = found.flatten().unwrap_or_else(|| Resumable::at_start(content));
            self.start_at(from.hasher.offset(), content.size, terms).map(|()| from)
        };
        begin().inspect_err(|_| drop(self.discard_if_empty()))
    }

    /// Carries out a step of the writing of `content`.
    pub fn apply(&self, step: DiskStep, content: Content) -> Result<(), Fault> {
        match step {
            DiskStep::Finish(size) => {
                let given = self.attrs.get();
                let mode = self.folder.inheritance().allowed(given.map_or(self.mode, |it| it.mode));
                commit::finish(&self.part, size, mode, given.map(|it| it.mtime))
            }
            DiskStep::Sync => sys::sync(&self.part).context("sync the file"),
            DiskStep::Record(checkpoint) => self.write_record(Progress::new(content, checkpoint)),
            DiskStep::Rename => self.rename(),
            DiskStep::SyncFolders => self.folder.make_durable(&self.path.dir),
            DiskStep::Discard => self.discard(),
        }
    }

    fn write_record(&self, progress: Option<Progress>) -> Result<(), Fault> {
        let record = Meta { progress, ..self.record.clone() };
        match record.write(&self.meta).and_then(|()| sys::sync(&self.meta)) {
            // This file system writes a file only from start to end. Nothing can be resumed here.
            Err(Errno::SPIPE | Errno::OPNOTSUPP) => Ok(()),
            written => written.context("save a checkpoint"),
        }
    }

    fn rename(&self) -> Result<(), Fault> {
        let (folder, name) = (&self.folder, self.path.name.as_str());
        let _lock = FolderLock::take_to_commit(folder)?;
        // No later attempt would find the files in a folder that has left its path.
        folder.check_in_place().inspect_err(|_| drop(remove(folder, &self.record)))?;
        let names = Names::new(name, PART);
        let Some(from) = names.locate(folder, self.record.part) else {
            return Err(Fault::new(Code::INTERNAL, "another program removed the partial file"));
        };
        folder.install(
            (folder.as_fd(), from),
            name,
            (self.replace, &mut NameCache::default()),
        )??;
        // The file is delivered either way, and expiry removes a record that stays.
        let _ = sys::close(&self.meta);
        let _ = Names::new(name, META).remove(folder, self.record.meta);
        Ok(())
    }

    /// Removes both files, unless there is data that a later session could use.
    pub fn discard_if_empty(&self) -> Result<(), Fault> {
        if self.part.metadata().context("inspect the file")?.len() > 0 {
            return Ok(());
        }
        self.discard()
    }

    fn discard(&self) -> Result<(), Fault> {
        // A file system that uploads at close would otherwise bring the files back.
        let _ = [&self.part, &self.meta].map(sys::close);
        let _lock = FolderLock::take(&self.folder)?;
        remove(&self.folder, &self.record)
    }
}
