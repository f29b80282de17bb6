//! What a folder holds.

use std::os::fd::AsFd;

use rustix::fs::{self, AtFlags, FileType, OFlags};
use rustix::io::Errno;

use super::fault::{Context, disk_fault};
use super::{Meter, Store, naming};
use crate::wire::file::{Code, Dir, Fault, MAX_LISTED};

/// A listing travels in one frame, and is held in memory at both ends.
const MAX_LISTING_BYTES: usize = 4 << 20;

/// Sorted paths, relative to the folder that was listed.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Entries {
    pub dirs: Vec<String>,
    pub files: Vec<String>,
}

/// Calls `visit` with the name and type of each entry, not following links. Names that are not
/// UTF-8 are left out, since no request could name them.
pub(super) fn each_entry(
    folder: impl AsFd,
    mut visit: impl FnMut(&str, FileType) -> Result<(), Fault>,
) -> Result<(), Fault> {
    for entry in fs::Dir::read_from(&folder).context("read the folder")? {
        let entry = entry.context("read the folder")?;
        let name = match entry.file_name().to_str() {
            Ok("." | "..") | Err(_) => continue,
            Ok(name) => name,
        };
        let kind = match entry.file_type() {
            FileType::Unknown => fs::statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW)
                .map_or(FileType::Unknown, |stat| FileType::from_raw_mode(stat.st_mode)),
            kind => kind,
        };
        visit(name, kind)?;
    }
    Ok(())
}

pub(super) fn join(folder: &str, name: &str) -> String {
    if folder.is_empty() { name.to_owned() } else { format!("{folder}/{name}") }
}

impl Store {
    /// Lists files and folders, without our partial files. A link counts as what it leads to if
    /// that is inside the shared folder, but is never descended into.
    pub fn list(&self, dir: &Dir, recursive: bool, meter: &Meter) -> Result<Entries, Fault> {
        let mut entries = Entries::default();
        let (mut bytes, excluded) = (0, self.excluded());
        let mut waiting = vec![String::new()];
        while let Some(relative) = waiting.pop() {
            let path = join(dir.as_str(), &relative);
            let folder = match self.open_folder(&path) {
                Ok(folder) => folder,
                Err(Errno::NOENT | Errno::ACCESS) if !relative.is_empty() => continue,
                Err(error) => return Err(disk_fault("open the folder", error)),
            };
            each_entry(&folder, |name, kind| {
                meter.step()?;
                if naming::is_stage(name)
                    || !self.shows(&join(&path, name), kind == FileType::Directory)
                    || excluded.hides_entry(&folder, name)
                {
                    return Ok(());
                }
                let listed = join(&relative, name);
                bytes += listed.len();
                if recursive && kind == FileType::Directory {
                    waiting.push(listed.clone());
                }
                match self.followed(&path, name, kind) {
                    FileType::Directory => entries.dirs.push(listed),
                    FileType::RegularFile if !naming::is_ours(&folder, name) => {
                        entries.files.push(listed);
                    }
                    _ => {}
                }
                check_size(&entries, bytes)
            })?;
        }
        entries.dirs.sort_unstable();
        entries.files.sort_unstable();
        Ok(entries)
    }

    fn followed(&self, folder: &str, name: &str, kind: FileType) -> FileType {
        if kind != FileType::Symlink {
            return kind;
        }
        let target = self.open_beneath(&join(folder, name), OFlags::PATH).and_then(fs::fstat);
        target.map_or(FileType::Unknown, |stat| FileType::from_raw_mode(stat.st_mode))
    }
}

fn check_size(entries: &Entries, bytes: usize) -> Result<(), Fault> {
    if entries.dirs.len() + entries.files.len() > MAX_LISTED || bytes > MAX_LISTING_BYTES {
        let cause = "too many entries for one listing";
        return Err(Fault::new(Code::TOO_LARGE, cause).with_advice("list a folder further down"));
    }
    Ok(())
}
