//! The steps by which a new file becomes its destination, whatever brought it: [`finish`], a sync,
//! [`Folder::install`] and [`Folder::make_durable`].

use std::fs::File;
use std::os::fd::AsFd;

use rustix::fs::{self, AtFlags, OFlags, RenameFlags};
use rustix::io::Errno;

use super::fault::{Context, disk_fault};
use super::folder::Folder;
use super::listing::join;
use super::scope::not_replaceable;
use super::spelling::NameCache;
use super::sys::{self, At};
use super::{attrs, naming};
use crate::threads::lock;
use crate::wire::file::{Attrs, Code, Fault};

/// What a new file may replace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replace {
    Anything,
    Nothing,
    /// Only the file that its path led to earlier, which had this size and these attributes.
    Unchanged(u64, Attrs),
}

impl From<bool> for Replace {
    fn from(overwrite: bool) -> Self {
        if overwrite { Self::Anything } else { Self::Nothing }
    }
}

/// Ends the writing of a file of `size` bytes, and gives it its mode and time.
pub(super) fn finish(
    file: &File,
    size: u64,
    mode: u32,
    mtime: Option<(i64, u32)>,
) -> Result<(), Fault> {
    sys::close(file).context("write the file")?;
    let stat = fs::fstat(file).context("inspect the file")?;
    if stat.st_size as u64 != size {
        let cause = "the file system lost a part of the file, or another program resized it";
        return Err(Fault::new(Code::INTERNAL, cause));
    }
    if stat.st_mode & 0o7777 != mode {
        attrs::set_mode(file, mode)?;
    }
    mtime.map_or(Ok(()), |mtime| attrs::set_mtime(file, mtime))
}

impl Folder {
    /// Gives the finished file at `from` its name, in one step. Where a partial file of ours may
    /// have that name, hold the folder's lock. The inner error means that it is on another mount.
    pub fn install(
        &self,
        from: At,
        name: &str,
        (replace, name_cache): (Replace, &mut NameCache),
    ) -> Result<Result<(), Fault>, Fault> {
        let _alone = (!self.system().compares_bytes()).then(|| lock(&self.store.share.placing));
        name_cache.check(self, name)?;
        self.check_unchanged(name, replace)?;
        self.rename_to(from, name, replace != Replace::Nothing)
    }

    /// Like [`Folder::install`], for any entry and whatever `name` leads to.
    pub fn rename_to(
        &self,
        from: At,
        name: &str,
        overwrite: bool,
    ) -> Result<Result<(), Fault>, Fault> {
        let to = (self.as_fd(), name);
        self.store.check_covered(&join(&self.path, name))?;
        self.store.excluded().check_movable(self, name)?;
        if let Some(reserved) = naming::reserved_name_of(self, name) {
            let aside = sys::rename(to, (to.0, &reserved), RenameFlags::empty());
            aside.context("move a partial file aside")?;
        }
        let renamed = match overwrite && self.may_replace(name) {
            true => sys::rename(from, to, RenameFlags::empty()),
            false => rename_new(from, to).map(drop),
        };
        match renamed {
            Err(Errno::XDEV) => {
                Ok(Err(Fault::new(Code::FORBIDDEN, "the two places are on different file systems")
                    .with_advice("copy it, then remove it")))
            }
            Err(Errno::EXIST) if !overwrite => Err(Fault::exists()),
            Err(Errno::EXIST) if !self.may_replace(name) => Err(not_replaceable()),
            Err(Errno::PERM) if fs::fstat(self).is_ok_and(|it| it.st_mode & 0o1000 != 0) => {
                let cause =
                    "permission denied: in a sticky folder only a file's owner may replace it";
                Err(Fault::new(Code::FORBIDDEN, cause))
            }
            renamed => renamed.context("give the file its name").map(Ok),
        }
    }

    pub fn check_unchanged(&self, name: &str, replace: Replace) -> Result<(), Fault> {
        let Replace::Unchanged(size, attrs) = replace else { return Ok(()) };
        match self.store.open_beneath(&join(&self.path, name), OFlags::PATH).and_then(fs::fstat) {
            Ok(now) if (now.st_size as u64, attrs::of(&now)) == (size, attrs) => Ok(()),
            Ok(_) | Err(Errno::NOENT) => Err(Fault::destination_changed()),
            Err(error) => Err(disk_fault("inspect the destination", error)),
        }
    }
}

/// How a file system keeps a rename from replacing anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoReplace {
    Flag,
    HardLink,
    /// By looking first. Another program could take the name in between.
    Check,
}

/// A rename that fails if `to` exists.
pub(super) fn rename_new(from: At, to: At) -> Result<NoReplace, Errno> {
    match sys::rename(from, to, RenameFlags::NOREPLACE) {
        Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => {}
        renamed => return renamed.map(|()| NoReplace::Flag),
    }
    match sys::link(from, to) {
        Ok(()) => return sys::unlink(from.0, from.1).map(|()| NoReplace::HardLink),
        Err(Errno::EXIST) => return Err(Errno::EXIST),
        // It is a folder, or there are no links here. Any other cause will stop the rename too.
        Err(_) => {}
    }
    match fs::statat(to.0, to.1, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => sys::rename(from, to, RenameFlags::empty()).map(|()| NoReplace::Check),
        found => Err(found.err().unwrap_or(Errno::EXIST)),
    }
}
