//! A model, beside a real folder, of what a power cut would keep. It sees every call of `sys`.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{self, RenameFlags};
use rustix::io::Errno;

use crate::store::sys::{At, Call};

thread_local! {
    static DISK: RefCell<Option<Disk>> = const { RefCell::new(None) };
}

/// What goes wrong at one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InjectedFault {
    /// This call and all later ones do nothing.
    Kill,
    /// The same, and what was not synced is lost.
    PowerCut,
    /// This call fails. If it was to save data, that data is lost.
    Error,
    /// From here on changes fail, and syncs succeed without saving anything.
    ReadOnly,
    /// The folder that is being written into is renamed.
    Moved,
}

/// What the file system can do, and a bug that the checks must catch.
#[derive(Clone, Copy, Debug, Default)]
pub struct Kind {
    pub syncs_together: bool,
    pub lacks_no_replace: bool,
    pub lacks_links: bool,
    pub skips_file_syncs: bool,
    pub skips_folder_syncs: bool,
}

#[derive(Default)]
pub struct Disk {
    pub kind: Kind,
    /// The fault to inject, and how many calls come before it.
    pub scheduled: Option<(InjectedFault, usize)>,
    pub injected: Option<InjectedFault>,
    /// What [`InjectedFault::Moved`] renames.
    pub movable: PathBuf,
    /// Files with unsynced data, by inode, and where that begins.
    unsynced_data: HashMap<u64, (File, u64)>,
    /// Unsynced names, each with the inode of its folder.
    unsynced_names: HashSet<(u64, String)>,
    /// Names that were given to a file whose data was not synced.
    pub torn: Vec<String>,
}

pub fn install(disk: Option<Disk>) {
    DISK.set(disk);
}

pub fn with<T>(work: impl FnOnce(&mut Disk) -> T) -> T {
    DISK.with_borrow_mut(|disk| work(disk.as_mut().expect("a disk is installed")))
}

pub fn syncs_together() -> Option<bool> {
    DISK.with_borrow(|disk| disk.as_ref().map(|disk| disk.kind.syncs_together))
}

pub(in crate::store) fn observe<T: 'static>(
    call: Call,
    run: impl FnOnce() -> Result<T, Errno>,
) -> Result<T, Errno> {
    if DISK.with_borrow(Option::is_none) {
        return run();
    }
    with(|disk| disk.before(call))?;
    // A real sync would only take time.
    let skipped: Box<dyn std::any::Any> = Box::new(());
    let outcome = match call {
        Call::Sync(_) | Call::SyncFileSystem => *skipped.downcast().expect("a sync gives nothing"),
        _ => run()?,
    };
    with(|disk| disk.after(call));
    Ok(outcome)
}

fn inode(file: impl AsFd) -> u64 {
    fs::fstat(file).unwrap().st_ino
}

fn lose((file, from): (File, u64)) {
    let length = file.metadata().unwrap().len().saturating_sub(from);
    file.write_all_at(&vec![0; length as usize], from).unwrap();
}

impl Disk {
    fn before(&mut self, call: Call) -> Result<(), Errno> {
        let syncs = matches!(call, Call::Sync(_) | Call::SyncFileSystem);
        // This check is the last call of a commit, and a move after it is no fault of the commit.
        if let Some((injected, calls)) = self.scheduled.take() {
            match calls.checked_sub(1) {
                Some(calls) => self.scheduled = Some((injected, calls)),
                None if injected == InjectedFault::Moved && matches!(call, Call::CheckWritable) => {
                }
                None => self.inject(injected, call)?,
            }
        }
        match (self.injected, call) {
            (Some(InjectedFault::Kill | InjectedFault::PowerCut), _) => Err(Errno::IO),
            (Some(InjectedFault::ReadOnly), _) if !syncs => Err(Errno::ROFS),
            (_, Call::Rename(_, RenameFlags::NOREPLACE)) if self.kind.lacks_no_replace => {
                Err(Errno::INVAL)
            }
            (_, Call::Link(_)) if self.kind.lacks_links => Err(Errno::PERM),
            _ => Ok(()),
        }
    }

    fn inject(&mut self, injected: InjectedFault, call: Call) -> Result<(), Errno> {
        self.injected = Some(injected);
        match (injected, call) {
            (InjectedFault::PowerCut, _) | (InjectedFault::Error, Call::SyncFileSystem) => {
                self.unsynced_data.drain().for_each(|(_, data)| lose(data));
            }
            (InjectedFault::Error, Call::Sync(file) | Call::Close(file)) => {
                self.unsynced_data.remove(&inode(file)).into_iter().for_each(lose);
            }
            (InjectedFault::Moved, _) if self.movable.exists() => {
                let aside = tempfile::tempdir_in(self.movable.parent().unwrap()).unwrap().keep();
                std::fs::rename(&self.movable, aside).unwrap();
            }
            _ => {}
        }
        if injected == InjectedFault::Error { Err(Errno::IO) } else { Ok(()) }
    }

    fn after(&mut self, call: Call) {
        let Kind { skips_file_syncs, skips_folder_syncs, .. } = self.kind;
        match call {
            Call::Sync(_) | Call::SyncFileSystem
                if self.injected == Some(InjectedFault::ReadOnly) => {}
            Call::Sync(file) => {
                let synced = inode(file);
                self.unsynced_data.retain(|file, _| skips_file_syncs || *file != synced);
                self.unsynced_names.retain(|(folder, _)| skips_folder_syncs || *folder != synced);
            }
            Call::SyncFileSystem => {
                self.unsynced_data.retain(|_, _| skips_file_syncs);
                self.unsynced_names.retain(|_| skips_folder_syncs);
            }
            Call::Write(file, offset) => {
                // A descriptor of our own keeps the inode from being used again, and shares no lock.
                let again = || {
                    File::options().write(true).open(format!("/proc/self/fd/{}", file.as_raw_fd()))
                };
                let data = self.unsynced_data.entry(inode(file));
                let (_, from) = data.or_insert_with(|| (again().unwrap(), offset));
                *from = offset.min(*from);
            }
            Call::Create(at) => self.name(at),
            Call::Rename(at, _) | Call::Link(at) => {
                let file = fs::statat(at.0, at.1, fs::AtFlags::SYMLINK_NOFOLLOW).unwrap().st_ino;
                if self.unsynced_data.contains_key(&file) && !at.1.contains(".part") {
                    self.torn.push(at.1.into());
                }
                self.name(at);
            }
            Call::Close(_) | Call::CheckWritable | Call::Remove => {}
        }
    }

    fn name(&mut self, (folder, name): At) {
        self.unsynced_names.insert((inode(folder), name.into()));
    }

    /// Whether a power cut would keep the entry at `path`, and every folder on the way to it.
    pub fn is_durable(&self, path: &Path) -> bool {
        let inode = |path: &Path| path.symlink_metadata().map_or(0, |found| found.ino());
        let is_named = |path: &Path| {
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            path.parent().is_none_or(|up| !self.unsynced_names.contains(&(inode(up), name)))
        };
        !self.unsynced_data.contains_key(&inode(path)) && path.ancestors().all(is_named)
    }
}
