//! A staging folder: a hidden one, in which the files of one bundle wait until they are durable.
//!
//! Its holder has it locked, so one that can be locked was left by a crash and holds only copies.

use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{self, AtFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::listing::each_entry;
use super::naming::STAGE_PREFIX;
use super::sys;

/// More bundles than this at once, into one folder, are delivered file by file.
const MAX_STAGES: u8 = 16;

/// Removed when dropped.
#[derive(Debug)]
pub(super) struct Stage {
    parent: OwnedFd,
    name: String,
    pub folder: OwnedFd,
}

impl Stage {
    /// An empty stage in `parent`, if one can be had. Removes those that were left behind.
    pub fn open(parent: impl AsFd) -> Option<Self> {
        let parent = parent.as_fd();
        let mut names = (0..MAX_STAGES).map(|number| format!("{STAGE_PREFIX}{number}"));
        let stage = names.find_map(|name| {
            let _ = sys::mkdir((parent, &name), 0o700);
            let claimed = Self::claim(parent, &name);
            if claimed.as_ref().is_err_and(|error| [Errno::BADF, Errno::NOLCK].contains(error)) {
                // This file system cannot lock a folder, so nobody is using it.
                let _ = sys::rmdir(parent, &name);
            }
            claimed.ok()
        });
        names.for_each(|name| drop(Self::claim(parent, &name)));
        stage
    }

    pub fn claim(parent: impl AsFd, name: &str) -> Result<Self, Errno> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let folder = fs::openat(&parent, name, flags, Mode::empty())?;
        fs::flock(&folder, FlockOperation::NonBlockingLockExclusive)?;
        // Its last holder may have removed it between our opening and our locking it.
        if fs::fstat(&folder)?.st_ino
            != fs::statat(&parent, name, AtFlags::SYMLINK_NOFOLLOW)?.st_ino
        {
            return Err(Errno::NOENT);
        }
        let parent = rustix::io::fcntl_dupfd_cloexec(parent, 0)?;
        let stage = Self { parent, name: name.into(), folder };
        stage.empty();
        Ok(stage)
    }

    fn empty(&self) {
        let _ = each_entry(&self.folder, |name, _| {
            // We call our files by a number, and remove no others.
            if name.parse::<u16>().is_ok() {
                let _ = sys::unlink(&self.folder, name);
            }
            Ok(())
        });
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        let remove = || sys::rmdir(&self.parent, &self.name);
        if remove().is_err() {
            self.empty();
            let _ = remove();
        }
    }
}
