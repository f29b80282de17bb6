//! Removing partial files that nobody came back for.

use std::collections::HashSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{self, AtFlags, FileType, OFlags};

use super::folder::Folder;
use super::listing::{each_entry, join};
use super::naming::{self, FolderLock, META, Names, PART};
use super::stage::Stage;
use super::{Meter, Store, partial, sys};
use crate::wire::file::Fault;

/// The walk keeps one folder open for each level.
const MAX_DEPTH: usize = 128;

impl Store {
    /// Removes our partial files that no session holds and that were last written before
    /// `cutoff`. Gives how many went. What cannot be read or removed is left for the next time.
    pub fn expire(&self, cutoff: SystemTime, meter: &Meter) -> usize {
        self.expire_under("", 0, cutoff, meter)
    }

    fn expire_under(&self, path: &str, depth: usize, cutoff: SystemTime, meter: &Meter) -> usize {
        let Ok(folder) = self.folder(path) else {
            return 0;
        };
        let (mut removed, mut has_stale_reserved) = (0, false);
        let _ = each_entry(&folder, |name, kind| {
            if kind == FileType::Directory && naming::is_stage(name) {
                // Claiming a stage that nobody holds empties it, and dropping it removes it.
                removed += usize::from(Stage::claim(&folder, name).is_ok());
            } else if kind == FileType::Directory && depth < MAX_DEPTH {
                removed += self.expire_under(&join(path, name), depth + 1, cutoff, meter);
            } else if kind == FileType::RegularFile && name.ends_with(META) {
                removed += usize::from(expire_one(&folder, name, cutoff) == Ok(true));
            }
            has_stale_reserved |= is_stale_reserved(&folder, name, cutoff);
            meter.check()
        });
        removed + if has_stale_reserved { expire_orphans(&folder, cutoff).unwrap_or(0) } else { 0 }
    }
}

fn expire_one(folder: &Folder, meta_name: &str, cutoff: SystemTime) -> Result<bool, Fault> {
    if !is_stale(folder, meta_name, cutoff) {
        return Ok(false);
    }
    let _lock = FolderLock::take(folder)?;
    let Some(file) = naming::open_entry(folder, meta_name, OFlags::RDONLY) else {
        return Ok(false);
    };
    let Some(record) = naming::read_meta(folder, meta_name, &file) else { return Ok(false) };
    let names = Names::new(&record.name, PART);
    let expired =
        names.locate(folder, record.part).is_none_or(|part| is_stale(folder, part, cutoff))
            && Names::new(&record.name, META).locate(folder, record.meta).is_some()
            && naming::try_lock(&file);
    if expired {
        partial::remove(folder, &record)?;
    }
    Ok(expired)
}

/// Removes files with reserved names that no record accounts for, as when a crash came before the
/// first record was on the disk.
fn expire_orphans(folder: &Folder, cutoff: SystemTime) -> Result<usize, Fault> {
    let _lock = FolderLock::take(folder)?;
    let (mut stale, mut claimed) = (Vec::new(), HashSet::new());
    each_entry(folder, |name, _| {
        stale.extend(is_stale_reserved(folder, name, cutoff).then(|| name.to_owned()));
        let file = name.ends_with(META).then(|| naming::open_entry(folder, name, OFlags::RDONLY));
        if let Some(record) = file.flatten().and_then(|it| naming::read_meta(folder, name, &it)) {
            claimed.extend([META, PART].map(|suffix| Names::new(&record.name, suffix).reserved));
        }
        Ok(())
    })?;
    let orphans = stale.into_iter().filter(|name| !claimed.contains(name));
    Ok(orphans.filter(|name| sys::unlink(folder, name).is_ok()).count())
}

fn is_stale_reserved(folder: &Folder, name: &str, cutoff: SystemTime) -> bool {
    naming::is_reserved(name) && !naming::is_stage(name) && is_stale(folder, name, cutoff)
}

fn is_stale(folder: &Folder, name: &str, cutoff: SystemTime) -> bool {
    fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).is_ok_and(|stat| {
        let seconds = u64::try_from(stat.st_mtime).unwrap_or(0);
        let since_epoch = Duration::new(seconds, stat.st_mtime_nsec as u32);
        cutoff.duration_since(UNIX_EPOCH).is_ok_and(|cutoff| since_epoch < cutoff)
    })
}
