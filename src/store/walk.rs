//! Going through a folder one entry at a time, in memory that grows only with its depth.
//!
//! No link is followed unless that is asked for, and nothing but folders is opened. A folder comes before what it holds.

use std::ffi::CStr;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::exclusion::EXCLUDED;
use super::fault::{Context, disk_fault};
use super::listing::join;
use super::scope::OUT_OF_SCOPE;
use super::{Meter, Patterns, Store, attrs, naming};
use crate::wire::file::{Code, Dir, Entry, Fault, Kind, MAX_ENTRIES, Name};

/// The walk keeps descriptors open for each level.
pub(super) const MAX_DEPTH: usize = 256;
/// A page ends once its names come to this much.
const PAGE_TEXT_BYTES: usize = 128 << 10;

#[derive(Debug)]
struct Level {
    folder: OwnedFd,
    entries: fs::Dir,
    path: String,
}

/// Which links a walk follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Links {
    None,
    /// Those that the store would follow to open a file. The others come as links.
    Within,
    All,
}

/// What cannot be read, or named in the protocol, comes as an entry with a fault.
#[derive(Debug)]
pub struct Walker {
    store: Store,
    dir: Dir,
    levels: Vec<Level>,
    recursive: bool,
    links: Links,
    /// No folder that they exclude is opened.
    patterns: Patterns,
}

impl Store {
    /// Gives paths relative to `dir`.
    pub fn walk(&self, dir: &Dir, recursive: bool) -> Result<Walker, Fault> {
        let (store, (levels, patterns)) = (self.clone(), Default::default());
        let mut walker =
            Walker { store, dir: dir.clone(), levels, recursive, links: Links::None, patterns };
        walker.enter(self.open_folder(dir.as_str()), String::new())?;
        Ok(walker)
    }
}

impl Walker {
    pub fn following(self, links: Links) -> Self {
        Self { links, ..self }
    }

    pub(super) fn excluding(self, patterns: Patterns) -> Self {
        Self { patterns, ..self }
    }

    /// Describes what the link `raw` leads to in place of `entry`, and gives that.
    fn follow(
        &self,
        folder: &OwnedFd,
        raw: &CStr,
        entry: &mut Entry,
    ) -> Result<Option<OwnedFd>, Fault> {
        let target = match self.links {
            Links::None => return Ok(None),
            Links::All => fs::openat(folder, raw, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()),
            Links::Within => {
                match self.store.open_beneath(&join(self.dir.as_str(), &entry.path), OFlags::PATH) {
                    Err(Errno::XDEV | OUT_OF_SCOPE | EXCLUDED) => return Ok(None),
                    opened => opened,
                }
            }
        };
        let target = target.context("follow the link")?;
        let stat = fs::fstat(&target).context("follow the link")?;
        let is_same = |level: &Level| {
            fs::fstat(&level.folder)
                .is_ok_and(|it| (it.st_dev, it.st_ino) == (stat.st_dev, stat.st_ino))
        };
        if self.levels.iter().any(is_same) {
            return Err(Fault::new(Code::INVALID, "the link leads to a folder that holds it"));
        }
        *entry = Entry { path: std::mem::take(&mut entry.path), ..Entry::default() };
        describe(entry, &stat, &target, "").map(|()| Some(target))
    }

    /// Goes on within the scope of `store`, which is the same folder.
    pub fn confined_to(self, store: Store) -> Result<Self, Fault> {
        store.open_folder(self.dir.as_str()).context("open the folder")?;
        Ok(Self { store, ..self })
    }

    /// The next entries, and whether there may be more.
    pub fn page(&mut self, meter: &Meter) -> Result<(Vec<Entry>, bool), Fault> {
        let (mut page, mut bytes) = (Vec::new(), 0);
        while page.len() < MAX_ENTRIES && bytes < PAGE_TEXT_BYTES {
            meter.step()?;
            let Some(entry) = self.next() else { return Ok((page, false)) };
            bytes += entry.path.len() + entry.target.len();
            page.push(entry);
        }
        Ok((page, true))
    }

    fn enter(&mut self, opened: Result<OwnedFd, Errno>, path: String) -> Result<(), Fault> {
        if self.levels.len() == MAX_DEPTH {
            return Err(Fault::new(
                Code::TOO_LARGE,
                format!("it is over {MAX_DEPTH} folders deep"),
            ));
        }
        let folder = opened.context("open the folder")?;
        let entries = fs::Dir::read_from(&folder).context("read the folder")?;
        self.levels.push(Level { folder, entries, path });
        Ok(())
    }

    /// `None` for an entry that has gone since it was listed, or is not to be shown.
    fn visit(&mut self, raw: &CStr) -> Option<Entry> {
        let Level { folder, path, .. } = self.levels.last()?;
        let name = raw.to_string_lossy();
        let mut entry = Entry { path: join(path, &name), ..Entry::default() };
        let described = match fs::statat(folder, raw, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => return None,
            Ok(stat) if self.store.excluded().hides(&stat) => return None,
            stat => {
                stat.context("inspect it").and_then(|it| describe(&mut entry, &it, folder, raw))
            }
        };
        let target = (entry.kind == Kind::Link).then(|| self.follow(folder, raw, &mut entry));
        let (target, is_folder) = (target.unwrap_or(Ok(None)), entry.kind == Kind::Dir);
        let is_known = described.is_ok() && target.is_ok();
        if !self.store.shows(&join(self.dir.as_str(), &entry.path), is_folder)
            || self.patterns.excludes_entry(&entry.path, is_known.then_some(is_folder))
        {
            return None;
        }
        let named = raw.to_str().map_err(|_| not_utf8()).and_then(Name::parse);
        entry.fault = named.and(described).err().or(target.as_ref().err().cloned());
        if naming::is_ours(folder, &name) {
            entry.kind = Kind::Partial;
        } else if self.recursive && entry.kind == Kind::Dir && entry.fault.is_none() {
            let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let opened = match target {
                Ok(Some(target)) => fs::openat(target, c".", flags, Mode::empty()),
                _ => fs::openat(folder, raw, flags, Mode::empty()),
            };
            entry.fault = self.enter(opened, entry.path.clone()).err();
        }
        Some(entry)
    }
}

impl Iterator for Walker {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        loop {
            match self.levels.last_mut()?.entries.read() {
                None => drop(self.levels.pop()),
                Some(Err(error)) => {
                    let path = self.levels.pop()?.path;
                    return Some(Entry::failed(path, disk_fault("read the folder", error)));
                }
                Some(Ok(found)) if [c".", c".."].contains(&found.file_name()) => {}
                Some(Ok(found)) => match self.visit(found.file_name()) {
                    None => {}
                    entry => return entry,
                },
            }
        }
    }
}

pub(super) fn not_utf8() -> Fault {
    Fault::new(Code::INVALID, "the protocol needs names in UTF-8")
}

/// Fills in what `stat` says of `name` in `folder`.
pub(super) fn describe(
    entry: &mut Entry,
    stat: &Stat,
    folder: impl AsFd,
    name: impl rustix::path::Arg,
) -> Result<(), Fault> {
    entry.attrs = Some(attrs::of(stat));
    match FileType::from_raw_mode(stat.st_mode) {
        FileType::RegularFile => {
            (entry.size, entry.stamp) = (stat.st_size as u64, attrs::stamp(stat))
        }
        FileType::Directory => entry.kind = Kind::Dir,
        FileType::Symlink => {
            entry.kind = Kind::Link;
            let target = fs::readlinkat(folder, name, Vec::new()).context("read the link")?;
            entry.target = target.into_string().map_err(|_| not_utf8())?;
        }
        _ => entry.kind = Kind::Special,
    }
    Ok(())
}
