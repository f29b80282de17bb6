//! Giving a finished file its name, in one step.

use std::os::fd::OwnedFd;

use rustix::fs::{self, AtFlags, RenameFlags};
use rustix::io::Errno;

use super::fault::Doing;
use super::naming;
use crate::wire::file::Fault;

/// A name in an open folder.
pub(super) type At<'a> = (&'a OwnedFd, &'a str);

/// Where a partial file of ours may have the new name, hold that folder's lock.
pub(super) fn place(from: At, (folder, name): At, overwrite: bool) -> Result<(), Fault> {
    if let Some(refuge) = naming::refuge(folder, name) {
        fs::renameat(folder, name, folder, refuge).doing("move a partial file aside")?;
    }
    let renamed = match overwrite {
        true => fs::renameat(from.0, from.1, folder, name),
        false => rename_new(from, (folder, name)),
    };
    match renamed {
        Err(Errno::EXIST) if !overwrite => Err(Fault::exists()),
        renamed => renamed.doing("give the file its name"),
    }
}

/// A rename that fails if `to` exists.
pub(super) fn rename_new(from: At, to: At) -> Result<(), Errno> {
    match fs::renameat_with(from.0, from.1, to.0, to.1, RenameFlags::NOREPLACE) {
        // Not every file system has the flag, but a hard link is as strict.
        Err(Errno::INVAL) => {
            fs::linkat(from.0, from.1, to.0, to.1, AtFlags::empty())?;
            fs::unlinkat(from.0, from.1, AtFlags::empty())
        }
        result => result,
    }
}
