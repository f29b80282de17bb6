//! Every call by which the store changes a disk, or asks it to keep something.
//!
//! They pass one point so that the crash simulator can watch them, and make any of them fail.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;

use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags, StatVfsMountFlags};
use rustix::io::Errno;

#[cfg(test)]
use super::sim::observe;

/// A name in an open folder.
pub(super) type At<'a> = (BorrowedFd<'a>, &'a str);

#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(test), expect(dead_code, reason = "only the simulator reads the fields"))]
pub(super) enum Call<'a> {
    Create(At<'a>),
    Write(BorrowedFd<'a>, u64),
    Close(BorrowedFd<'a>),
    Sync(BorrowedFd<'a>),
    SyncFileSystem,
    CheckWritable,
    Rename(At<'a>, RenameFlags),
    Link(At<'a>),
    Remove,
}

#[cfg(not(test))]
fn observe<T>(_: Call, run: impl FnOnce() -> Result<T, Errno>) -> Result<T, Errno> {
    run()
}

fn errno(error: io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

/// A new file, open for reading and writing.
pub(super) fn create(at: At, mode: u32) -> Result<File, Errno> {
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    observe(Call::Create(at), || fs::openat(at.0, at.1, flags, mode.into()).map(File::from))
}

pub(super) fn mkdir(at: At, mode: u32) -> Result<(), Errno> {
    observe(Call::Create(at), || fs::mkdirat(at.0, at.1, Mode::from(mode)))
}

pub(super) fn symlink(target: &str, at: At) -> Result<(), Errno> {
    observe(Call::Create(at), || fs::symlinkat(target, at.0, at.1))
}

pub(super) fn write(file: &File, offset: u64, bytes: &[u8]) -> Result<(), Errno> {
    observe(Call::Write(file.as_fd(), offset), || file.write_all_at(bytes, offset).map_err(errno))
}

pub(super) fn set_len(file: &File, length: u64) -> Result<(), Errno> {
    observe(Call::Write(file.as_fd(), length), || fs::ftruncate(file, length))
}

/// Closes a duplicate of the descriptor. FUSE and network file systems flush at every close, and
/// some report a failed write nowhere else. The file may take no more writes after this.
pub(super) fn close(file: &File) -> Result<(), Errno> {
    observe(Call::Close(file.as_fd()), || {
        let closed = nix::unistd::close(file.try_clone().map_err(errno)?);
        closed.map_err(|error| Errno::from_raw_os_error(error as i32))
    })
}

pub(super) fn sync(file: impl AsFd) -> Result<(), Errno> {
    observe(Call::Sync(file.as_fd()), || fs::fsync(&file))
}

/// Reports the errors since `within` was opened, so open that before writing.
pub(super) fn sync_file_system(within: impl AsFd) -> Result<(), Errno> {
    observe(Call::SyncFileSystem, || fs::syncfs(within))
}

/// A file system that has turned read-only after an error answers every sync with success, and
/// goes on showing what it could not save.
pub(super) fn check_writable(within: impl AsFd) -> Result<(), Errno> {
    observe(Call::CheckWritable, || match fs::fstatvfs(within) {
        Ok(system) if system.f_flag.contains(StatVfsMountFlags::RDONLY) => Err(Errno::ROFS),
        _ => Ok(()),
    })
}

pub(super) fn rename(from: At, to: At, flags: RenameFlags) -> Result<(), Errno> {
    observe(Call::Rename(to, flags), || match flags.is_empty() {
        true => fs::renameat(from.0, from.1, to.0, to.1),
        false => fs::renameat_with(from.0, from.1, to.0, to.1, flags),
    })
}

pub(super) fn link(from: At, to: At) -> Result<(), Errno> {
    observe(Call::Link(to), || fs::linkat(from.0, from.1, to.0, to.1, AtFlags::empty()))
}

pub(super) fn unlink(folder: impl AsFd, name: impl rustix::path::Arg) -> Result<(), Errno> {
    observe(Call::Remove, || fs::unlinkat(folder, name, AtFlags::empty()))
}

pub(super) fn rmdir(folder: impl AsFd, name: impl rustix::path::Arg) -> Result<(), Errno> {
    observe(Call::Remove, || fs::unlinkat(folder, name, AtFlags::REMOVEDIR))
}
